"""Training a network of two hidden layers by AdamW, in float32."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from enum import Enum
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import DivergenceError
from online_sqn.features.layers.base import Activation
from online_sqn.features.layers.forward import dense_layers, forward
from online_sqn.features.losses.base import Loss
from online_sqn.solvers.blas import matmul

Floats: TypeAlias = NDArray[np.float32]
OnProgress: TypeAlias = Callable[[float], None]
"""Called with the share of the work that is done. It may raise, to interrupt."""

MOST_STEPS = 1500
_BATCH_ROWS = 256
_WARM_UP_SHARE = 0.03
_BETAS = 0.9, 0.99
_FULL_RATE_FEATURES = 128
"""A first layer with more features learns more slowly, since each step adds up over them."""
_VALIDATIONS = 12
_PATIENCE = 2
_MASK_OFFSETS = 1024


class _Recipe(NamedTuple):
    epochs: int
    fewest_steps: int
    learning_rate: float
    weight_decay: float
    dropout: float


class Pace(_Recipe, Enum):
    """How hard to train."""

    NEW = 40, 100, 8e-3, 0.15, 0.15
    REFINING = 3, 200, 2e-3, 0.03, 0.0
    """Short and gentle, to keep what the network knows."""
    RELEARNING = 10, 600, 8e-3, 0.15, 0.05
    """For a network that knows another function than the one that it is to learn."""


class TrainingRows(NamedTuple):
    features: Floats
    targets: Floats
    """One standardised column, or one column for each class."""
    weights: Floats
    """With a mean of 1."""

    def take(self, rows: NDArray[np.intp]) -> TrainingRows:
        return TrainingRows(self.features[rows], self.targets[rows], self.weights[rows])


class Network:
    """A network while it is trained.

    All its weights are views of one vector, so that a step of AdamW takes few NumPy calls.
    """

    def __init__(
        self,
        sizes: tuple[int, ...],
        activation: Activation,
        loss: Loss,
        seed: int,
        lasso: float = 0.0,
    ) -> None:
        """`lasso` is the strength of a group lasso that turns useless features off."""
        self._lasso = lasso
        self._loss = loss
        self._pace = Pace.NEW
        self._random = np.random.default_rng(seed)
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        self._parameters = np.zeros(sum(rows * columns for rows, columns in self._shapes), "f4")
        self.layers = self._views(self._parameters)
        """Each layer's weights, with its bias as the last row."""
        self._dense = dense_layers(self.layers, activation)
        for layer in self._dense:
            drawn = self._random.uniform(-1, 1, layer.weights.shape)
            layer.weights[:] = drawn / np.sqrt(len(layer.weights))

    def start_from(self, layers: list[Floats], pace: Pace) -> None:
        self._pace = pace
        for own, given in zip(self.layers, layers, strict=True):
            own[:] = given

    def hidden_units(self, features: Floats) -> Floats:
        """Those of the second layer."""
        return forward(self._dense, features, _activate)[-2]

    def mean_loss(self, rows: TrainingRows) -> float:
        outputs = forward(self._dense, rows.features, _activate)[-1]
        return self._loss.network_loss(outputs.astype(np.float64), rows.targets, rows.weights)

    def train(
        self,
        rows: TrainingRows,
        validation: TrainingRows,
        on_progress: OnProgress,
        to_beat: float = np.inf,
    ) -> None:
        """Train, and keep the parameters that did best on the validation rows.

        It stops early if their loss is no longer falling, and has not come below `to_beat`.
        """
        steps = self._pace.epochs * len(rows.features) // _BATCH_ROWS
        steps = min(max(steps, self._pace.fewest_steps), MOST_STEPS)
        validate_every = max(steps // _VALIDATIONS, 1)
        best = None
        least_loss = np.inf
        setbacks = 0
        with np.errstate(all="ignore"):
            for step in self._steps(rows, steps):
                if (steps - step) % validate_every == 0:
                    loss = self.mean_loss(validation)
                    if loss < least_loss:
                        best = self._parameters.copy()
                        least_loss = loss
                        setbacks = 0
                    else:
                        setbacks += 1
                on_progress(step / steps)
                if setbacks >= _PATIENCE and least_loss > to_beat:
                    break
        if best is None or not np.isfinite(best).all():
            raise DivergenceError("Training the hidden layer diverged.")
        self._parameters[:] = best

    def _steps(self, rows: TrainingRows, steps: int) -> Iterator[int]:
        """Take steps of AdamW, and yield the number of each once it is taken."""
        gradient = np.zeros_like(self._parameters)
        mean = np.zeros_like(gradient)
        square = np.zeros_like(gradient)
        by_layer = self._views(gradient)
        first_layer_rate = min(_FULL_RATE_FEATURES / len(self._dense[0].weights), 1) ** 0.5
        for step, (batch, masks) in enumerate(self._batches(len(rows.features), steps), 1):
            self._backward(rows.take(batch), masks, by_layer)
            _adam_direction(gradient, mean, square, step)
            if first_layer_rate < 1:
                by_layer[0] *= first_layer_rate
            rate = self._pace.learning_rate * _rate_share(step, steps)
            gradient *= rate * (1 - _BETAS[1] ** step) ** 0.5 / (1 - _BETAS[0] ** step)
            self._parameters *= 1 - rate * self._pace.weight_decay
            self._parameters -= gradient
            if self._lasso:
                _shrink_rows(self._dense[0].weights, rate * first_layer_rate * self._lasso)
            yield step

    def _batches(self, count: int, steps: int) -> Iterator[tuple[NDArray[np.intp], list[Floats]]]:
        """For each step, its rows and the dropout mask of each hidden layer."""
        epochs = steps * _BATCH_ROWS // count + 1
        order = np.concatenate([self._random.permutation(count) for _ in range(epochs)])
        # Drawing a mask costs as much as a step, so each step takes a window of these.
        pools = [self._dropout_masks(len(layer.bias)) for layer in self._dense[:-1]]
        offsets = self._random.integers(_MASK_OFFSETS, size=(steps, len(pools))).tolist()
        for step, starts in enumerate(offsets):
            masks = [pool[at : at + _BATCH_ROWS] for pool, at in zip(pools, starts, strict=True)]
            yield order[step * _BATCH_ROWS : (step + 1) * _BATCH_ROWS], masks

    def _backward(self, rows: TrainingRows, masks: list[Floats], gradients: list[Floats]) -> None:
        """Write the gradient of the rows' mean loss into `gradients`, one for each layer."""
        *values, outputs = forward(self._dense, rows.features, _activate, masks)
        errors = self._loss.network_gradient(outputs, rows.targets)
        errors *= rows.weights[:, None] / np.float32(len(errors))
        ones = np.ones((1, len(errors)), np.float32)
        for at in reversed(range(len(self._dense))):
            gradients[at][:-1] = matmul(values[at].T, errors)
            gradients[at][-1:] = matmul(ones, errors)
            if at:
                errors = matmul(errors, self._dense[at].weights.T)
                errors *= self._slope(values[at], self._dense[at - 1].activation)
                errors *= masks[at - 1]

    def _dropout_masks(self, units: int) -> Floats:
        dropout = self._dropout(units)
        kept = self._random.random((_MASK_OFFSETS + _BATCH_ROWS, units), np.float32) >= dropout
        return np.where(kept, 1 / (1 - dropout), 0).astype(np.float32)

    def _dropout(self, units: int) -> float:
        """The share of units to drop. It is less for a narrow layer, which has none to spare."""
        return self._pace.dropout * min(units / 128, 1)

    def _slope(self, masked: Floats, activation: Activation | None) -> NDArray[Any]:
        """The activation's derivative at the units that dropout kept, from their scaled values."""
        if activation == "relu":
            return masked > 0
        units = masked * np.float32(1 - self._dropout(masked.shape[1]))
        return 1 - units * units if activation == "tanh" else units * (1 - units)

    def _views(self, vector: Floats) -> list[Floats]:
        """The vector as one matrix for each layer."""
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        parts = np.split(vector, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def _rate_share(step: int, steps: int) -> float:
    """The learning rate over its peak. It rises quickly, and then falls in a line to 0."""
    rising = step / (_WARM_UP_SHARE * steps)
    falling = 1 - (step - 1) / steps
    return min(rising, falling)


def _shrink_rows(weights: Floats, amount: float) -> None:
    """Take that much off each row's root mean square. A little always stays, to grow from."""
    sizes = np.sqrt(np.einsum("ij,ij->i", weights, weights) / weights.shape[1]) + 1e-12
    weights *= np.maximum(1 - amount / sizes, 1e-3)[:, None]


def _adam_direction(gradient: Floats, mean: Floats, square: Floats, step: int) -> None:
    """Update Adam's two moments, and overwrite the gradient with mean / √square."""
    mean *= _BETAS[0]
    mean += (1 - _BETAS[0]) * gradient
    gradient *= gradient
    gradient *= 1 - _BETAS[1]
    square *= _BETAS[1]
    square += gradient
    if step % 64 == 1:
        # The moments of a dead unit would decay to subnormal numbers.
        mean[abs(mean) < 1e-20] = 0
        square += 1e-24
    np.sqrt(square, out=gradient)
    gradient += 1e-8
    np.divide(mean, gradient, out=gradient)


def _activate(units: Floats, activation: Activation, zeros: Floats) -> Floats:
    """Like `activated`, but it stays in float32, which is faster and enough for training."""
    if activation == "relu":
        return np.maximum(units, zeros, out=units)
    if activation == "tanh":
        return np.tanh(units)
    sigmoid: Floats = 0.5 + 0.5 * np.tanh(0.5 * units)
    return sigmoid
