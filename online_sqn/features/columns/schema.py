"""What each column means, and the one set of rules that applies that to a batch."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason, Texts
from online_sqn.features.caching import WithCaches
from online_sqn.features.columns import dates
from online_sqn.features.columns.cells import FLAG_SPELLINGS, Cells
from online_sqn.features.columns.missing import blank
from online_sqn.solvers.blas import Array

Kind: TypeAlias = Literal["number", "category", "mixed", "time", "ignored"]

_DAY = 86_400
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")


class Column(NamedTuple):
    kind: Kind
    """In a mixed column a number is a number, and a text is a category value."""
    style: str = ""
    """How a time is spelled, or how a mixed column spells true and false."""


def loosely(name: str) -> str:
    """A name without what people get wrong in one: outer spaces and letter case."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def find_column(name: str, among: Collection[str]) -> str | None:
    if name in among:
        return name
    wanted = loosely(name)
    matches = [other for other in among if loosely(other) == wanted]
    return matches[0] if len(matches) == 1 else None


def clip(text: str, length: int = 60) -> str:
    """Users' text, short and on one line, for a message."""
    return repr(text if len(text) <= length else text[:length] + "…")[1:-1]


class Match(NamedTuple):
    """How a batch's columns line up with a schema's."""

    sources: dict[str, str]
    """For each column of the schema that the batch has, the batch's name for it."""
    unknown: tuple[str, ...]
    plain: tuple[str, ...]
    """Columns that hold only numbers and need no conversion."""
    plain_indices: slice | list[int]
    others: tuple[str, ...]
    used_indices: list[int] | None
    """Where the used columns are among the batch's names, or None if one is never absent."""


@dataclass(frozen=True)
class Schema(WithCaches):
    columns: dict[str, Column] = field(default_factory=dict)
    open: bool = False
    """Whether a column that is not listed is a mixed one, as in River, or is left out."""
    missing: tuple[str, ...] = ()
    """Codes that stand for a missing value in any column."""
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    """By column: what a decoder makes of a category value, and that value as it was learned."""

    @cached_property
    def used(self) -> tuple[str, ...]:
        return tuple(name for name, column in self.columns.items() if column.kind != "ignored")

    @cached_property
    def _matches(self) -> dict[object, Match]:
        return {}

    def including(self, other: Schema) -> Schema:
        if other.columns.keys() <= self.columns.keys():
            return self
        return replace(self, columns={**self.columns, **other.columns})

    def match(self, batch: Batch) -> Match:
        key = (batch.names, tuple(batch.texts))
        if (match := self._matches.get(key)) is None:
            if len(self._matches) >= 16:
                self._matches.clear()
            match = self._matches[key] = self._line_up(batch)
        return match

    def conform(self, batch: Batch) -> Batch:
        """The batch as the model's inputs read it, with a fault on each row that cannot be read.

        An absent number is 0, an absent category is none of them, and an absent time is missing.
        """
        match, batch = self.match(batch), blank(batch, self.missing)
        faults = dict(batch.faults)
        plain = batch.numbers[:, match.plain_indices]
        if batch.absent is not None:
            plain = np.where(batch.absent[:, match.plain_indices], 0, plain)
        numbers: dict[str, Array] = {}
        texts: dict[str, Texts] = {}
        for name in match.others:
            cells = Cells.of(batch, match.sources.get(name))
            self._convert(name, cells, numbers, texts, faults)
        names = (*match.plain, *numbers) if numbers else match.plain
        block = np.column_stack([plain, *numbers.values()]) if numbers else plain
        if match.used_indices is not None and not self.open:
            self._fault_unrelated_rows(batch, match.used_indices, faults)
        fault_extremes(names, block, faults)
        return Batch(names, block, texts, None, batch.positions, faults)

    def _line_up(self, batch: Batch) -> Match:
        sources = {name: name for name in batch.columns if self.open or name in self.columns}
        unmatched = {loosely(name): name for name in self.columns if name not in sources}
        unknown = []
        for name in batch.columns:
            if name not in sources:
                own = unmatched.pop(loosely(name), None) or unmatched.pop(_as_key(name), None)
                if own is None:
                    unknown.append(name)
                else:
                    sources[own] = name
        index = {name: at for at, name in enumerate(batch.names)}
        used = list(dict.fromkeys((*self.used, *sources) if self.open else self.used))
        present = [name for name in used if name in sources]
        plain = {
            name: index[sources[name]]
            for name in present
            if self._column(name).kind in ("number", "mixed") and sources[name] not in batch.texts
        }
        others = [
            name
            for name in used
            if name not in plain and (name in sources or self._column(name).kind == "time")
        ]
        indices = [index.get(sources[name], -1) for name in present]
        always = -1 in indices or not used
        return Match(
            sources,
            tuple(unknown),
            tuple(plain),
            _as_slice(list(plain.values())),
            tuple(others),
            None if always else indices,
        )

    def _column(self, name: str) -> Column:
        return self.columns.get(name) or Column("mixed")

    def _convert(
        self,
        name: str,
        cells: Cells,
        numbers: dict[str, Array],
        texts: dict[str, Texts],
        faults: dict[int, Fault],
    ) -> None:
        kind, style = self._column(name)
        if kind == "category":
            texts[name] = self._as_learned(name, cells.as_categories())
        elif kind == "time":
            seconds = dates.to_seconds(cells.texts, style)
            unread = np.isnan(seconds) & (cells.has_text() | ~np.isnan(cells.numbers))
            fault_cells(name, cells, unread, "it has held times so far.", faults, "--drop {}")
            _add_time_features(name, seconds, style, numbers, texts)
        else:
            if kind == "number" or style:
                cells = cells.reading_numbers(FLAG_SPELLINGS[style or "words"])
            has_text = cells.has_text()
            no_number = has_text | cells.absent
            if kind == "number" or not no_number.all():
                numbers[name] = np.where(no_number, 0, cells.numbers)
            if kind == "mixed":
                texts[name] = self._as_learned(name, cells.texts)
            else:
                but = "it has been numeric so far."
                fault_cells(name, cells, has_text, but, faults, "--categorical {}")

    def _as_learned(self, name: str, texts: Texts) -> Texts:
        if not (learned := self.spellings.get(name)):
            return texts
        coded = texts.dictionary_encode()
        values = [learned.get(text, text) for text in coded.dictionary.to_pylist()]
        return pa.array(values, pa.string()).take(coded.indices)

    def _fault_unrelated_rows(
        self, batch: Batch, indices: list[int], faults: dict[int, Fault]
    ) -> None:
        if not indices:
            unrelated: Iterable[int] = range(len(batch))
        elif batch.absent is not None:
            unrelated = np.flatnonzero(batch.absent[:, indices].all(axis=1)).tolist()
        else:
            return
        for row in unrelated:
            message = f"the row has none of the model's columns ({listing(self.used)})."
            faults.setdefault(row, Fault(Reason.NO_COLUMNS, message))


def _as_key(name: str) -> str:
    """An estimator's name for the key 0 is "#0". A file's is "0", or with no header "column_1"."""
    unnamed = re.fullmatch(r"column_([0-9]{1,9})", name)
    return f"#{int(unnamed[1]) - 1 if unnamed else name}"


def listing(names: Collection[str], most: int = 8) -> str:
    shown = ", ".join(f'"{clip(name)}"' for name, _ in zip(names, range(most), strict=False))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def fault_cells(
    name: str,
    cells: Cells,
    bad: NDArray[np.bool_],
    but: str,
    faults: dict[int, Fault],
    flag: str = "",
) -> None:
    """Fault the `bad` rows. `flag` is an option that would accept them, with {} for the column."""
    remedy = flag and f"Fix the value, or pass {flag.format(clip(name))}."
    for row in np.flatnonzero(bad).tolist():
        value = cells.texts[row].as_py() or f"{cells.numbers[row]:g}"
        message = f'column "{clip(name)}" holds "{clip(value)}", but {but}'
        faults.setdefault(row, Fault(Reason.BAD_VALUE, message, remedy=remedy))


def fault_extremes(names: tuple[str, ...], numbers: NDArray[Any], faults: dict[int, Fault]) -> None:
    if numbers.dtype.kind != "f" or not numbers.size:
        return
    limit = np.float64(limits.MAGNITUDE)
    if -limit <= numbers.min() and numbers.max() <= limit:
        return
    for row, at in np.argwhere(np.abs(numbers) > limit).tolist():
        message = (
            f'column "{clip(names[at])}" holds {numbers[row, at]:g}, which would overflow the '
            f"sums. Values must lie within ±{limits.MAGNITUDE:g}."
        )
        faults.setdefault(row, Fault(Reason.BAD_VALUE, message))


def _add_time_features(
    name: str, seconds: Array, style: str, numbers: dict[str, Array], texts: dict[str, Texts]
) -> None:
    # Two harmonics can draw a day with a morning and an evening peak.
    angle: Array = 2 * np.pi * (seconds % _DAY) / _DAY
    for prefix, turns in (("day", 1), ("half_day", 2)):
        # Rounded, since sin(π) is 1e-16 and standardising would make a feature of that.
        numbers[f"{name}.{prefix}_sin"] = np.sin(turns * angle).round(12)
        numbers[f"{name}.{prefix}_cos"] = np.cos(turns * angle).round(12)
    if style != "clock":
        numbers[f"{name}.days"] = seconds / _DAY
        weekday = (np.nan_to_num(seconds) // _DAY % 7).astype(np.intp)
        texts[f"{name}.weekday"] = pa.array(_WEEKDAYS).take(
            pa.array(weekday, mask=np.isnan(seconds))
        )


def _as_slice(indices: list[int]) -> slice | list[int]:
    """A slice where one will do, since it selects columns without copying them."""
    run = range(indices[0], indices[0] + len(indices)) if indices else range(0)
    return slice(run.start, run.stop) if indices == list(run) else indices
