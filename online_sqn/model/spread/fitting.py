"""Fitting a `Spread` to the errors on rows that the model has not fitted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.log_linear import LogLinear, ranges_of, read_columns
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import leave_one_out
from online_sqn.model.spread.quantiles import NORMAL_SCORES, ErrorScale, Spread, extrapolated
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.solution import Penalty, Ridge

FEWEST_ROWS = 48

_LEAST_RISE = 1.5
"""Of the error, from the third of the rows with the lowest predictions to the highest third."""
_UNIT_SHARE = 0.04
"""Of the mean prediction. Below that, errors that grow with size count as they are."""
_SHAKE = 0.25
"""As a share of the median error."""
_ROWS_PER_PIECE = 200
_MOST_PIECES = 5
_SCALE_STEPS = 5
_ROW_STEPS = 3
_SMALL_STEP = 0.15
_LARGEST_RATIO = 6.0
"""No error counts as more than this many times its scale, when the scale is fitted."""
_ROWS_PER_TABLE = 400
_PRIOR_ROWS = 200
"""A table is shrunk towards that of all rows, as if that were so many more rows."""
_FEWEST_ZEROS = 0.02
_FEWEST_IN_A_TABLE = 10


class Errors(NamedTuple):
    """Rows, with what a fit without each has predicted for it."""

    encoded: NDArray[Any]
    units: Array
    targets: Array
    means: Array
    weights: Array
    inflation: Array
    """The factor by which the fit's own uncertainty widens each row's scale."""

    def take(self, rows: slice | NDArray[np.intp]) -> Errors:
        return Errors(*(part[rows] for part in self))


def grow_with_size(targets: Array, means: Array) -> bool:
    """Whether the errors are clearly larger where the predictions are."""
    errors = np.abs(targets - means)[np.argsort(means, kind="stable")]
    lowest, _, highest = np.array_split(errors, 3)
    return bool(highest.mean() > _LEAST_RISE * lowest.mean())


def fit_spread(spec: Spec, rows: Errors, *, non_negative: bool) -> tuple[Spread, Array] | None:
    """The spread, and the rows' standardised errors. None if the rows are few, or have no error."""
    if len(rows.targets) < FEWEST_ROWS:
        return None
    scale = ErrorScale()
    # A prediction that can be near 0 on either side is no measure of a row's size.
    is_sized = non_negative or spec.offset is not None
    if is_sized and rows.means.any() and grow_with_size(rows.targets, rows.means):
        scale = ErrorScale(_UNIT_SHARE * float(np.abs(rows.means).mean()))
    centres = scale.of(rows.means)
    errors = (scale.of(rows.targets) - centres) / rows.inflation
    sizes = np.abs(errors)
    if not 0 < sizes.mean() < np.inf:
        return None

    # Among equal predictions, a left-out one is lower the higher its own target is. Unless they are
    # shaken, sorting by them would sort by the error.
    shakes = np.random.default_rng(0).uniform(-1, 1, len(sizes))
    centres = centres + _SHAKE * np.median(sizes) * shakes
    knots, log_scales = _scale_by_size(centres, sizes, rows.weights)
    by_size = np.exp(np.interp(centres, knots, log_scales))
    by_row, left_out = _scale_by_row(spec, rows, sizes / by_size)
    standard = errors / (by_size * np.exp(left_out))
    is_zero = (rows.targets == 0) & non_negative
    if not _FEWEST_ZEROS <= is_zero.mean() <= 1 - _FEWEST_IN_A_TABLE / len(is_zero):
        is_zero[:] = False
    tables = _tables(centres, standard, rows.weights, is_zero)
    return Spread(scale, knots, log_scales, by_row, *tables), standard


def _scale_by_size(centres: Array, sizes: Array, weights: Array) -> tuple[Array, Array]:
    """A Gamma regression of the errors' sizes on the prediction, in a few straight pieces."""
    pieces = min(len(sizes) // _ROWS_PER_PIECE + 1, _MOST_PIECES)
    knots = np.unique(np.quantile(centres, np.linspace(0, 1, pieces + 1)))
    places = np.interp(centres, knots, np.arange(len(knots), dtype=float))
    # Each ramp is the rise over one piece, so that the penalty favours a level scale.
    ramps = (places[:, None] - np.arange(len(knots) - 1)).clip(0, 1)
    logs = np.log((sizes + sizes.mean()) / 2)
    at_knots = np.zeros(len(knots))
    for _ in range(_SCALE_STEPS):
        working = logs + np.minimum(sizes / np.exp(logs), 2 * _LARGEST_RATIO) - 1
        ridge = _ridge(ramps, working, weights, np.zeros(ramps.shape[1], bool))
        first = ridge.moments.mean[-1] - ridge.moments.mean[:-1] @ ridge.x[:, 0]
        at_knots = first + np.append(0, np.cumsum(ridge.x[:, 0]))
        logs = np.interp(centres, knots, at_knots)
    return knots, at_knots


def _scale_by_row(spec: Spec, rows: Errors, ratios: Array) -> tuple[LogLinear, Array]:
    """The same regression for what is left, on the design. Also each row's left-out value."""
    sources = np.arange(spec.layout(spec.inputs).first_direct, spec.inputs.fixed)
    units = np.arange(spec.hidden)
    columns = read_columns(rows.encoded, sources, rows.units, units)
    centre, _ = column_statistics(columns)
    centred = np.nan_to_num(columns - centre)
    standardised = np.pad(spec.inputs.is_number[sources], (0, spec.hidden))
    if isinstance(spec.layer, LearnedLayer):
        standardised[-1] = True
    fitted = np.zeros(len(ratios))
    for _ in range(_ROW_STEPS):
        working = fitted + np.minimum(ratios / np.exp(fitted), _LARGEST_RATIO) - 1
        ridge = _ridge(centred, working, rows.weights, standardised)
        mean = ridge.moments.mean
        at_centre = float(mean[-1] - mean[:-1] @ ridge.x[:, 0])
        before = fitted
        fitted = matmul(centred, ridge.x)[:, 0] + at_centre
        if np.std(fitted - before) < _SMALL_STEP:
            break

    whitened = matmul(centred - mean[:-1], ridge.root)
    leverage = (np.square(whitened).sum(axis=1) + 1 / ridge.moments.weight) * rows.weights
    left_out = leave_one_out(fitted[:, None], working[:, None], leverage)[:, 0]
    least, most = np.quantile(left_out, [0.002, 0.998]).tolist()
    low, high = ranges_of(columns, centre)
    by_row = LogLinear(sources, units, centre, low, high, ridge.x[:, 0], at_centre, least, most)
    return by_row, left_out.clip(least, most)


def _ridge(columns: Array, targets: Array, weights: Array, standardised: NDArray[Any]) -> Ridge:
    moments = Moments.empty(columns.shape[1] + 1, "gram")
    moments.add_rows(np.column_stack([columns, targets]), weights)
    return Ridge(moments, Penalty(None, standardised))


def _tables(
    centres: Array, standard: Array, weights: Array, is_zero: NDArray[np.bool_]
) -> tuple[Array, Array, Array]:
    """The knots, tables and shares of zeros, for groups of rows by the size of their prediction."""
    ordered = np.sort(centres)
    count = max(len(centres) // _ROWS_PER_TABLE, 1)
    # By value, so that rows with the same prediction are in one group.
    groups = np.searchsorted(ordered[len(centres) * np.arange(1, count) // count], centres)
    overall = _table(standard[~is_zero], weights[~is_zero])
    # Beside zeros the shape changes fast with the size, so the other groups say little about it.
    prior_rows = _FEWEST_IN_A_TABLE if is_zero.any() else _PRIOR_ROWS
    knots = []
    tables = []
    zero_shares = []
    for group in np.unique(groups):
        is_member = groups == group
        rows = np.flatnonzero(is_member & ~is_zero)
        own = _table(standard[rows], weights[rows]) if len(rows) >= _FEWEST_IN_A_TABLE else overall
        share = len(rows) / (len(rows) + prior_rows)
        knots.append(np.median(centres[is_member]))
        tables.append(share * own + (1 - share) * overall)
        zero_shares.append(np.average(is_zero[is_member], weights=weights[is_member]))
    return np.array(knots), np.array(tables), np.array(zero_shares)


def _table(values: Array, weights: Array) -> Array:
    """The quantiles at `NORMAL_SCORES`. As in conformal prediction, the ith of n is at i/(n+1)."""
    from scipy.special import ndtri

    order = np.argsort(values, kind="stable")
    shares = weights[order] / weights.mean()
    levels = (np.cumsum(shares) - shares / 2 + 1 / 2) / (len(values) + 1)
    return extrapolated(NORMAL_SCORES, ndtri(levels), values[order], max(len(values) // 10, 3))
