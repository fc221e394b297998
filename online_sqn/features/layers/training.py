"""From encoded rows to a learned layer, anew or from an earlier one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import stable_hash
from online_sqn.features.history import values
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.layers.learned_layer import LearnedLayer, expand
from online_sqn.features.layers.network import Floats, Network, OnProgress, Pace, TrainingRows
from online_sqn.features.layers.network_inputs import NetworkInputs
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.layers.sharing import with_steady_columns_shared
from online_sqn.features.losses.base import Loss
from online_sqn.features.settings import WARM_UP_ROWS, Settings
from online_sqn.solvers.blas import Array, matmul, solve_positive
from online_sqn.solvers.ridge.poisson import fit_poisson
from online_sqn.solvers.ridge.solution import Penalty

_STATISTICS_ROWS = 8 * WARM_UP_ROWS
_FIRST_LAYER_UNITS = 128
_FIRST_LAYER_UNITS_FOR_IMAGES = 512
_IMITATION_PENALTY = 1e-4
_LASSO_WITH_HISTORY = 0.05
"""History gives many inputs, of which few matter on any one stream."""
_COLLINEAR = 1e-3


class Lessons(NamedTuple):
    """Rows for a network, and which of them it is fitted to and validated on."""

    encoded: NDArray[Any]
    targets: Array
    weights: Array
    fitted: NDArray[np.intp]
    validated: NDArray[np.intp]
    """These decide when training stops."""
    classes: tuple[Any, ...]
    loss: Loss


class Start(NamedTuple):
    """An earlier layer to go on from."""

    layer: LearnedLayer
    order: NDArray[np.intp]
    """Where each input that it reads is among the present ones."""
    pace: Pace

    @classmethod
    def of(cls, layer: LearnedLayer, own: Inputs, present: Inputs, pace: Pace) -> Start:
        read = own.items[: len(layer.centre)]
        return cls(layer, np.array([present.find(item) for item in read], np.intp), pace)


def train_layer(
    inputs: Inputs,
    lessons: Lessons,
    excluded: NDArray[np.bool_],
    settings: Settings,
    on_progress: OnProgress,
    *,
    to_beat: float = np.inf,
    start: Start | None = None,
    salt: int | None = None,
    is_renewed: bool = False,
) -> tuple[Inputs, LearnedLayer] | None:
    """A layer, and the inputs with its own first. None if the rows have nothing to teach.

    The `excluded` inputs stay out of the layer. `to_beat` is a log loss or a squared error. A
    `salt` gives other random draws than the seed alone does. A layer that `is_renewed` is made
    for speed: it works in float32, and may leave many-valued columns to the sparse block.
    """
    if is_renewed:
        inputs = with_steady_columns_shared(inputs, lessons.encoded, lessons.targets)
    encoded, targets, weights, fitted, validated, classes, loss = lessons
    stride = max(-(-len(fitted) // _STATISTICS_ROWS), 1)
    sample = fitted[::stride]
    is_history, is_smooth = _history_inputs(inputs, settings)
    # Under a log link a mean acts through its logarithm, which takes pieces to draw.
    is_smooth &= not loss.needs_offset
    chosen = NetworkInputs.chosen(inputs, encoded[sample], excluded, is_smooth)
    if chosen is None or not len(validated) or not np.ptp(targets[fitted], axis=0).any():
        return None
    features = chosen.features(encoded)
    means = features[sample].mean(axis=0)
    features -= means

    target_scale = 1.0
    if loss.needs_offset:
        trends = encoded[:, excluded & inputs.is_number]
        targets, weights = _over_log_linear_fit(targets, weights, trends, sample)
    elif not classes:
        # History explains most of a target in a straight line, and the network is for the rest.
        linear = encoded[:, (excluded & inputs.is_number) | is_history]
        fitted_on = slice(None) if start is None else fitted
        cutoff = _COLLINEAR if settings.history_by else None
        targets = _less_linear_fit(targets, linear, fitted_on, cutoff)
        target_scale = float(targets[fitted].std()) or 1.0
        targets = (targets - targets[fitted].mean()) / target_scale

    def rows(indices: NDArray[np.intp]) -> TrainingRows:
        relative = weights[indices] / (weights[indices].mean() or 1)
        return TrainingRows(features[indices], targets[indices].astype("f4"), relative.astype("f4"))

    first_units = _FIRST_LAYER_UNITS_FOR_IMAGES if chosen.has_image else _FIRST_LAYER_UNITS
    if start is not None:
        first_units = start.layer.first.shape[1]
    sizes = (len(chosen.sources), first_units, settings.hidden, targets.shape[1])
    seed = stable_hash(settings.seed) if salt is None else stable_hash(settings.seed, salt)
    lasso = _LASSO_WITH_HISTORY if settings.history_by else 0.0
    network = Network(sizes, settings.activation, loss, seed, lasso)
    if start is not None:
        first = _imitating_first_layer(start, encoded[sample], features[sample])
        head = _head_for(start.layer, classes, inputs)
        network.start_from([first, start.layer.second, head], start.pace)
    network.train(rows(fitted), rows(validated), on_progress, to_beat / target_scale**2)

    optimism = 0.0
    if not (classes or loss.needs_offset):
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
        in_float32=is_renewed,
    )
    return inputs.led_by(chosen.order), layer


def _imitating_first_layer(start: Start, encoded: NDArray[Any], features: Floats) -> Floats:
    """The first layer that comes closest, on new centred features, to what the old one gave.

    The features are chosen anew each time, since inputs come, go and move their range.
    """
    layer = start.layer
    old = expand(encoded.take(start.order, axis=1), layer.centre, layer.sources, layer.pieces)
    wanted = matmul(old, layer.first[:-1].astype(np.float64)) + layer.first[-1]
    bias = wanted.mean(axis=0)
    new = features.astype(np.float64)
    system = matmul(new.T, new) + _IMITATION_PENALTY * len(new) * np.eye(new.shape[1])
    weights = solve_positive(system, matmul(new.T, wanted - bias))
    return np.vstack([weights, bias]).astype(np.float32)


def _head_for(layer: LearnedLayer, classes: tuple[Any, ...], inputs: Inputs) -> Floats:
    """The layer's head, with a column for each of these classes. A new class starts as unlikely."""
    if not classes:
        return layer.head
    head = np.zeros((len(layer.head), len(classes)), np.float32)
    head[-1] = layer.head[-1].min()
    known = {inputs.folded(label): at for at, label in enumerate(layer.classes)}
    for at, label in enumerate(classes):
        if inputs.folded(label) in known:
            head[:, at] = layer.head[:, known[inputs.folded(label)]]
    return head


def _history_inputs(
    inputs: Inputs, settings: Settings
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which inputs come from the history by key, and which of those are smooth."""
    names = [item.column for item in inputs.items]
    is_history = np.array([name.startswith(values.PREFIX) for name in names], bool)
    is_history &= bool(settings.history_by)
    return is_history, is_history & np.array(list(map(values.is_smooth, names)), bool)


def _less_linear_fit(
    targets: Array, inputs: NDArray[Any], fitted: NDArray[np.intp] | slice, cutoff: float | None
) -> Array:
    """The targets less their linear fit on these inputs.

    The direct links will explain that part, which to the network would be noise.
    """
    if not inputs.size:
        return targets
    centre, deviation = column_statistics(inputs[fitted].astype(np.float64))
    columns = np.nan_to_num((inputs - centre) / np.where(deviation > 0, deviation, 1))
    slopes = np.linalg.lstsq(columns[fitted], targets[fitted] - targets[fitted].mean(), cutoff)[0]
    residuals: Array = targets - columns @ slopes
    return residuals


def _over_log_linear_fit(
    targets: Array, weights: Array, inputs: NDArray[Any], fitted: NDArray[np.intp]
) -> tuple[Array, Array]:
    """The same for a log link: the targets' ratios to their Poisson fit, and their new weights."""
    sizes = np.abs(targets)
    centre, _ = column_statistics(inputs[fitted].astype(np.float64))
    columns = np.nan_to_num(inputs - centre)
    penalty = Penalty(None, np.ones(len(centre), bool))
    fit = fit_poisson(columns[fitted], sizes[fitted, 0], weights[fitted], penalty)
    means = np.exp(fit.log_means(columns))
    return sizes / means[:, None], weights * means


def _frozen(network: Network, features: Floats, means: Floats, settings: Settings) -> list[Floats]:
    """The network's layers, for features that are not centred, and with units of unit variance."""
    spread = network.hidden_units(features).std(axis=0).mean()
    first, second, head = (layer.copy() for layer in network.layers)
    first[-1] -= means @ first[:-1]
    if settings.activation == "relu" and spread > 0:
        second /= spread
        head[:-1] *= spread
    return [first, second, head]
