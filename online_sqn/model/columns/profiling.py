"""Making a `Profile` from a model's sample of rows."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from online_sqn import limits
from online_sqn.features.columns.time_features import trend_of
from online_sqn.features.history.values import count_of_labels
from online_sqn.model.columns.explanation import Explainer
from online_sqn.model.columns.grid import step_of
from online_sqn.model.columns.profile import ColumnProfile, Numbers, Profile, Values
from online_sqn.model.columns.sample import SampleColumns
from online_sqn.model.columns.sources import sources_of
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array

_UNBOUNDED = (-limits.MAGNITUDE, limits.MAGNITUDE)
_FEWEST_VALUES = 30
"""A range is not known from fewer."""
_ONE_STRAY_IN = 500
_LEAST_REACH = 3.0
_MOST_REACH = 20.0
_FEWEST_FOR_A_FLOOR = 200
_FLOOR_SHARE = 0.1
_LEAST_DAYS_AHEAD = 31.0
_COMMON_VALUES = 50
_RANKING_ROWS = 100
_MOST_RANKED_COLUMNS = 256
_SECONDS_A_DAY = 86_400


def profile_of(predictor: Predictor, sums: Sums) -> Profile | None:
    """None if the sums have no sample, as some of formats 1 and 2 do not."""
    sample = SampleColumns(sums)
    if not len(sample):
        return None
    features: dict[str, ColumnProfile] = {}
    novelties = _novelties(predictor, sums, sample)
    by_column = sums.moments.spread.diagonal() > 0
    has_varied = predictor.spec.layout(sums.inputs).by_input(by_column, for_indirect=True)
    for name in predictor.spec.schema.used:
        kind, style = predictor.spec.schema.columns[name]
        if kind == "time":
            features |= _of_time(name, style, sums, sample)
            continue
        numbers = None
        if name in sums.inputs.numbers:
            at = sums.inputs.numbers[name]
            numbers = _of_numbers(predictor, sample, name, has_varied=bool(has_varied[at]))
        values = _of_values(sample, name, novelties[name]) if name in novelties else None
        features[name] = ColumnProfile(_gap_share(sample, name), numbers, values)
    return Profile(int(sums.sample.copies.sum()), features, _importance(predictor, sample))


def _gap_share(sample: SampleColumns, feature: str) -> float:
    return float(sample.shares[sample.gaps(feature)].sum())


def _of_time(name: str, style: str, sums: Sums, sample: SampleColumns) -> dict[str, ColumnProfile]:
    """Of a time's features, the one that says when it was."""
    trend = trend_of(name)
    if trend in sums.inputs.numbers:
        dates = _of_dates(sample.numbers(trend), sums.spans.get(trend))
        return {trend: ColumnProfile(_gap_share(sample, trend), dates)}
    hours = f"{name}.hours"
    if hours in sums.inputs.numbers:
        lengths = _range_of(sample.numbers(hours), sample.shares, has_varied=True)
        return {hours: ColumnProfile(_gap_share(sample, hours), lengths)}
    sine = f"{name}.day_sin"
    if style != "clock" or sine not in sums.inputs.numbers:
        return {}
    angles = np.arctan2(sample.numbers(sine), sample.numbers(f"{name}.day_cos"))
    seconds = angles % math.tau / math.tau * _SECONDS_A_DAY
    of_day = _range_of(seconds.round(), sample.shares, has_varied=True)
    # Any time of day is in range. Its typical value is in seconds.
    clock = None if of_day is None else Numbers(of_day.typical, _UNBOUNDED, _UNBOUNDED)
    return {sine: ColumnProfile(_gap_share(sample, sine), clock)}


def _of_dates(days: Array, span: tuple[float, float] | None) -> Numbers | None:
    """The span of all dates has the true ends, unless one is a stray that the sample shows up."""
    days = np.sort(days[~np.isnan(days)])
    if not len(days):
        return None
    strays = len(days) // _ONE_STRAY_IN
    first = float(days[strays])
    last = float(days[-1 - strays])
    # Tomorrow is never far, and neither is a date that the trend is still carried to.
    reach = max((last - first) / 2, _LEAST_DAYS_AHEAD)
    ends = np.concatenate([days, span or ()])
    ends = ends[(ends >= first - reach) & (ends <= last + reach)]
    first = float(ends.min())
    last = float(ends.max())
    reach = max((last - first) / 2, _LEAST_DAYS_AHEAD)
    return Numbers(last, (first, last), (first - reach, last + reach))


def _of_numbers(
    predictor: Predictor, sample: SampleColumns, name: str, *, has_varied: bool
) -> Numbers | None:
    values = sample.numbers(name)
    plan = predictor.spec.history
    if plan is not None and plan.time is not None and plan.time.name == name:
        # A clock only rises, and the history refuses a time that is too early.
        latest = float(np.nan_to_num(np.fmax.reduce(values)))
        return Numbers(latest, _UNBOUNDED, _UNBOUNDED)
    return _range_of(values, sample.shares, has_varied=has_varied)


def _range_of(values: Array, shares: Array, *, has_varied: bool) -> Numbers | None:
    """`has_varied` tells a constant from a column whose rare other values the sample has missed."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    if not len(order):
        return None
    ordered = values[order]
    ranks = np.cumsum(shares[order])
    places = np.searchsorted(ranks, ranks[-1] * np.array([0.01, 0.1, 0.5, 0.9, 0.99]))
    first, tenth, median, ninth, last = ordered[places].tolist()
    if len(ordered) < _FEWEST_VALUES:
        return Numbers(median, _UNBOUNDED, _UNBOUNDED)
    # One wild value must not stretch the range.
    strays = len(ordered) // _ONE_STRAY_IN
    low = float(ordered[strays])
    high = float(ordered[-1 - strays])
    if low == high and has_varied:
        return Numbers(median, _UNBOUNDED, _UNBOUNDED)
    # A side with no spread of its own, as below a count's 0, borrows the other's.
    below = _reach(median - low, median - tenth) or high - low
    above = _reach(high - median, ninth - median) or high - low
    least = median - below
    if len(ordered) >= _FEWEST_FOR_A_FLOOR and 4 * low > tenth - low:
        # The values stop well short of 0, so one near it is on another scale.
        least = max(least, _FLOOR_SHARE * low)
    step = step_of(ordered[places[0] : places[-1] + 1])
    return Numbers(median, (first, last), (least, median + above), _least_size(ordered), step)


def _least_size(values: Array) -> float:
    sizes = np.abs(values[values != 0])
    if len(sizes) < _FEWEST_VALUES:
        return 0.0
    return float(min(np.quantile(sizes, 0.02), _FLOOR_SHARE * np.median(sizes)))


def _reach(to_end: float, to_decile: float) -> float:
    """How far from the median a value can be. A long tail goes on further than a short one."""
    tail = to_end / to_decile if to_decile else _MOST_REACH
    return to_end * min(max(tail, _LEAST_REACH), _MOST_REACH)


def _of_values(sample: SampleColumns, name: str, novelty: float) -> Values:
    names, codes = sample.values(name)
    has_value = codes >= 0
    shares = np.bincount(codes[has_value], sample.shares[has_value], len(names))
    order = np.argsort(-shares, kind="stable")[:_COMMON_VALUES]
    return Values(tuple(dict.fromkeys(names[at] for at in order.tolist())), novelty)


def _novelties(predictor: Predictor, sums: Sums, sample: SampleColumns) -> dict[str, float]:
    """For each column of values. It is 1 where new values cannot be told, or are no news."""
    inputs = sums.inputs
    block = predictor.sparse
    terms = () if block is None else block.terms
    in_block = Counter(term.column for term in terms if term.role == "category")
    novelties = {name: count / sums.rows for name, count in inputs.value_counts.items()}
    for name, kind in inputs.sparse_columns.items():
        distinct = in_block[name] + (0 if kind == "shared" else inputs.value_counts[name])
        novelties[name] = distinct / sums.rows if in_block[name] else 1.0
        counted = count_of_labels(name)
        if kind == "dropped" and counted in inputs.numbers:
            novelties[name] = float(sample.shares[sample.numbers(counted) == 0].sum())
    return novelties


def _importance(predictor: Predictor, sample: SampleColumns) -> dict[str, float]:
    inputs = predictor.inputs
    if inputs.sparse_numbers or len(sources_of(predictor.spec, inputs)) > _MOST_RANKED_COLUMNS:
        return {}
    if predictor.adjustment is not None:
        # The blend goes row by row, which is too slow for every snapshot.
        predictor = replace(predictor, adjustment=replace(predictor.adjustment, blend=None))
    explainer = Explainer(predictor, quick=True)
    # The sample is in the order of its rows' hashes, so its first rows are a uniform one.
    rows = sample.rows.take(slice(_RANKING_ROWS))
    sizes = explainer.sizes(rows.encoded, rows.sparse)
    return {name: size for name, size in sizes.items() if math.isfinite(size)}
