"""What a user can say to `learn`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from online_sqn import limits
from online_sqn.features.columns.schema import Column, Kind, Schema
from online_sqn.features.history.plan import named_keys_in
from online_sqn.sources.base import Source
from online_sqn.sources.opening import SourceOptions, is_topic

DEFAULT_HIDDEN = 256

_MOST_REJECTED = 0.95


@dataclass(frozen=True)
class ModelOptions:
    """What to learn. An option that is left out is taken from the store, or else inferred."""

    target: str | None = None
    weight: str | None = None
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    keep_case: bool = False
    new_columns: Literal["ignore", "add"] | None = None
    not_na: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    decimal: str | None = None
    day_first: bool | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The fields of `Settings` that were given."""
    init: str | None = None
    refit: bool = False
    looks_ahead: bool = True
    """Whether the first layer may be made from rows that have yet to be scored."""
    former_columns: Mapping[str, Column] = field(default_factory=dict)
    """In a refit, how the old model read each column."""
    formerly_dropped: tuple[str, ...] = ()
    """In a refit, the nested names that the old model left out."""

    @property
    def empty_schema(self) -> Schema:
        return Schema(missing=self.na_values, not_missing=self.not_na, decimal=self.decimal)

    @property
    def known_categories(self) -> frozenset[str]:
        """The columns that will be categories, whatever the warm-up finds."""
        keys = named_keys_in(self.settings.get("history_by", ()))
        former = Schema(dict(self.former_columns)).categories
        return former.union(self.categorical, self.text, keys)

    @property
    def told_kinds(self) -> dict[str, tuple[Kind, tuple[str, ...]]]:
        """By flag, the kind that it gives and the columns that it names."""
        return {
            "--numeric": ("number", self.numeric),
            "--categorical": ("category", self.categorical),
            "--text": ("text", self.text),
            "--drop": ("ignored", self.drop),
        }


@dataclass(frozen=True)
class JoinOptions:
    """The late-label join. What is left out is taken from the store."""

    join_on: str | None = None
    label_wait: float | None = None
    """Seconds."""
    default_label: str | None = None
    join_memory: int = 2048
    """MiB."""


_USUAL_SNAPSHOT_SECONDS = 10.0


@dataclass(frozen=True)
class RunOptions:
    """How a worker runs. None of these changes the model."""

    snapshot_every: float | None = None
    """Seconds. None is the usual time, or more if snapshots are slow and the source has an end."""
    keep: int | None = None
    keep_for: float | None = None
    """Seconds. None is the store's, or else the default unless `keep` is given."""
    on_error: Literal["skip", "fail"] = "skip"
    max_rejected: float = _MOST_REJECTED
    dead_letter: str | None = None
    history_memory: int = limits.HISTORY_BYTES >> 20
    """MiB. It is the exception: past it, keys are forgotten."""

    @property
    def is_strict(self) -> bool:
        """Whether the user wants fewer bad rows than usual to stop the run."""
        return self.on_error == "fail" or self.max_rejected < _MOST_REJECTED

    @property
    def snapshot_seconds(self) -> float:
        return _USUAL_SNAPSHOT_SECONDS if self.snapshot_every is None else self.snapshot_every


@dataclass(frozen=True)
class Job:
    source: SourceOptions
    store: str
    model: ModelOptions = field(default_factory=ModelOptions)
    run: RunOptions = field(default_factory=RunOptions)
    opened: Source | None = None
    """Read in place of `source.address`. Its chunks have times, and the caller closes it."""
    join: JoinOptions = field(default_factory=JoinOptions)
    predictions: str | None = None
    """The file that gets each row's test-then-train prediction."""

    @property
    def reads_a_log(self) -> bool:
        """Whether the source is a topic or a server's log, whose records have timestamps."""
        return self.opened is not None or is_topic(self.source.address)
