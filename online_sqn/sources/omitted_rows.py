"""Reading the values of `--skip` and `--exclude`, and finding the rows that they name."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import msgspec
import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import LONG, Batch, Fault, Reason
from online_sqn.errors import OptionError
from online_sqn.features.columns.cells import WHOLE_WITH_POINT, Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.numbers import number_text
from online_sqn.features.columns.schema import find_column, loosely
from online_sqn.features.hashing import stable_hashes
from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS
from online_sqn.solvers.blas import Array
from online_sqn.sources.times import read_time, time_text
from online_sqn.store.omissions import Exclusion, Omissions, TimeRange

_PIECES = (r'"([^"]*)"', r"[^,;|\t\r\n]+", r"[\w.@+-]+")
"""Ways to find the values in a line that cannot be decoded."""
_AS_A_NUMBER = "\0"
"""It marks a spelling that is the value only for a cell that is read as a number."""


@dataclass(frozen=True, slots=True)
class Omitted(Fault):
    """Unlike other faults, it leaves a row's cells good, so that a join can still pair the row."""


_CAUSE = "--skip or --exclude leaves it out."
OMITTED = Omitted(Reason.LEFT_OUT, _CAUSE)
_OMITTED_AND_UNREADABLE = Fault(Reason.LEFT_OUT, _CAUSE)


def names_times(skip: str) -> bool:
    """Whether a value of `--skip` is meant as times, and not as a partition's offsets."""
    return "/" not in skip


def parse_omissions(skip: Iterable[str], exclude: Iterable[str]) -> Omissions:
    """Without the offsets, which only a topic can check."""
    times = tuple(_parse_times(text) for text in skip if names_times(text))
    return Omissions.union([Omissions(times, (), tuple(map(_parse_exclusion, exclude)))])


def _parse_times(text: str) -> TimeRange:
    first, _, last = text.partition("..")
    start = read_time(first.strip())
    stop = read_time(last.strip())
    if start is None or stop is None:
        raise OptionError(
            f'--skip "{clip(text)}" is neither FROM..TO nor TOPIC/PARTITION:FIRST-LAST, such as '
            "2024-05-01T09:00..2024-05-01T10:30 or orders/0:100-250."
        )
    if start >= stop:
        raise OptionError(f'--skip "{clip(text)}" holds no time, since TO is not after FROM.')
    return TimeRange(start.timestamp(), stop.timestamp())


def _parse_exclusion(text: str) -> Exclusion:
    column, _, value = text.partition("=")
    if not column.strip() or not value.strip():
        raise OptionError("--exclude takes COLUMN=VALUE, such as customer=c1042.")
    exact = re.sub(WHOLE_WITH_POINT, r"\1", value.strip())
    spellings = {exact}
    number = rules_for(DEFAULTS).read(value)
    if isinstance(number, float) and abs(number) < LONG and number_text(number) != exact:
        spellings.add(_AS_A_NUMBER + number_text(number))
    return Exclusion(loosely(column), tuple(sorted({*_digests(spellings).tolist()})))


def in_words(omissions: Omissions) -> list[str]:
    """As options, but for the excluded values, which are not kept."""
    return [
        *(f"--skip {time_text(each.start)}..{time_text(each.stop)}" for each in omissions.times),
        *(f"--skip {each.partition}:{each.start}-{each.stop - 1}" for each in omissions.offsets),
        *(f"--exclude {each.column}=…" for each in omissions.exclusions),
    ]


def is_skipped(times: Array, ranges: Sequence[TimeRange]) -> NDArray[np.bool_]:
    skipped = np.zeros(len(times), bool)
    for each in ranges:
        skipped |= (each.start <= times) & (times < each.stop)
    return skipped


def marked(batch: Batch, is_omitted: NDArray[np.bool_]) -> Batch:
    """The batch with those rows left out. One that was unreadable is then no dead letter."""
    if not is_omitted.any():
        return batch
    faults = dict(batch.faults)
    for row in np.flatnonzero(is_omitted).tolist():
        faults[row] = _OMITTED_AND_UNREADABLE if row in faults else OMITTED
    return replace(batch, faults=faults)


@dataclass(frozen=True)
class Excluded:
    """Finds the rows of some exclusions. Letter case and outer spaces do not count."""

    exclusions: tuple[Exclusion, ...]
    categories: frozenset[str] = frozenset()
    """The columns in which 3.10 is not 3.1."""

    @cached_property
    def _by_column(self) -> Mapping[str, NDArray[np.uint64]]:
        digests: dict[str, list[int]] = {}
        for each in self.exclusions:
            digests.setdefault(each.column, []).extend(each.digests)
        return {column: np.array(own, np.uint64) for column, own in digests.items()}

    def rows_of(self, batch: Batch) -> NDArray[np.bool_]:
        found = np.zeros(len(batch), bool)
        if not self.exclusions:
            return found
        for name in batch.columns:
            digests = self._by_column.get(loosely(name))
            if digests is not None:
                cells = Cells.of(batch.with_dense([name]), name)
                is_exact = find_column(name, self.categories) is not None
                found |= _has_any(cells, digests, is_exact=is_exact)
        for row, fault in batch.faults.items():
            found[row] = self.may_be_in(fault.raw or b"")
        return found

    def may_be_in(self, raw: bytes) -> bool:
        """For a record that has no columns to go by: whether any piece of it is such a value."""
        text = raw.decode(errors="replace")
        pieces = {piece for pattern in _PIECES for piece in re.findall(pattern, text)}
        values = list(pieces | set(map(_unescaped, pieces)))
        values += [re.sub(WHOLE_WITH_POINT, r"\1", value.strip()) for value in values]
        digests = _digests([*values, *_as_numbers(values)])
        return any(np.isin(digests, own).any() for own in self._by_column.values())


def _unescaped(piece: str) -> str:
    try:
        return msgspec.json.decode(f'"{piece}"', type=str)
    except msgspec.DecodeError:
        return piece


def _has_any(cells: Cells, digests: NDArray[np.uint64], *, is_exact: bool) -> NDArray[np.bool_]:
    if not is_exact:
        cells = replace(cells.as_written(LONG), written=None)
    coded = cells.as_exact_categories().fill_null("").dictionary_encode()
    values = coded.dictionary.to_pylist()
    codes = coded.indices.to_numpy()
    found: NDArray[np.bool_] = np.isin(_digests(values), digests)[codes]
    # JSON's number 3.10 comes with no spelling, even in a category.
    is_loose = ~cells.as_written().has_text() if is_exact else np.ones(len(found), bool)
    if is_loose.any():
        found |= is_loose & np.isin(_digests(_as_numbers(values)), digests)[codes]
    return found


def _as_numbers(values: Iterable[str]) -> list[str]:
    return [_AS_A_NUMBER + value for value in values]


def _digests(values: Iterable[str]) -> NDArray[np.uint64]:
    return stable_hashes("excluded", map(loosely, values))
