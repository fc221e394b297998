"""What a user can say to `learn`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from online_sqn.features.columns.schema import Column, Kind

DEFAULT_HIDDEN = 256


@dataclass(frozen=True)
class ModelOptions:
    """What is left out is taken from the store's spec, or else inferred or defaulted."""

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
    day_first: bool | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The fields of `Settings` that were given."""
    init: str | None = None
    refit: bool = False
    former_columns: Mapping[str, Column] = field(default_factory=dict)
    """In a refit, how the old model read each column."""
    formerly_dropped: tuple[str, ...] = ()
    """In a refit, the nested names that the old model left out."""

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


@dataclass(frozen=True)
class RunOptions:
    snapshot_every: float = 10.0
    keep: int = 10
    on_error: Literal["skip", "fail"] = "skip"
    max_rejected: float = 0.95
    dead_letter: str | None = None
