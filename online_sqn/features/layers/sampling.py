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
_WILD_SHARE = 0.01
_SAMPLED_SHARE = 0.75
_CANDIDATES_PER_UNIT = 8
_PAIRS_AT_A_TIME = 64
_SMALLEST_GROUP = 32
WIDE_GROUP = 512


class Scales(NamedTuple):
    """Of each column of a sample."""

    low: Array
    span: Array
    centre: Array
    deviation: Array
    group: NDArray[np.bool_]
    """Whether it is one of many on a shared scale."""

    @property
    def varies(self) -> NDArray[np.bool_]:
        return (self.span > 0) & (self.deviation > 1e-150)


def scales_of(encoded: NDArray[Any], is_number: NDArray[np.bool_]) -> Scales:
    values = encoded.astype(np.float64)
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    low, span = np.nan_to_num(low), np.nan_to_num(high - low)
    group = _on_shared_scale(values, low, span, is_number)
    values[:, is_number & ~group] = _winsorised(values[:, is_number & ~group])
    return Scales(low, span, *column_statistics(values), group)


def draw_layer(
    inputs: Inputs,
    encoded: NDArray[Any],
    targets: Array,
    excluded: NDArray[np.bool_],
    settings: Settings,
) -> tuple[Inputs, RandomLayer]:
    """A layer for these rows, and the inputs reordered so that the layer's own come first.

    An input that is constant here has no scale to freeze. It stays out of the layer and is
    learned through its direct link, as are the `excluded` ones and those that appear later.
    """
    low, span, centre, deviation, group = scales_of(encoded, inputs.is_number)
    if settings.layer == "paper":
        centre, scale = low, np.where(group, span.max(where=group, initial=0), span)
    else:
        scale = np.where(inputs.is_number, deviation, _INDICATOR_SCALE)
        scale[group] = np.sqrt(np.square(deviation[group]).sum() / max(group.sum(), 1))
    used = ((span > 0) & (scale > 1e-150) | group) & ~excluded
    wide = group.sum() > WIDE_GROUP
    # Direct links for an image would cost more than the layer itself, so it gets none.
    indirect = used if settings.layer == "paper" else used & group & wide
    own = np.concatenate([np.flatnonzero(indirect), np.flatnonzero(used & ~indirect)])
    if not own.size and inputs.is_sparse:
        # Constant units would only multiply the size of the sparse block.
        nothing = np.empty(0)
        return inputs.led_by(own), RandomLayer(
            settings.activation, 0, nothing, nothing, _CLIP, np.empty((0, 0)), nothing
        )
    encoded = encoded.take(own, axis=1)
    scaled = encoded - centre[own]
    scaled /= scale[own]
    scaled.clip(-_CLIP, _CLIP, out=scaled)
    scaled[np.isnan(scaled)] = 0

    uniform = _hashed_uniform(inputs.hashes[own], settings.seed, settings.hidden)
    if settings.layer == "paper":
        weights, bias = 2 * uniform - 1, 2 * _draws(settings.seed, "bias", settings.hidden) - 1
    else:
        from scipy.special import ndtri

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
    return inputs.led_by(own), _in_whole_numbers(layer, encoded) if wide else layer


def column_statistics(values: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each column's values that are not missing."""
    low = np.nan_to_num(np.fmin.reduce(values, axis=0))
    missing, gaps = np.isnan(values), values - low
    gaps[missing] = 0
    seen = np.maximum(len(values) - np.count_nonzero(missing, axis=0), 1)
    offset = gaps.sum(axis=0) / seen
    gaps -= offset
    gaps[missing] = 0
    return low + offset, np.sqrt(np.einsum("ij,ij->j", gaps, gaps) / seen)


def _winsorised(values: Array) -> Array:
    """Wild values pulled in. One would set its column's scale, and flatten all the others."""
    seen = np.count_nonzero(~np.isnan(values), axis=0)
    trimmed = np.minimum(np.ceil(_WILD_SHARE * seen).astype(np.intp), seen // 8)
    ends = np.stack([trimmed, np.maximum(seen - 1 - trimmed, 0)])
    low, high = np.take_along_axis(np.sort(values, axis=0), ends, axis=0)
    # A column that is nearly always one value has only its rare ones to go by.
    reach = np.where(high > low, high - low, np.inf)
    clipped: Array = values.clip(low - reach, high + reach)
    return clipped


def _on_shared_scale(
    values: Array, low: Array, span: Array, is_number: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Columns that share one scale, as pixels do: a rare pixel's own would blow it up."""
    varying = is_number & (span > 0)
    if varying.sum() < _SMALLEST_GROUP:
        return np.zeros_like(is_number)
    typical = np.median(span[varying])
    similar = is_number & (span >= typical / 2) & (span <= typical * 2)
    if similar.sum() <= varying.sum() / 2:
        return np.zeros_like(is_number)
    at_the_floor = (values == np.median(low[similar])).mean(axis=0) > 0.9
    group: NDArray[np.bool_] = similar | (is_number & at_the_floor & (span < typical))
    return group


def _hashed_uniform(hashes: NDArray[np.uint64], seed: int, count: int) -> Array:
    """`count` numbers for each hash, which depend on nothing but that hash and the seed."""
    steps = np.arange(count, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return mix((hashes ^ np.uint64(stable_hash(seed)))[:, None] + steps)


def _draws(seed: int, purpose: str, count: int) -> Array:
    row: Array = _hashed_uniform(np.array([stable_hash(purpose)], np.uint64), seed, count)[0]
    return row


def _sampled_units(scaled: Array, targets: Array, weights: Array, seed: int) -> tuple[Array, Array]:
    """Point most units from one row to another, with the kink halfway; leave the rest random.

    Pairs are drawn in proportion to how steeply the target changes between them, after
    Bolager et al., "Sampling weights of deep neural networks", 2023.
    """
    rows, units = len(scaled), weights.shape[1]
    anchors = scaled[(_draws(seed, "anchor", units) * rows).astype(np.intp)]
    first, second = (
        (_draws(seed, end, _CANDIDATES_PER_UNIT * units) * rows).astype(np.intp)
        for end in ("first", "second")
    )
    squared_distance = np.empty(len(first))
    for start in range(0, len(first), _PAIRS_AT_A_TIME):
        pairs = slice(start, start + _PAIRS_AT_A_TIME)
        gaps = scaled[first[pairs]] - scaled[second[pairs]]
        squared_distance[pairs] = np.einsum("ij,ij->i", gaps, gaps)
    distinct = squared_distance > 1e-9
    rise = np.linalg.norm(targets[first] - targets[second], axis=1)
    steepness = np.cumsum(distinct * rise / np.sqrt(np.where(distinct, squared_distance, 1)))
    if steepness[-1] > 0:
        count = int(_SAMPLED_SHARE * units)
        chosen = np.searchsorted(steepness, _draws(seed, "pair", count) * steepness[-1])
        one, other = scaled[first[chosen]], scaled[second[chosen]]
        weights[:, :count], anchors[:count] = (one - other).T, (one + other) / 2
    spread = matmul(scaled, weights).std(axis=0)
    weights /= np.where(spread > 0, spread, 1)
    return weights, -(anchors * weights.T).sum(axis=1)


def _in_whole_numbers(layer: RandomLayer, values: NDArray[Any]) -> RandomLayer:
    """Nearly the same layer, with sums of products that stay under float32's 2²⁴."""
    if values.dtype == np.uint8 or (values == np.rint(values).clip(0, 255)).all():
        centre, gain = np.zeros_like(layer.centre), np.ones_like(layer.gain)
    else:
        centre, gain = layer.centre, layer.gain * (GRID_LIMIT / layer.limit)
    weights = layer.weights * (layer.gain / gain)[:, None]
    # Rounding adds at most a half to each weight, and at most doubles it.
    budget = max(2**24 // GRID_LIMIT - len(weights) / 2, 2**23 // GRID_LIMIT)
    step = np.ldexp(1.0, np.frexp(np.abs(weights).sum(axis=0) / budget)[1])
    weights = np.rint(weights / step) * step
    shift = matmul(((centre - layer.centre) * gain)[None], weights)[0]
    return replace(
        layer,
        centre=centre,
        gain=gain,
        limit=float(GRID_LIMIT),
        weights=weights.astype(np.float32),
        bias=(layer.bias + shift).astype(np.float32),
    )
