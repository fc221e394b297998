"""From encoded rows to a learned layer: choosing the network's features, and training it."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import stable_hash
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.learned_layer import LearnedLayer, expand
from online_sqn.features.layers.network import Floats, Network, OnProgress, TrainingRows
from online_sqn.features.layers.sampling import WIDE_GROUP, Scales, column_statistics, scales_of
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.solvers.blas import Array

_CLIP = 6.0
_PIECES = 8
"""Piecewise-linear features for each number, after Gorishniy et al., "On Embeddings for Numerical
Features in Tabular Deep Learning", 2022. They let a small network draw a sharp threshold."""
_MOST_PIECES = 512
_FEW_VALUES = 32
_SMALLEST_IMAGE = 128
"""This many columns on a shared scale keep it, and get no pieces and a wider first layer."""
_FEWEST_OCCURRENCES = 4
_STATISTICS_ROWS = 8 * WARM_UP_ROWS
_BLOCK_ROWS = 2048


def train_layer(
    inputs: Inputs,
    encoded: NDArray[Any],
    targets: Array,
    weights: Array,
    *,
    held_out: NDArray[np.bool_],
    validated: NDArray[np.intp],
    excluded: NDArray[np.bool_],
    classes: tuple[Any, ...],
    settings: Settings,
    on_progress: OnProgress,
    to_beat: float = np.inf,
) -> tuple[Inputs, LearnedLayer] | None:
    """A layer, and the inputs with its own first. None if the rows have nothing to teach.

    It does not train on the `held_out` rows, of which the `validated` ones decide when to stop.
    The `excluded` inputs stay out of the layer. `to_beat` is a log loss or a squared error.
    """
    fitted = np.flatnonzero(~held_out)
    # By hash, since training would magnify the rounding of another order of columns.
    by_hash = np.argsort(inputs.hashes)
    some = fitted[:: -(-len(fitted) // _STATISTICS_ROWS) or 1]
    sample = np.ascontiguousarray(encoded[some].take(by_hash, axis=1), np.float64)
    is_number = inputs.is_number[by_hash]
    scales = scales_of(sample, is_number)
    image = scales.group if scales.group.sum() >= _SMALLEST_IMAGE else np.zeros_like(is_number)
    is_common = is_number | (np.count_nonzero(sample, axis=0) >= _FEWEST_OCCURRENCES)
    used = (scales.varies & is_common | image) & ~excluded[by_hash]
    if not (used.any() and len(validated) and np.ptp(targets[fitted], axis=0).any()):
        return None

    # Direct links for an image would cost more than the layer itself, so it gets none.
    indirect = image & used & (image.sum() > WIDE_GROUP)
    own = np.concatenate([np.flatnonzero(indirect), np.flatnonzero(used & ~indirect)])
    sources, pieces = _features(sample, own, is_number, image, scales)
    centre, order = scales.centre[own], by_hash[own]
    features = np.empty((len(encoded), len(sources)), np.float32)
    for start in range(0, len(encoded), _BLOCK_ROWS):
        block = encoded[start : start + _BLOCK_ROWS].take(order, axis=1)
        features[start : start + _BLOCK_ROWS] = expand(block, centre, sources, pieces)
    means = features[some].mean(axis=0)
    features -= means

    target_scale = 1.0
    if not classes:
        targets = _without_trends(targets, encoded[:, excluded & inputs.is_number])
        target_scale = float(targets[fitted].std()) or 1.0
        targets = (targets - targets[fitted].mean()) / target_scale

    def rows(indices: NDArray[np.intp]) -> TrainingRows:
        relative = weights[indices] / (weights[indices].mean() or 1)
        return TrainingRows(features[indices], targets[indices].astype("f4"), relative.astype("f4"))

    sizes = len(sources), 512 if image.any() else 128, settings.hidden, targets.shape[1]
    network = Network(sizes, settings.activation, stable_hash(settings.seed))
    network.train(rows(fitted), rows(validated), on_progress, to_beat / target_scale**2)
    optimism = 0.0 if classes else network.loss(rows(validated)) - network.loss(rows(some))
    first, second, head = _frozen(network, features[some], means, settings)
    layer = LearnedLayer(
        activation=settings.activation,
        first_direct=int(indirect.sum()),
        centre=centre,
        scales=scales.deviation[own],
        sources=sources,
        pieces=pieces,
        first=first,
        second=second,
        head=head,
        classes=classes,
        optimism=max(optimism, 0) * target_scale**2,
    )
    return inputs.led_by(order), layer


def _features(
    sample: Array,
    own: NDArray[np.intp],
    is_number: NDArray[np.bool_],
    image: NDArray[np.bool_],
    scales: Scales,
) -> tuple[NDArray[np.int64], Array]:
    """`LearnedLayer.sources` and `.pieces`, for those columns of the sample."""
    shared = np.sqrt(np.square(scales.deviation[image]).sum() / max(image.sum(), 1))
    numbers = [at for at in own if is_number[at] and not image[at]]
    values = {
        at: np.unique(sample[~np.isnan(sample[:, at]), at], return_counts=True) for at in numbers
    }
    continuous = sum(len(distinct) > 2 for distinct, _ in values.values())
    count = min(_PIECES, _MOST_PIECES // max(continuous, 1))
    # An hour or a day of the month gets a piece for each step, where there is room.
    steps = sum(len(d) if len(d) <= _FEW_VALUES else count for d, _ in values.values())
    few = _FEW_VALUES if steps <= _MOST_PIECES else max(count + 1, 2)
    features = []
    for source, at in enumerate(own):
        if image[at]:
            features.append((source, scales.centre[at], 1 / shared, -_CLIP, _CLIP))
        elif not is_number[at]:
            features.append((source, 0.0, 1.0, 0.0, 1.0))
        else:
            if len(values[at][0]) > 2:
                features.append(
                    (source, scales.centre[at], 1 / scales.deviation[at], -_CLIP, _CLIP)
                )
            edges = values[at][0] if len(values[at][0]) <= few else _edges(*values[at], count)
            features += [
                (source, a, 1 / (b - a), 0.0, 1.0) for a, b in pairwise(edges) if b - a > 1e-150
            ]
    table = np.array(features)
    return table[:, 0].astype(np.int64), np.ascontiguousarray(table[:, 1:].T)


def _edges(distinct: Array, counts: NDArray[np.intp], pieces: int) -> Array:
    """Quantiles in which no value counts for more than a piece, as the 0 of an income would."""
    if pieces < 2:
        return distinct[:0]
    shares = np.cumsum(np.minimum(counts, counts.sum() / pieces))
    indices = np.searchsorted(shares, np.linspace(shares[0], shares[-1], pieces + 1))
    return np.unique(distinct[indices.clip(max=len(distinct) - 1)])


def _without_trends(targets: Array, excluded: NDArray[Any]) -> Array:
    """The direct links will explain that part, which to the network would be noise."""
    if not excluded.size:
        return targets
    centre, deviation = column_statistics(excluded.astype(np.float64))
    columns = np.nan_to_num((excluded - centre) / np.where(deviation > 0, deviation, 1))
    residuals: Array = targets - columns @ np.linalg.lstsq(columns, targets - targets.mean())[0]
    return residuals


def _frozen(network: Network, features: Floats, means: Floats, settings: Settings) -> list[Floats]:
    """The layers, for features that are not centred, and with units of about unit variance."""
    spread = network.forward(features)[2].std(axis=0).mean()
    first, second, head = (layer.copy() for layer in network.layers)
    first[-1] -= means @ first[:-1]
    if settings.activation == "relu" and spread > 0:
        second /= spread
        head[:-1] *= spread
    return [first, second, head]
