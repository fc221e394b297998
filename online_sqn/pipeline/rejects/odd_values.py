"""Codes for a missing value, and wild values. One of either can ruin a least-squares fit."""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.numbers import number_text
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

_REPEATED = [int(digit * count) for digit in "789" for count in range(2, 11)]
_LARGE = [*_REPEATED, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 32767, 65535, 2**31 - 1]
_NEGATIVE = [*_LARGE, 9, 9.99, 100, 200, 1000, 9000, 10_000, 32768, 2**31]
_CODES = frozenset({*_LARGE, *(-code for code in _NEGATIVE), 2**32 - 1})
_SORTED_CODES = np.array([*sorted(_CODES), np.inf])

_FEWEST_ROWS = 30
_CONTEXT_ROWS = 512
_CODE_GAP = 5
"""A code lies this many times the range of the other values away from them."""
_DEVIATIONS = 1_000
_JUMP = 10
"""A value so many deviations out widens the range that its column has had by more than this."""
_MOST_LOOKS = 8
_MOST_WARNINGS = 20


@dataclass
class _Ranges:
    low: Array
    high: Array


class OddValues:
    """Each batch costs a minimum and a maximum. Only a column where those stand out is sorted."""

    def __init__(self) -> None:
        self._recent: deque[tuple[tuple[str, ...], NDArray[Any]]] = deque()
        self._recent_rows = 0
        self._ranges: dict[tuple[str, ...], _Ranges] = {}
        self._looks = Counter[tuple[str, float]]()
        self._reported: set[str] = set()
        self._warnings = 0

    def see(self, names: tuple[str, ...], numbers: NDArray[Any], watched: Collection[str]) -> None:
        if numbers.itemsize == 1 or not numbers.size or self._warnings >= _MOST_WARNINGS:
            return
        self._remember(names, numbers)
        codes: dict[float, list[str]] = {}
        for at, extremes in self._suspects(names, numbers):
            if (name := names[at]) not in watched or name in self._reported:
                continue
            self._looks.update((name, value) for value in extremes)
            if extremes and all(self._looks[name, value] > _MOST_LOOKS for value in extremes):
                continue
            values = self._context(name, names, at)
            if (code := _code_among(values)) is not None:
                codes.setdefault(code, []).append(name)
                self._reported.add(name)
            elif (wild := _wild_among(values)) is not None:
                self._reported.add(name)
                self._warn(
                    f'Column "{clip(name)}" holds {_spelled(wild[0])}, which is {wild[1]:,.3g} '
                    "standard deviations from its other values. One such value can ruin the fit. "
                    f"Correct it, or pass --na-value {_spelled(wild[0])}, and use --refit."
                )
        for code, own in codes.items():
            self._warn(
                f"{_spelled(code)} is far from all other values of {listing(own)}, and looks like "
                "a code for a missing value, but it is taken as a number. If it is a code, pass "
                f"--na-value {_spelled(code)} and --refit."
            )

    def _warn(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            log.warning("%s", message)

    def _remember(self, names: tuple[str, ...], numbers: NDArray[Any]) -> None:
        self._recent.append((names, numbers))
        self._recent_rows += len(numbers)
        while self._recent_rows - len(self._recent[0][1]) >= _CONTEXT_ROWS:
            self._recent_rows -= len(self._recent.popleft()[1])

    def _suspects(
        self, names: tuple[str, ...], numbers: NDArray[Any]
    ) -> list[tuple[int, list[float]]]:
        """The columns whose range has jumped, and those that end in codes, with the codes."""
        if (ranges := self._ranges.get(names)) is None:
            # Rows with ever new sets of keys would each cost a sort.
            alike = [block for own, block in self._recent if own == names]
            if sum(map(len, alike)) < _FEWEST_ROWS:
                return []
            numbers = np.concatenate(alike) if alike[1:] else numbers
            if len(self._ranges) >= 16:
                self._ranges.clear()
            ranges = self._ranges[names] = _usual_ranges(numbers)
        ends = np.array([np.fmin.reduce(numbers), np.fmax.reduce(numbers)], np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            reach = _JUMP * (ranges.high - ranges.low)
            has_jumped = (ends[0] < ranges.low - reach) | (ends[1] > ranges.high + reach)
        ends[np.isinf(ends)] = np.nan
        ranges.low, ranges.high = np.fmin(ranges.low, ends[0]), np.fmax(ranges.high, ends[1])
        is_code = _SORTED_CODES[np.searchsorted(_SORTED_CODES[:-1], ends)] == ends
        return [
            (at, [] if has_jumped[at] else ends[is_code[:, at], at].tolist())
            for at in np.flatnonzero(has_jumped | is_code.any(axis=0)).tolist()
        ]

    def _context(self, name: str, names: tuple[str, ...], at: int) -> Array:
        """The column's latest values, sorted."""
        columns = [
            block[:, at if own is names else own.index(name)]
            for own, block in self._recent
            if own is names or name in own
        ]
        values = np.concatenate(columns, dtype=np.float64)
        return np.sort(values[np.abs(values) <= limits.MAGNITUDE])


def _usual_ranges(numbers: NDArray[Any]) -> _Ranges:
    """Without the tenth of the values at each end."""
    ordered = np.sort(numbers[:: len(numbers) // 128 + 1].astype(np.float64), axis=0)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0) - 1, 0)
    return _Ranges(*np.take_along_axis(ordered, np.stack([last // 10, last - last // 10]), axis=0))


def _code_among(values: Array) -> float | None:
    """A value at either end that is spelled as codes are, and stands apart."""
    for code in values[[0, -1]].tolist() if len(values) else ():
        others = values[values != code]
        if code not in _CODES or len(others) < _FEWEST_ROWS / 2 or others[0] == others[-1]:
            continue
        repeats = len(values) - len(others)
        gap = np.abs(others[[0, -1]] - code).min() / (others[-1] - others[0])
        # A column that is mostly one value, as capital gains are 0, has a long tail.
        has_tail = others[len(others) // 10] == others[-len(others) // 10]
        is_only_negative = code < 0 <= others[0] and repeats > 1 and not has_tail
        if is_only_negative or gap > _CODE_GAP * (20 if has_tail else 1):
            return float(code)
    return None


def _wild_among(values: Array) -> tuple[float, float] | None:
    """The furthest value and its distance, if a few lie thousands of deviations from the rest."""
    if len(values) < _FEWEST_ROWS:
        return None
    gaps = values - values[len(values) // 2]
    distances = np.sort(np.abs(gaps))
    first = len(values) - 1 - len(values) // 50
    # For each of the furthest values, the deviation of all that are nearer.
    deviations = np.sqrt(np.cumsum(distances**2) / np.arange(1, len(values) + 1))[first - 1 : -1]
    is_wild = distances[first:] > _DEVIATIONS * deviations
    if np.count_nonzero(distances[:first]) < max(_FEWEST_ROWS / 3, first / 10) or not is_wild.any():
        return None
    furthest = float(values[np.abs(gaps).argmax()])
    return furthest, float(distances[-1] / deviations[is_wild.argmax()])


def _spelled(value: float) -> str:
    return number_text(value) if abs(value) < 1e15 else repr(value)
