"""Drawing a hidden layer from the warm-up rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import mix, stable_hash
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.random_layer import GRID_LIMIT, RandomLayer
from online_sqn.features.settings import Settings
from online_sqn.solvers.blas import Array, matmul

_CLIP = 8.0
_INDICATOR_SCALE = 0.5  # The standard deviation of a balanced 0/1 column.
_LEAST_SCALE = 1e-150
_WILD_SHARE = 0.01
"""The share of a column's values, at each end, that may be outliers."""
_SAMPLED_SHARE = 0.75
"""The share of the units that are made from pairs of rows."""
_CANDIDATES_PER_UNIT = 8
_PAIRS_AT_A_TIME = 64
_LEAST_SQUARED_DISTANCE = 1e-9
_SMALLEST_GROUP = 32
_BACKGROUND_SHARE = 0.9
WIDE_GROUP = 512
"""More columns than this on one scale are taken for an image."""
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step from one key to the next.
_FLOAT32_EXACT = 2**24
"""A float32 holds every whole number up to this."""


class Scales(NamedTuple):
    """The range, the mean and the spread of each column of a sample."""

    low: Array
    span: Array
    centre: Array
    deviation: Array
    group: NDArray[np.bool_]
    """Whether the column is one of many on a shared scale, as pixels are."""

    @property
    def varies(self) -> NDArray[np.bool_]:
        return (self.span > 0) & (self.deviation > _LEAST_SCALE)


def scales_of(encoded: NDArray[Any], is_number: NDArray[np.bool_]) -> Scales:
    """Measure each column. A number outside the group is winsorised for its mean and spread."""
    values = encoded.astype(np.float64)
    low = np.fmin.reduce(values, axis=0)
    high = np.fmax.reduce(values, axis=0)
    span = np.nan_to_num(high - low)
    low = np.nan_to_num(low)
    group = _on_shared_scale(values, low, span, is_number)
    on_own_scale = is_number & ~group
    values[:, on_own_scale] = _winsorised(values[:, on_own_scale])
    centre, deviation = column_statistics(values)
    return Scales(low, span, centre, deviation, group)


def draw_layer(
    inputs: Inputs,
    encoded: NDArray[Any],
    targets: Array,
    excluded: NDArray[np.bool_],
    settings: Settings,
) -> tuple[Inputs, RandomLayer]:
    """Draw a layer for these rows, and reorder the inputs so that those it reads come first.

    An input that is constant here has no scale to freeze. It stays out of the layer and is
    learned through its direct link, as are the `excluded` ones and those that appear later.
    """
    is_paper = settings.layer == "paper"
    scales = scales_of(encoded, inputs.is_number)
    if is_paper:
        centre, scale = _min_max_scaling(scales)
    else:
        centre, scale = _standard_scaling(scales, inputs.is_number)

    varies = (scales.span > 0) & (scale > _LEAST_SCALE)
    used = (varies | scales.group) & ~excluded
    if is_paper:
        # A number with a direct link is imputed through its indicator, which then needs one too.
        for number, indicator in inputs.indicators.items():
            used[indicator] &= used[number]
    is_image = scales.group.sum() > WIDE_GROUP
    # Direct links for an image would cost more than the layer itself, so it gets none.
    indirect = used if is_paper else used & scales.group & is_image
    own = np.concatenate([np.flatnonzero(indirect), np.flatnonzero(used & ~indirect)])
    if not own.size and inputs.is_sparse:
        # Constant units would only multiply the size of the sparse block.
        return inputs.led_by(own), _layer_without_units(settings)

    encoded = encoded.take(own, axis=1)
    uniform = _hashed_uniform(inputs.hashes[own], settings.seed, settings.hidden)
    if is_paper:
        weights = 2 * uniform - 1
        bias = 2 * _draws(settings.seed, "bias", settings.hidden) - 1
    else:
        from scipy.special import ndtri

        scaled = _scaled(encoded, centre[own], scale[own])
        weights, bias = _sampled_units(scaled, targets, ndtri(uniform), settings.seed)
    layer = RandomLayer(
        activation=settings.activation,
        centre=centre[own],
        gain=1 / scale[own],
        limit=_CLIP,
        weights=weights,
        bias=bias,
        first_direct=int(indirect.sum()),
    )
    if is_image:
        layer = _in_whole_numbers(layer, encoded)
    return inputs.led_by(own), layer


def _min_max_scaling(scales: Scales) -> tuple[Array, Array]:
    """The centres and scales that put each column in [0, 1]. A group shares its widest span."""
    group_span = scales.span.max(where=scales.group, initial=0)
    return scales.low, np.where(scales.group, group_span, scales.span)


def _standard_scaling(scales: Scales, is_number: NDArray[np.bool_]) -> tuple[Array, Array]:
    """The centres and scales that standardise each number. A group shares its mean variance."""
    group = scales.group
    group_variance = np.square(scales.deviation[group]).sum() / max(group.sum(), 1)
    scale = np.where(is_number, scales.deviation, _INDICATOR_SCALE)
    scale[group] = np.sqrt(group_variance)
    return scales.centre, scale


def _scaled(encoded: NDArray[Any], centre: Array, scale: Array) -> Array:
    """The rows as the layer will see them: scaled, clipped, and with 0 for a missing value."""
    scaled: Array = encoded - centre
    scaled /= scale
    scaled.clip(-_CLIP, _CLIP, out=scaled)
    scaled[np.isnan(scaled)] = 0
    return scaled


def _layer_without_units(settings: Settings) -> RandomLayer:
    nothing = np.empty(0)
    return RandomLayer(
        activation=settings.activation,
        centre=nothing,
        gain=nothing,
        limit=_CLIP,
        weights=np.empty((0, 0)),
        bias=nothing,
        first_direct=0,
    )


def column_statistics(values: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each column's values that are not missing."""
    missing = np.isnan(values)
    seen = np.maximum(len(values) - np.count_nonzero(missing, axis=0), 1)
    # Measured from the minimum, so that large values lose no digits in the sum.
    low = np.nan_to_num(np.fmin.reduce(values, axis=0))
    gaps = values - low
    gaps[missing] = 0
    offset = gaps.sum(axis=0) / seen
    gaps -= offset
    gaps[missing] = 0
    variance = np.einsum("ij,ij->j", gaps, gaps) / seen
    return low + offset, np.sqrt(variance)


def _winsorised(values: Array) -> Array:
    """The values with outliers clipped. One would set its column's scale, and flatten the rest."""
    seen = np.count_nonzero(~np.isnan(values), axis=0)
    trimmed = np.ceil(_WILD_SHARE * seen).astype(np.intp)
    trimmed = np.minimum(trimmed, seen // 8)
    ends = np.stack([trimmed, np.maximum(seen - 1 - trimmed, 0)])
    low, high = np.take_along_axis(np.sort(values, axis=0), ends, axis=0)
    # A column that is nearly always one value is not clipped: its rare values give its scale.
    reach = np.where(high > low, high - low, np.inf)
    clipped: Array = values.clip(low - reach, high + reach)
    return clipped


def _on_shared_scale(
    values: Array, low: Array, span: Array, is_number: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Which columns share one scale, as pixels do.

    On a scale of its own, a pixel that is seldom set would become huge.
    """
    varying = is_number & (span > 0)
    if varying.sum() < _SMALLEST_GROUP:
        return np.zeros_like(is_number)
    typical_span = np.median(span[varying])
    similar = is_number & (span >= typical_span / 2) & (span <= typical_span * 2)
    if similar.sum() <= varying.sum() / 2:
        return np.zeros_like(is_number)
    # A pixel at an image's edge has a small span, and is nearly always background.
    background = np.median(low[similar])
    is_mostly_background = (values == background).mean(axis=0) > _BACKGROUND_SHARE
    group: NDArray[np.bool_] = similar | (is_number & is_mostly_background & (span < typical_span))
    return group


def _hashed_uniform(hashes: NDArray[np.uint64], seed: int, count: int) -> Array:
    """`count` uniform numbers for each hash, which depend only on that hash and the seed."""
    starts = hashes ^ np.uint64(stable_hash(seed))
    steps = np.arange(count, dtype=np.uint64) * _GOLDEN_GAMMA
    return mix(starts[:, None] + steps)


def _draws(seed: int, purpose: str, count: int) -> Array:
    """`count` uniform numbers in (0, 1). Each purpose has its own sequence."""
    hashes = np.array([stable_hash(purpose)], np.uint64)
    draws: Array = _hashed_uniform(hashes, seed, count)[0]
    return draws


def _draw_rows(seed: int, purpose: str, count: int, rows: int) -> NDArray[np.intp]:
    """`count` indices below `rows`, drawn with replacement."""
    return (_draws(seed, purpose, count) * rows).astype(np.intp)


def _sampled_units(scaled: Array, targets: Array, weights: Array, seed: int) -> tuple[Array, Array]:
    """The weights and biases of units that suit these rows. Overwrites the random `weights`.

    Most units point from one row to another, with the activation's kink halfway between them.
    The rest keep their random direction, with the kink at a random row.

    Pairs are drawn in proportion to how steeply the target changes between them, after
    Bolager et al., "Sampling weights of deep neural networks", 2023.
    """
    rows = len(scaled)
    units = weights.shape[1]
    kinks = scaled[_draw_rows(seed, "anchor", units, rows)]
    first = _draw_rows(seed, "first", _CANDIDATES_PER_UNIT * units, rows)
    second = _draw_rows(seed, "second", _CANDIDATES_PER_UNIT * units, rows)
    cumulative = np.cumsum(_steepness(scaled, targets, first, second))
    total = cumulative[-1]
    if total > 0:
        count = int(_SAMPLED_SHARE * units)
        chosen = np.searchsorted(cumulative, _draws(seed, "pair", count) * total)
        one = scaled[first[chosen]]
        other = scaled[second[chosen]]
        weights[:, :count] = (one - other).T
        kinks[:count] = (one + other) / 2
    spread = matmul(scaled, weights).std(axis=0)
    weights /= np.where(spread > 0, spread, 1)
    bias = -(kinks * weights.T).sum(axis=1)
    return weights, bias


def _steepness(
    scaled: Array, targets: Array, first: NDArray[np.intp], second: NDArray[np.intp]
) -> Array:
    """For each pair of rows, the change in the target over their distance. 0 for equal rows."""
    squared_distance = np.empty(len(first))
    for start in range(0, len(first), _PAIRS_AT_A_TIME):
        pairs = slice(start, start + _PAIRS_AT_A_TIME)
        gaps = scaled[first[pairs]] - scaled[second[pairs]]
        squared_distance[pairs] = np.einsum("ij,ij->i", gaps, gaps)
    distinct = squared_distance > _LEAST_SQUARED_DISTANCE
    distance = np.sqrt(np.where(distinct, squared_distance, 1))
    rise = np.linalg.norm(targets[first] - targets[second], axis=1)
    steepness: Array = distinct * rise / distance
    return steepness


def _in_whole_numbers(layer: RandomLayer, values: NDArray[Any]) -> RandomLayer:
    """Nearly the same layer, rounded so that its sums of products are exact in float32."""
    are_bytes = values.dtype == np.uint8 or (values == np.rint(values).clip(0, 255)).all()
    if are_bytes:
        centre = np.zeros_like(layer.centre)
        gain = np.ones_like(layer.gain)
    else:
        centre = layer.centre
        gain = layer.gain * (GRID_LIMIT / layer.limit)
    weights = layer.weights * (layer.gain / gain)[:, None]

    # Each unit's weights become whole multiples of a step, which is a power of two. `most_steps`
    # is what their magnitudes may add up to, and the budget leaves room for the rounding: that
    # adds at most half a step to each weight, and at most doubles it.
    most_steps = _FLOAT32_EXACT // GRID_LIMIT
    budget = max(most_steps - len(weights) / 2, most_steps // 2)
    _, exponents = np.frexp(np.abs(weights).sum(axis=0) / budget)
    step = np.ldexp(1.0, exponents)
    weights = np.rint(weights / step) * step

    # The bias makes up for the change of centre.
    centre_change = (centre - layer.centre) * gain
    shift = matmul(centre_change[None], weights)[0]
    return replace(
        layer,
        centre=centre,
        gain=gain,
        limit=float(GRID_LIMIT),
        weights=weights.astype(np.float32),
        bias=(layer.bias + shift).astype(np.float32),
    )
