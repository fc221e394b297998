"""Choosing the inputs that a network reads, and the features that it makes of them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.learned_layer import expand_to_float32
from online_sqn.features.layers.network import Floats
from online_sqn.features.layers.sampling import WIDE_GROUP, Scales, scales_of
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
_BLOCK_ROWS = 2048


class _Feature(NamedTuple):
    """clip((input - offset) × gain, low, high), of the layer's input number `source`."""

    source: int
    offset: float
    gain: float
    low: float
    high: float


@dataclass(frozen=True)
class NetworkInputs:
    """How encoded rows become a network's features. The fields are those of `LearnedLayer`."""

    order: NDArray[np.intp]
    """Where each input that the network reads is among the model's."""
    first_direct: int
    centre: Array
    scales: Array
    sources: NDArray[np.int64]
    pieces: Array
    has_image: bool

    @classmethod
    def chosen(
        cls,
        inputs: Inputs,
        encoded: NDArray[Any],
        excluded: NDArray[np.bool_],
        smooth: NDArray[np.bool_],
    ) -> NetworkInputs | None:
        """Choose from a sample of rows. None if no input that is not `excluded` varies in it.

        The `smooth` numbers get no pieces.
        """
        # Sorted by hash, since training would magnify the rounding of another order of columns.
        by_hash = np.argsort(inputs.hashes)
        sample = np.ascontiguousarray(encoded.take(by_hash, axis=1), np.float64)
        is_number = inputs.is_number[by_hash]
        scales = scales_of(sample, is_number)
        image = scales.group if scales.group.sum() >= _SMALLEST_IMAGE else np.zeros_like(is_number)
        is_common = is_number | (np.count_nonzero(sample, axis=0) >= _FEWEST_OCCURRENCES)
        used = ((scales.varies & is_common) | image) & ~excluded[by_hash]
        if not used.any():
            return None
        # Direct links for an image would cost more than the layer itself, so it gets none.
        indirect = image & used & (image.sum() > WIDE_GROUP)
        # A copy's own term does what its link would.
        indirect |= used & inputs.is_copy[by_hash]
        own = np.concatenate([np.flatnonzero(indirect), np.flatnonzero(used & ~indirect)])
        table = np.array(_features(sample, own, is_number, smooth[by_hash], image, scales))
        return cls(
            order=by_hash[own],
            first_direct=int(indirect.sum()),
            centre=scales.centre[own],
            scales=scales.deviation[own],
            sources=table[:, 0].astype(np.int64),
            pieces=np.ascontiguousarray(table[:, 1:].T),
            has_image=bool(image.any()),
        )

    def features(self, encoded: NDArray[Any]) -> Floats:
        """Rows × the network's features."""
        features = np.empty((len(encoded), len(self.sources)), np.float32)
        for start in range(0, len(encoded), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            own = encoded[rows].take(self.order, axis=1)
            features[rows] = expand_to_float32(own, self.centre, self.sources, self.pieces)
        return features


def _features(
    sample: Array,
    own: NDArray[np.intp],
    is_number: NDArray[np.bool_],
    is_smooth: NDArray[np.bool_],
    image: NDArray[np.bool_],
    scales: Scales,
) -> list[_Feature]:
    """The features of the sample's `own` columns."""
    image_deviation = np.sqrt(np.square(scales.deviation[image]).sum() / max(image.sum(), 1))
    numbers = [at for at in own if is_number[at] and not (image[at] or is_smooth[at])]
    values = {at: _Values.of(sample[:, at]) for at in numbers}
    pieces, most_steps = _share_out_pieces([len(each.distinct) for each in values.values()])
    features = []
    for source, at in enumerate(own):
        if image[at]:
            features.append(_Feature(source, scales.centre[at], 1 / image_deviation, -_CLIP, _CLIP))
            continue
        if not is_number[at]:
            features.append(_Feature(source, 0.0, 1.0, 0.0, 1.0))
            continue
        if is_smooth[at] or len(values[at].distinct) > 2:
            gain = 1 / scales.deviation[at]
            features.append(_Feature(source, scales.centre[at], gain, -_CLIP, _CLIP))
        if is_smooth[at]:
            continue
        distinct = values[at].distinct
        edges = distinct if len(distinct) <= most_steps else values[at].quantiles(pieces)
        for low, high in pairwise(edges):
            if high - low > 1e-150:
                features.append(_Feature(source, low, 1 / (high - low), 0.0, 1.0))
    return features


def _share_out_pieces(distinct_counts: list[int]) -> tuple[int, int]:
    """The pieces that a number gets, and the most values for which it gets one for each step.

    The latter is for an hour or a day of the month, where there is room.
    """
    continuous = sum(count > 2 for count in distinct_counts)
    pieces = min(_PIECES, _MOST_PIECES // max(continuous, 1))
    wanted = sum(count if count <= _FEW_VALUES else pieces for count in distinct_counts)
    most_steps = _FEW_VALUES if wanted <= _MOST_PIECES else max(pieces + 1, 2)
    return pieces, most_steps


class _Values(NamedTuple):
    """The values of a numeric column that are not missing, in order, and how often each occurs."""

    distinct: Array
    counts: NDArray[np.intp]

    @classmethod
    def of(cls, column: Array) -> _Values:
        return cls(*np.unique(column[~np.isnan(column)], return_counts=True))

    def quantiles(self, pieces: int) -> Array:
        """The pieces' edges. No value counts for more than a piece, as the 0 of an income would."""
        if pieces < 2:
            return self.distinct[:0]
        shares = np.cumsum(np.minimum(self.counts, self.counts.sum() / pieces))
        indices = np.searchsorted(shares, np.linspace(shares[0], shares[-1], pieces + 1))
        return np.unique(self.distinct[indices.clip(max=len(self.distinct) - 1)])
