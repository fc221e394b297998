"""Comparing recent rows with the learned ones, column by column and without labels.

Live rows come in time order, so a few hundred of them are never a fair sample: they have one
weekday and one kind of weather. A test of distributions would always fail. These tests ask only
whether many rows lie where next to none was learned.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.columns.faults import listing
from online_sqn.features.history.values import count_of_labels
from online_sqn.model.columns.grid import is_off_grid
from online_sqn.model.columns.profile import Numbers, Values
from online_sqn.model.columns.sources import source_of
from online_sqn.model.columns.unfamiliar import unseen_among
from online_sqn.model.predictor import Predictor
from online_sqn.solvers.blas import Array

Change: TypeAlias = Literal["range", "gaps", "values"]
CHANGES: tuple[Change, ...] = get_args(Change)

FEWEST_ROWS = 100
"""Both of the recent rows and of the learned ones."""
_FAR_SHARE = 0.25
_SHIFTED_SHARE = 0.08
_SHIFT = 0.25
"""A value has shifted if it is past the usual range by this share of its width."""
_FEWEST_DISTINCT = 40
_FEWEST_TINY = 30
_FEWEST_OFF_GRID = 4
"""Distinct values. A client that fills its gaps with a mean sends only one."""
_MEDIAN_SHIFT = 0.05
"""As a share of the usual range's width."""
_EMPTY_SHARE = 0.9
_MOST_LEARNED_GAPS = 0.6
_NEW_SHARE = 0.25
_RUNS_OF_ONE_VALUE = 8
_NOVELTY_MARGIN = 3.0
_MOST_NOVELTY = 0.05
_VALUES_SHOWN = 3


class Moved(NamedTuple):
    column: str
    change: Change
    evidence: str
    """A sentence with the recent figure and the learned one."""


def moved_columns(predictor: Predictor, recent: Batch) -> list[Moved]:
    """`recent` is conformed, with any history. A column gets one finding at most."""
    profile = predictor.profile
    if profile is None or min(len(recent), profile.rows) < FEWEST_ROWS:
        return []
    required = set(predictor.required_columns)
    found = (next(_findings(predictor, recent, name, required), None) for name in profile.features)
    return [finding for finding in found if finding is not None]


def _findings(
    predictor: Predictor, recent: Batch, feature: str, required: set[str]
) -> Iterator[Moved]:
    assert predictor.profile is not None
    learned = predictor.profile.features[feature]
    column = source_of(predictor.spec, feature)
    numbers, is_gap = _cells(recent, feature, is_required=column in required)
    gaps = float(is_gap.mean())
    if gaps >= _EMPTY_SHARE and learned.gaps <= _MOST_LEARNED_GAPS:
        yield Moved(column, "gaps", f"Empty in {gaps:.0%} of rows, against {learned.gaps:.0%}.")
    if learned.numbers is not None and len(numbers):
        is_date = column in predictor.spec.schema.dates
        evidence = _out_of_range(numbers, learned.numbers, len(recent), is_date=is_date)
        evidence = evidence or _off_the_grid(numbers, learned.numbers, len(recent))
        if evidence:
            yield Moved(column, "range", evidence)
    if learned.values is not None and feature in recent.texts:
        evidence = _new_values(predictor, recent, feature, learned.values)
        if evidence:
            yield Moved(column, "values", evidence)


def _cells(recent: Batch, feature: str, *, is_required: bool) -> tuple[Array, NDArray[np.bool_]]:
    """The numbers that are present, and which rows have a gap."""
    numbers = np.full(len(recent), np.nan)
    is_absent = np.ones(len(recent), bool)
    if feature in recent.names:
        at = recent.names.index(feature)
        is_absent = np.zeros(len(recent), bool) if recent.absent is None else recent.absent[:, at]
        numbers = np.where(is_absent, np.nan, recent.numbers[:, at])
    is_filled = ~np.isnan(numbers)
    if feature in recent.texts:
        texts = recent.texts[feature].to_pylist()
        has_text = np.array([bool(text) for text in texts])
        is_absent = is_absent & np.array([text is None for text in texts])
        # Beside a text, a mixed column's number is a 0 that no row has sent.
        numbers[has_text] = np.nan
        is_filled |= has_text
    # Where learned rows left the column out too, that is no gap.
    is_gap = ~is_filled if is_required else ~is_filled & ~is_absent
    return numbers[~np.isnan(numbers)], is_gap


def _out_of_range(numbers: Array, learned: Numbers, rows: int, *, is_date: bool) -> str | None:
    least, most = learned.bounds
    if least == most:
        # A column that has been constant has no effect on a prediction.
        return None
    far = numbers[(numbers < least) | (numbers > most)]
    if len(far) < _FAR_SHARE * rows:
        far = np.empty(0) if is_date else _on_another_scale(numbers, learned, rows)
    if not len(far):
        return None
    spelled = _date if is_date else _number
    low, high = map(spelled, learned.usual)
    example = spelled(far[np.argsort(np.abs(far))[len(far) // 2]])
    return (
        f"{len(far) / rows:.0%} of rows have values such as {example}. "
        f"The typical one was {spelled(learned.typical)}, and nearly all were from {low} to {high}."
    )


def _on_another_scale(numbers: Array, learned: Numbers, rows: int) -> Array:
    """The values that a modest change of unit would explain, if there are enough of them."""
    # One foggy day sets a record for many rows, but it does so with few values.
    is_varied = len(np.unique(numbers)) >= _FEWEST_DISTINCT
    low, high = learned.usual
    margin = _SHIFT * (high - low)
    shifted = numbers[(numbers < low - margin) | (numbers > high + margin)]
    if is_varied and margin and len(shifted) >= _SHIFTED_SHARE * rows:
        return shifted
    filled = numbers[numbers != 0]
    tiny: Array = filled[np.abs(filled) < learned.least_size]
    enough = len(filled) / 2 if is_varied else len(filled)
    return tiny if len(tiny) >= max(enough, _FEWEST_TINY) else np.empty(0)


def _off_the_grid(numbers: Array, learned: Numbers, rows: int) -> str | None:
    """A change of unit can stay inside the learned range, but seldom on the learned grid."""
    if not learned.step:
        return None
    off = numbers[is_off_grid(numbers, learned.typical, learned.step)]
    if len(off) < max(len(numbers) / 2, _FAR_SHARE * rows):
        return None
    if len(np.unique(off)) < _FEWEST_OFF_GRID:
        return None
    # Values that are only rounded otherwise do no harm.
    median = float(np.median(numbers))
    low, high = learned.usual
    if abs(median - learned.typical) <= max(learned.step, _MEDIAN_SHIFT * (high - low)):
        return None
    return (
        f"Values went in steps of {_number(learned.step)}, and {len(off) / rows:.0%} of rows no "
        f"longer do. The typical one is {_number(median)}, and was {_number(learned.typical)}."
    )


def _new_values(predictor: Predictor, recent: Batch, column: str, learned: Values) -> str | None:
    if learned.novelty >= 1:
        return None
    values = recent.texts[column].to_pylist()
    if predictor.inputs.sparse_columns.get(column) == "dropped":
        new = Counter(_keys_without_history(recent, column, values))
    else:
        counts = Counter(values)
        new = Counter({v: counts[v] for v in unseen_among(predictor, column, list(counts))})
    # Rows come in bursts, such as the lines of one order, and a burst is one piece of evidence.
    runs = Counter(value for value, _ in groupby(values))
    usual = learned.novelty * len(values) / runs.total()
    share = new.total() / len(values)
    are_many = share >= min(_NEW_SHARE + _NOVELTY_MARGIN * usual, 0.5 + usual)
    one_keeps_coming = any(runs[value] >= _RUNS_OF_ONE_VALUE for value in new)
    if not (are_many or (one_keeps_coming and usual < _MOST_NOVELTY)):
        return None
    shown = listing([value for value, _ in new.most_common()], _VALUES_SHOWN)
    return f"{share:.0%} of rows have a value that was never learned: {shown}."


def _keys_without_history(recent: Batch, column: str, values: list[str | None]) -> Iterator[str]:
    """Such a key has no coefficients, so only its history knows it."""
    counted = count_of_labels(column)
    labels = np.zeros(len(recent))
    if counted in recent.names:
        labels = np.nan_to_num(recent.numbers[:, recent.names.index(counted)])
    return (value for value, count in zip(values, labels, strict=True) if value and not count)


def _date(days: float) -> str:
    return str(np.datetime64(int(days), "D"))


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
