"""From encoded rows to a learned layer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import stable_hash
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.network import Floats, Network, OnProgress, TrainingRows
from online_sqn.features.layers.network_inputs import NetworkInputs
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.losses.choice import loss_for
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.solvers.blas import Array

_STATISTICS_ROWS = 8 * WARM_UP_ROWS
_FIRST_LAYER_UNITS = 128
_FIRST_LAYER_UNITS_FOR_IMAGES = 512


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
    stride = max(-(-len(fitted) // _STATISTICS_ROWS), 1)
    sample = fitted[::stride]
    chosen = NetworkInputs.chosen(inputs, encoded[sample], excluded)
    if chosen is None or not len(validated) or not np.ptp(targets[fitted], axis=0).any():
        return None
    features = chosen.features(encoded)
    means = features[sample].mean(axis=0)
    features -= means

    target_scale = 1.0
    if not classes:
        targets = _without_trends(targets, encoded[:, excluded & inputs.is_number])
        target_scale = float(targets[fitted].std()) or 1.0
        targets = (targets - targets[fitted].mean()) / target_scale

    def rows(indices: NDArray[np.intp]) -> TrainingRows:
        relative = weights[indices] / (weights[indices].mean() or 1)
        return TrainingRows(features[indices], targets[indices].astype("f4"), relative.astype("f4"))

    first_units = _FIRST_LAYER_UNITS_FOR_IMAGES if chosen.has_image else _FIRST_LAYER_UNITS
    sizes = (len(chosen.sources), first_units, settings.hidden, targets.shape[1])
    network = Network(sizes, settings.activation, loss_for(settings), stable_hash(settings.seed))
    network.train(rows(fitted), rows(validated), on_progress, to_beat / target_scale**2)

    optimism = 0.0
    if not classes:
        optimism = max(network.mean_loss(rows(validated)) - network.mean_loss(rows(sample)), 0)
    first, second, head = _frozen(network, features[sample], means, settings)
    layer = LearnedLayer(
        activation=settings.activation,
        first_direct=chosen.first_direct,
        centre=chosen.centre,
        scales=chosen.scales,
        sources=chosen.sources,
        pieces=chosen.pieces,
        first=first,
        second=second,
        head=head,
        classes=classes,
        optimism=optimism * target_scale**2,
    )
    return inputs.led_by(chosen.order), layer


def _without_trends(targets: Array, excluded: NDArray[Any]) -> Array:
    """The targets less their linear fit on the inputs that the network does not read.

    The direct links will explain that part, which to the network would be noise.
    """
    if not excluded.size:
        return targets
    centre, deviation = column_statistics(excluded.astype(np.float64))
    columns = np.nan_to_num((excluded - centre) / np.where(deviation > 0, deviation, 1))
    slopes = np.linalg.lstsq(columns, targets - targets.mean())[0]
    residuals: Array = targets - columns @ slopes
    return residuals


def _frozen(network: Network, features: Floats, means: Floats, settings: Settings) -> list[Floats]:
    """The network's layers, for features that are not centred, and with units of unit variance."""
    spread = network.hidden_units(features).std(axis=0).mean()
    first, second, head = (layer.copy() for layer in network.layers)
    first[-1] -= means @ first[:-1]
    if settings.activation == "relu" and spread > 0:
        second /= spread
        head[:-1] *= spread
    return [first, second, head]
