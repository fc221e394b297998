"""Fitting the offset that a loss with a log link takes its Newton step from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.time_features import trend_of
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.log_linear import LogLinear, ranges_of, read_columns
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.growth.inputs import kept_out
from online_sqn.model.standardising import standardised_inputs
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.poisson import fit_poisson
from online_sqn.solvers.ridge.solution import Penalty

_MOST_ROWS_UNDER_A_LAYER = 8192
_HEADROOM = 1.0
"""How far the offset can rise above its largest value on the rows that it was fitted to."""


def with_offset(spec: Spec, encoding: Inputs, rows: EncodedRows) -> Spec:
    """The spec with an offset for these rows, if its loss needs one. `encoding` is theirs.

    A negative target counts by its size here. The Newton step then learns its sign.
    """
    if not spec.loss.needs_offset:
        return spec
    if spec.layer is not None:
        rows = rows.take(slice(None, None, len(rows) // _MOST_ROWS_UNDER_A_LAYER + 1))
    spec, sources = _with_fixed_sources(spec, encoding, rows)
    encoded, _ = Recoding(encoding, spec.inputs).of(rows.encoded, None)
    read_units = _read_units(spec)
    units = None if spec.layer is None else spec.layer.activate(encoded)
    columns = read_columns(encoded, sources, units, read_units)
    centre, _ = column_statistics(columns)
    standardised = np.pad(standardised_inputs(spec, spec.inputs)[sources], (0, len(read_units)))
    fit = fit_poisson(
        np.nan_to_num(columns - centre),
        np.abs(rows.targets[:, 0]),
        rows.weights,
        _penalty(spec, standardised),
    )
    is_trend = np.pad(
        [_is_trend(spec, spec.inputs.items[at]) for at in sources], (0, len(read_units))
    )
    low, high = _reach(columns, centre, fit.weights, is_trend.astype(bool))
    offset = LogLinear(
        sources=sources,
        units=read_units,
        centre=centre,
        low=low,
        high=high,
        weights=fit.weights,
        at_centre=fit.intercept,
        least=fit.least,
        most=fit.most + _HEADROOM,
    )
    return replace(spec, offset=offset)


def _reach(
    columns: Array, centre: Array, weights: Array, is_trend: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """The range over which the offset follows each column. Further out, only the step does.

    An exponential can safely fall without limit, where the straight step would soon reach 0. It
    must not rise far. A trend may not last, so like any other it goes on for half of its span.
    """
    low, high = ranges_of(columns, centre)
    margin = (high - low) / 2
    low = np.where((weights > 0) & ~is_trend, -np.inf, low - margin)
    high = np.where((weights < 0) & ~is_trend, np.inf, high + margin)
    return low, high


def _is_trend(spec: Spec, item: Input) -> bool:
    return item.role == "number" and item.column in map(trend_of, spec.schema.dates)


def _with_fixed_sources(
    spec: Spec, encoding: Inputs, rows: EncodedRows
) -> tuple[Spec, NDArray[np.int64]]:
    """The spec with the inputs that the offset reads fixed in their places, and those places.

    A layer has read all inputs but the trends of dates, so beside one only those are needed.
    """
    is_left_out = kept_out(spec, encoding, rows) | (spec.layer is not None)
    wanted = [
        item
        for item, left_out in zip(encoding.items, is_left_out, strict=True)
        if not left_out or (_is_trend(spec, item) and not encoding.belongs_in_sparse(item))
    ]
    # By name, so that the order in which columns have appeared does not matter.
    places = [spec.inputs.find(item) for item in sorted(wanted)]
    found = [at for at in places if at is not None]
    leading = list(dict.fromkeys([*range(spec.inputs.fixed), *found]))
    inputs = spec.inputs.led_by(np.array(leading, np.intp))
    new_places = {at: place for place, at in enumerate(leading)}
    return replace(spec, inputs=inputs), np.array([new_places[at] for at in found], np.int64)


def _read_units(spec: Spec) -> NDArray[np.int64]:
    """A network has been trained for this, so its own output is enough."""
    first = spec.layer.first_output if isinstance(spec.layer, LearnedLayer) else 0
    return np.arange(first, spec.hidden)


def _penalty(spec: Spec, standardised: NDArray[np.bool_]) -> Penalty:
    l2 = spec.settings.l2
    if l2 == "auto" or spec.layer is not None:
        return Penalty(None, standardised | isinstance(spec.layer, LearnedLayer))
    return Penalty(l2, np.zeros_like(standardised))
