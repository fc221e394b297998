"""What a model's history is kept by, and by which clock."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from online_sqn.features.caching import WithCaches
from online_sqn.features.columns.faults import clip
from online_sqn.features.hashing import stable_hash

SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

Clock: TypeAlias = Literal["column", "records", "rows"]

KEY_SEPARATOR = "+"
"""Between the columns of one key, as in "store+product"."""


def named_keys_in(history_by: Collection[str]) -> frozenset[str]:
    """Every column that these keys may name. Only the data show whether "a+b" is one or two."""
    return frozenset(history_by).union(*(key.split(KEY_SEPARATOR) for key in history_by))


class TimeColumn(NamedTuple):
    name: str
    style: str
    """How its dates are spelled, as in the schema, or else "number" or "yyyymmdd"."""

    @property
    def is_numeric(self) -> bool:
        return self.style in ("number", "yyyymmdd")


@dataclass(frozen=True)
class HistoryPlan(WithCaches):
    """The history options, as the first rows have settled them. It is part of the spec."""

    keys: tuple[tuple[str, ...], ...]
    """The columns of each key. The whole stream is a key too, and is not listed."""
    clock: Clock
    """Where a row's time comes from. By "rows", each comes a second after the last."""
    time: TimeColumn | None = None
    label_time: TimeColumn | None = None
    horizon: int = 0
    has_seasons: bool = True
    """False where the times are no dates."""
    base_class: str | None = None
    """The class that gets no history, since it is what the others leave. None for a regression."""
    folds_case: bool = False

    @property
    def key_names(self) -> tuple[str, ...]:
        return tuple(map(KEY_SEPARATOR.join, self.keys))

    @property
    def key_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for key in self.keys for column in key))

    @property
    def asked_columns(self) -> tuple[str, ...]:
        """Those that a row to predict needs."""
        return self.key_columns if self.time is None else (self.time.name, *self.key_columns)

    @property
    def columns(self) -> tuple[str, ...]:
        late = () if self.label_time is None else (self.label_time.name,)
        return (*self.asked_columns, *late)

    @cached_property
    def digest(self) -> str:
        """Tells this plan from that of an earlier fit. Stores and recorded rows rely on it."""
        times = [column and column.name for column in (self.time, self.label_time)]
        return f"{stable_hash(self.keys, self.clock, times, self.horizon, self.base_class):016x}"

    @property
    def clock_in_words(self) -> str:
        if self.time is not None:
            return f'the column "{clip(self.time.name)}"'
        return "the records' timestamps" if self.clock == "records" else "the order of the rows"
