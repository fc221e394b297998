"""Training a network of two hidden layers by AdamW, in float32."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import DivergenceError
from online_sqn.features.layers.base import Activation
from online_sqn.solvers.blas import matmul

Floats: TypeAlias = NDArray[np.float32]
OnProgress: TypeAlias = Callable[[float], None]
"""Hears the share of the work that is done. It may raise, to interrupt."""

MOST_STEPS = 1500
_FEWEST_STEPS = 100
_EPOCHS = 40
_BATCH_ROWS = 256
_LEARNING_RATE = 8e-3
_WARM_UP_SHARE = 0.03
_WEIGHT_DECAY = 0.15
_DROPOUT = 0.15
_BETAS = 0.9, 0.99
_FULL_RATE_FEATURES = 128
"""A first layer with more features learns more slowly, since each step adds up over them."""
_VALIDATIONS = 12
_PATIENCE = 2
_MASK_OFFSETS = 1024


class TrainingRows(NamedTuple):
    features: Floats
    targets: Floats
    """One standardised column, or one column for each class."""
    weights: Floats
    """With a mean of 1."""


class Network:
    """Each layer's weights and bias are views of one vector, so a step takes few NumPy calls."""

    def __init__(self, sizes: tuple[int, ...], activation: Activation, seed: int) -> None:
        self._random, self._activations = np.random.default_rng(seed), ("relu", activation)
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        self._parameters = np.zeros(sum(rows * columns for rows, columns in self._shapes), "f4")
        self.layers = self._views(self._parameters)
        """With the bias as the last row."""
        for layer in self.layers:
            layer[:-1] = self._random.uniform(-1, 1, layer[:-1].shape) / np.sqrt(len(layer) - 1)

    def forward(self, features: Floats, masks: list[Floats] | None = None) -> list[Floats]:
        """The features, each hidden layer's units, and the outputs."""
        values = [features]
        for at, layer in enumerate(self.layers):
            units = matmul(values[-1], layer[:-1])
            units += layer[-1]
            if at < len(self._activations):
                units = _activate(units, self._activations[at])
                if masks:
                    units *= masks[at]
            values.append(units)
        return values

    def loss(self, rows: TrainingRows) -> float:
        """The squared error, or the log loss at the best of a few temperatures."""
        outputs = self.forward(rows.features)[-1].astype(np.float64)
        if outputs.shape[1] == 1:
            return float(np.mean(rows.weights * np.square(outputs - rows.targets)[:, 0]))
        # Calibration will undo overconfidence, so that is no reason to stop early.
        outputs -= outputs.max(axis=1, keepdims=True)
        true = (outputs * rows.targets).sum(axis=1)
        losses = (np.log(np.exp(t * outputs).sum(axis=1)) - t * true for t in (0.6, 0.8, 1.0))
        return min(float(np.mean(rows.weights * loss)) for loss in losses)

    def train(
        self,
        rows: TrainingRows,
        validation: TrainingRows,
        on_progress: OnProgress,
        to_beat: float = np.inf,
    ) -> None:
        """Ends with the parameters that did best on the validation rows.

        It stops early if their loss is no longer falling, and has not come below `to_beat`.
        """
        count = len(rows.features)
        steps = min(max(_EPOCHS * count // _BATCH_ROWS, _FEWEST_STEPS), MOST_STEPS)
        epochs = range(steps * _BATCH_ROWS // count + 1)
        order = np.concatenate([self._random.permutation(count) for _ in epochs])
        # Drawing a mask costs as much as a step, so each step takes a window of these.
        pools = [self._dropout_masks(layer.shape[1]) for layer in self.layers[:-1]]
        offsets = self._random.integers(_MASK_OFFSETS, size=(steps, len(pools))).tolist()
        gradient, mean, square = (np.zeros_like(self._parameters) for _ in range(3))
        gradients, best, least, setbacks = self._views(gradient), None, np.inf, 0
        first_rate = min(_FULL_RATE_FEATURES / (len(self.layers[0]) - 1), 1) ** 0.5
        with np.errstate(all="ignore"):
            for step in range(1, steps + 1):
                batch = order[(step - 1) * _BATCH_ROWS : step * _BATCH_ROWS]
                masks = [
                    p[at : at + _BATCH_ROWS] for p, at in zip(pools, offsets[step - 1], strict=True)
                ]
                self._backward(TrainingRows(*(part[batch] for part in rows)), masks, gradients)
                _adam_direction(gradient, mean, square, step)
                if first_rate < 1:
                    gradients[0] *= first_rate
                rate = _LEARNING_RATE * min(step / (_WARM_UP_SHARE * steps), 1 - (step - 1) / steps)
                gradient *= rate * (1 - _BETAS[1] ** step) ** 0.5 / (1 - _BETAS[0] ** step)
                self._parameters *= 1 - rate * _WEIGHT_DECAY
                self._parameters -= gradient
                if (steps - step) % max(steps // _VALIDATIONS, 1) == 0:
                    setbacks += 1
                    if (loss := self.loss(validation)) < least:
                        best, least, setbacks = self._parameters.copy(), loss, 0
                on_progress(step / steps)
                if setbacks >= _PATIENCE and least > to_beat:
                    break
        if best is None or not np.isfinite(best).all():
            raise DivergenceError("Training the hidden layer diverged.")
        self._parameters[:] = best

    def _backward(self, rows: TrainingRows, masks: list[Floats], gradients: list[Floats]) -> None:
        *values, errors = self.forward(rows.features, masks)
        if errors.shape[1] > 1:
            # The floor keeps out subnormal numbers, on which processors are very slow.
            errors -= errors.max(axis=1, keepdims=True)
            np.exp(np.maximum(errors, -30), out=errors)
            np.divide(errors, errors.sum(axis=1, keepdims=True), out=errors)
        errors -= rows.targets
        errors *= rows.weights[:, None] / np.float32(len(errors))
        ones = np.ones((1, len(errors)), np.float32)
        for at in reversed(range(len(self.layers))):
            gradients[at][:-1] = matmul(values[at].T, errors)
            gradients[at][-1:] = matmul(ones, errors)
            if at:
                errors = matmul(errors, self.layers[at][:-1].T)
                errors *= _slope(values[at], self._activations[at - 1])
                errors *= masks[at - 1]

    def _dropout_masks(self, units: int) -> Floats:
        dropout = _dropout(units)
        kept = self._random.random((_MASK_OFFSETS + _BATCH_ROWS, units), np.float32) >= dropout
        return np.where(kept, 1 / (1 - dropout), 0).astype(np.float32)

    def _views(self, vector: Floats) -> list[Floats]:
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        parts = np.split(vector, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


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


def _dropout(units: int) -> float:
    """Less for a narrow layer, which has no units to spare."""
    return _DROPOUT * min(units / 128, 1)


def _activate(units: Floats, activation: str) -> Floats:
    if activation == "relu":
        return np.maximum(units, np.zeros(units.shape[1], np.float32), out=units)
    return np.tanh(units) if activation == "tanh" else 0.5 + 0.5 * np.tanh(0.5 * units)


def _slope(masked: Floats, activation: str) -> NDArray[Any]:
    """The activation's derivative at the units that dropout kept, from their scaled values."""
    if activation == "relu":
        return masked > 0
    units = masked * np.float32(1 - _dropout(masked.shape[1]))
    return 1 - units * units if activation == "tanh" else units * (1 - units)
