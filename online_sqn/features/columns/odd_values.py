"""Warning of sentinel codes for a missing value, such as -999, and of extreme outliers.

A single value of either kind can ruin a least-squares fit.
"""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.numbers import number_text
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

# The usual codes: 77, 888, 9999 and the like, the limits of integer types, and their negatives.
_REPEATED = [int(digit * count) for digit in "789" for count in range(2, 11)]
_LARGE = [*_REPEATED, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 32767, 65535, 2**31 - 1]
_NEGATIVE = [*_LARGE, 9, 9.99, 100, 200, 1000, 9000, 10_000, 32768, 2**31]
_CODES = frozenset({*_LARGE, *(-code for code in _NEGATIVE), 2**32 - 1})
_SORTED_CODES = np.array([*sorted(_CODES), np.inf])
"""The last entry gives a value above all codes something to be compared with."""

_FEWEST_ROWS = 30
_CONTEXT_ROWS = 512
"""A suspect value is compared with at least this many of the latest rows."""
_CODE_GAP = 5
"""A code lies this many times the range of the other values away from them."""
_LONG_TAIL_FACTOR = 20
"""In a column with a long tail, the gap must be this many times wider."""
_DEVIATIONS = 1_000
"""An outlier lies more than this many standard deviations from the other values."""
_JUMP = 10
"""Such an outlier lies more than this many widths outside the range that its column has had."""
_ROWS_PER_OUTLIER = 50
"""Only the furthest value, and one more for each so many rows, can be outliers."""
_RANGE_SAMPLE_ROWS = 128
_MOST_COLUMN_SETS = 16
_MOST_LOOKS = 8
"""How often the same possible code in the same column is examined."""
_MOST_WARNINGS = 20
_LARGEST_IN_DIGITS = 1e15


@dataclass
class _Ranges:
    """The lowest and the highest value of each column."""

    low: Array
    high: Array


class _Outlier(NamedTuple):
    value: float
    deviations: float
    """Its distance from the median, in standard deviations of the other values."""


class OddValues:
    """Watches numeric columns for codes and outliers, and warns at most once for each column.

    A batch costs only a minimum and a maximum. A column is sorted only if those stand out.
    """

    def __init__(self, *, has_flags: bool = True) -> None:
        """Unless the user `has_flags`, as on the command line, no warning names one."""
        self._has_flags = has_flags
        self._recent: deque[tuple[tuple[str, ...], NDArray[Any]]] = deque()
        """The column names and the numbers of the latest batches."""
        self._recent_rows = 0
        self._ranges: dict[tuple[str, ...], _Ranges] = {}
        """For each set of column names that batches have had."""
        self._looks = Counter[tuple[str, float]]()
        """How often each possible code has been seen, by column."""
        self._reported: set[str] = set()
        self._warnings = 0

    def see(self, names: tuple[str, ...], numbers: NDArray[Any], watched: Collection[str]) -> None:
        """Check the `watched` columns of a batch. `numbers` is rows × `names`."""
        if numbers.itemsize == 1 or not numbers.size or self._warnings >= _MOST_WARNINGS:
            return
        self._remember(names, numbers)
        columns_by_code: dict[float, list[str]] = {}
        for at, possible_codes in self._suspects(names, numbers):
            name = names[at]
            if name not in watched or name in self._reported:
                continue
            self._looks.update((name, code) for code in possible_codes)
            if possible_codes and self._has_looked_enough(name, possible_codes):
                continue
            values = self._latest_values(name, names, at)
            code = _code_among(values)
            if code is not None:
                columns_by_code.setdefault(code, []).append(name)
                self._reported.add(name)
                continue
            outlier = _outlier_among(values)
            if outlier is not None:
                self._reported.add(name)
                self._warn_of_outlier(name, outlier)
        for code, columns in columns_by_code.items():
            self._warn_of_code(code, columns)
        # A copy, since the batch can be very large, and its owner may change it.
        self._recent[-1] = (names, numbers[-_CONTEXT_ROWS:].copy())
        self._recent_rows -= max(len(numbers) - _CONTEXT_ROWS, 0)

    def _has_looked_enough(self, name: str, codes: list[float]) -> bool:
        return all(self._looks[name, code] > _MOST_LOOKS for code in codes)

    def _warn_of_outlier(self, name: str, outlier: _Outlier) -> None:
        value = _spelled(outlier.value)
        remedy = f"Correct it, or pass --na-value {value}, and use --refit."
        if not self._has_flags:
            remedy = "Correct it, or leave its row out, and start a new model."
        self._warn(
            f'Column "{clip(name)}" holds {value}, which is {outlier.deviations:,.3g} '
            f"standard deviations from its other values. One such value can ruin the fit. {remedy}"
        )

    def _warn_of_code(self, code: float, columns: list[str]) -> None:
        remedy = f"pass --na-value {_spelled(code)} and --refit"
        if not self._has_flags:
            remedy = "give NaN in its place, and start a new model"
        self._warn(
            f"{_spelled(code)} is far from all other values of {listing(columns)}, and looks like "
            f"a code for a missing value, but it is taken as a number. If it is a code, {remedy}."
        )

    def _warn(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            log.warning("%s", message)

    def _remember(self, names: tuple[str, ...], numbers: NDArray[Any]) -> None:
        """Keep this batch, and drop the oldest ones that `_CONTEXT_ROWS` does not need."""
        self._recent.append((names, numbers))
        self._recent_rows += len(numbers)
        while True:
            _, oldest = self._recent[0]
            if self._recent_rows - len(oldest) < _CONTEXT_ROWS:
                return
            self._recent.popleft()
            self._recent_rows -= len(oldest)

    def _suspects(
        self, names: tuple[str, ...], numbers: NDArray[Any]
    ) -> list[tuple[int, list[float]]]:
        """The columns that deserve a closer look, each as its index and its possible codes.

        A column is suspect if its minimum or maximum is a usual code. It is also suspect if its
        range has jumped, and then no codes are listed.
        """
        if names not in self._ranges:
            alike = [block for block_names, block in self._recent if block_names == names]
            # Rows with ever new sets of keys would each cost a sort.
            if sum(map(len, alike)) < _FEWEST_ROWS:
                return []
            if len(alike) > 1:
                numbers = np.concatenate(alike)
            if len(self._ranges) >= _MOST_COLUMN_SETS:
                self._ranges.clear()
            self._ranges[names] = _usual_ranges(numbers)
        extremes = np.array([np.fmin.reduce(numbers), np.fmax.reduce(numbers)], np.float64)
        ranges = self._ranges[names]
        has_jumped = _is_far_outside(ranges, extremes)

        extremes[np.isinf(extremes)] = np.nan
        ranges.low = np.fmin(ranges.low, extremes[0])
        ranges.high = np.fmax(ranges.high, extremes[1])

        next_code = _SORTED_CODES[np.searchsorted(_SORTED_CODES[:-1], extremes)]
        is_code = next_code == extremes
        suspects = []
        for at in np.flatnonzero(has_jumped | is_code.any(axis=0)).tolist():
            codes = [] if has_jumped[at] else extremes[is_code[:, at], at].tolist()
            suspects.append((at, codes))
        return suspects

    def _latest_values(self, name: str, names: tuple[str, ...], at: int) -> Array:
        """A column's values in the latest batches, sorted. `at` is its index in `names`."""
        columns = []
        for block_names, block in self._recent:
            if block_names is names:
                columns.append(block[:, at])
            elif name in block_names:
                columns.append(block[:, block_names.index(name)])
        values = np.concatenate(columns, dtype=np.float64)
        is_usable = np.abs(values) <= limits.MAGNITUDE
        return np.sort(values[is_usable])


def _usual_ranges(numbers: NDArray[Any]) -> _Ranges:
    """Each column's range from its 10th to its 90th percentile, in a sample of the rows."""
    step = len(numbers) // _RANGE_SAMPLE_ROWS + 1
    ordered = np.sort(numbers[::step].astype(np.float64), axis=0)
    # NaN sorts last.
    filled = np.count_nonzero(~np.isnan(ordered), axis=0)
    last = np.maximum(filled - 1, 0)
    tenth = last // 10
    low, high = np.take_along_axis(ordered, np.stack([tenth, last - tenth]), axis=0)
    return _Ranges(low, high)


def _is_far_outside(ranges: _Ranges, extremes: Array) -> NDArray[np.bool_]:
    """Whether each column's minimum or maximum lies over `_JUMP` widths outside its range."""
    lowest, highest = extremes
    with np.errstate(invalid="ignore", over="ignore"):
        reach = _JUMP * (ranges.high - ranges.low)
        is_far: NDArray[np.bool_] = (lowest < ranges.low - reach) | (highest > ranges.high + reach)
    return is_far


def _code_among(values: Array) -> float | None:
    """The first or last of these sorted values, if it is a usual code and far from the others."""
    if not len(values):
        return None
    for extreme in values[[0, -1]].tolist():
        if extreme in _CODES and _stands_apart(extreme, values):
            return float(extreme)
    return None


def _stands_apart(code: float, values: Array) -> bool:
    """Whether `code`, at one end of these sorted values, is unlikely to be a real measurement."""
    others = values[values != code]
    if len(others) < _FEWEST_ROWS / 2:
        return False
    lowest, highest = others[[0, -1]]
    if lowest == highest:
        return False
    gap = min(abs(lowest - code), abs(highest - code)) / (highest - lowest)
    # A column that is mostly one value, as capital gains are 0, has a long tail.
    has_long_tail = others[len(others) // 10] == others[-len(others) // 10]
    if has_long_tail:
        return bool(gap > _CODE_GAP * _LONG_TAIL_FACTOR)
    is_repeated = len(values) - len(others) > 1
    is_only_negative = code < 0 <= lowest
    return bool(gap > _CODE_GAP or (is_only_negative and is_repeated))


def _outlier_among(values: Array) -> _Outlier | None:
    """The furthest of these sorted values, if a few lie over `_DEVIATIONS` from the rest."""
    count = len(values)
    if count < _FEWEST_ROWS:
        return None
    median = values[count // 2]
    distances = np.abs(values - median)
    ascending = np.sort(distances)
    first_candidate = count - 1 - count // _ROWS_PER_OUTLIER

    # A column that nearly always holds its median has no spread to judge by.
    off_median = np.count_nonzero(ascending[:first_candidate])
    if off_median < max(_FEWEST_ROWS / 3, first_candidate / 10):
        return None

    running_deviations = np.sqrt(np.cumsum(ascending**2) / np.arange(1, count + 1))
    # For each candidate, the standard deviation of all values that are nearer.
    deviations = running_deviations[first_candidate - 1 : -1]
    is_outlier = ascending[first_candidate:] > _DEVIATIONS * deviations
    if not is_outlier.any():
        return None
    furthest = float(values[distances.argmax()])
    deviation_without_outliers = deviations[is_outlier.argmax()]
    return _Outlier(furthest, float(ascending[-1] / deviation_without_outliers))


def _spelled(value: float) -> str:
    """A number as the user would type it. A very large one has an exponent."""
    return number_text(value) if abs(value) < _LARGEST_IN_DIGITS else repr(value)
