"""Ridge regression on a sparse block beside a dense one, by conjugate gradients.

The dense block is already factorised, so it is eliminated exactly. What is left is its Schur
complement, which is applied to vectors and never formed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.errors import PrecisionWarning
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.solution import Ridge
from online_sqn.solvers.ridge.sparse_moments import SparseMoments

_TOLERANCE = 1e-11
_ROUGH = 3e-3
_LEFT_OUT_TOLERANCE = 1e-6
_MOST_ITERATIONS = 5000
_ROUNDS = 8
_EXPONENTS = -4, 20
"""The range of the automatic penalty, in powers of two times a typical squared value."""
_LEAST_PENALTY = 1e-12
_PRIOR_NOISE = 0.01
_FOLDS = 5


class SparseRidge:
    """Adds the columns S, with a penalty `strength` × ‖w‖² of their own, to a solved `Ridge`."""

    def __init__(
        self, ridge: Ridge, block: SparseMoments, signs: Callable[[], Array], strength: float | None
    ) -> None:
        """Without a `strength`, the evidence chooses. `signs` gives a random ±1 for each column."""
        moments, n, upper = ridge.moments, ridge.width, block.upper()
        self._ridge, self._block, self._upper = ridge, block, upper
        self._squares = upper.diagonal()[:, None]
        self._shift = (moments.origin - block.origin) + moments.offset
        self._means = block.totals / moments.weight
        outputs = self._outputs = ridge.x.shape[1]
        self._free = max(outputs - 1, 1)
        self._right = self._cross_times(np.vstack([-ridge.x, np.eye(outputs)]))
        self._rows = _rows_behind(block, moments)
        dense_squares = ridge.mean_squared_error(ridge.x) * moments.weight
        self._residual_squares = max(dense_squares + block.surplus.squares, 0.0)
        self._make_signs = signs
        self.strength = self._choose() if strength is None else strength
        self._penalty = np.maximum(max(self.strength, 1e-300), _LEAST_PENALTY * self._squares)

        def schur(v: Array) -> Array:
            dense = np.pad(self._dense_response(v), [(0, outputs), (0, 0)])
            return self._centred(v, self._penalty) - self._cross_times(dense)

        self.weights = self._completed(
            conjugate_gradients(
                schur, self._right[:, : self._free], self._squares + self._penalty, _TOLERANCE
            )
        )
        self.x = ridge.x - self._dense_response(self.weights)
        self.mean_output: Array = self._means @ self.weights
        """What the sparse block adds to the outputs of the mean row."""
        self.at_origin = (
            moments.origin[n:]
            + (moments.offset[n:] - moments.offset[:n] @ self.x)
            - self.mean_output
        )

    @property
    def variances(self) -> Array:
        """Of each weight, over the noise, if columns never shared a row."""
        variances: Array = 1 / (self._squares + self._penalty)[:, 0]
        return variances

    def noise(self) -> float:
        moments = self._rows
        squares = self._squares_left(self.weights, self._penalty)
        used = self._degrees_of_freedom(
            self._solve_alone(self._signs[:, None], self._penalty), self._penalty
        )
        return squares / moments.weight * moments.count / max(moments.count - 1 - used, 1)

    def left_out(self, rows: Any, residuals: Array, weights: Array, folds: NDArray[Any]) -> Array:
        """How these learned rows' outputs change when a fifth of them is taken out at a time."""
        residuals = residuals[:, : self._free]
        outputs, transposed = residuals.shape[1], rows.T.tocsr()
        taken = np.repeat(
            (folds[:, None] % _FOLDS == np.arange(_FOLDS)) * weights[:, None], outputs, axis=1
        )

        def without(v: Array) -> Array:
            product: Array = self._raw(v, self._penalty) - transposed @ (taken * (rows @ v))
            return product

        right = -(transposed @ (taken * np.tile(residuals, _FOLDS)))
        moves = rows @ conjugate_gradients(
            without, right, self._squares + self._penalty, _LEFT_OUT_TOLERANCE
        )
        own: Array = moves.reshape(len(folds), _FOLDS, outputs)[
            np.arange(len(folds)), folds % _FOLDS
        ]
        return self._completed(own)

    def _choose(self) -> float:
        """MacKay's fixed point for the evidence, on what the dense block leaves unexplained.

        It is rounded to a grid, so that sums which differ by rounding choose the very same.
        """
        moments = self._rows
        value = self._block.median_value()
        if value is None or not self._residual_squares > 0:
            return 1.0
        typical = value**2 * moments.weight / moments.count
        unit = float(2.0 ** np.round(np.log2(typical)))
        exponent = 2.0
        tried: set[float] = set()
        right = np.hstack([self._right[:, : self._free], self._signs[:, None]])
        while exponent not in tried and len(tried) < _ROUNDS:
            tried.add(exponent)
            solved = self._solve_alone(right, penalty := unit * 2**exponent)
            weights, used = (
                self._completed(solved[:, :-1]),
                self._degrees_of_freedom(solved[:, -1:], penalty),
            )
            squares = (
                self._squares_left(weights, penalty)
                + _PRIOR_NOISE * self._residual_squares / moments.count
            )
            wanted = (
                used
                * squares
                / max(moments.count - 1 - used, 1)
                / max(np.square(weights).sum(), 1e-300)
            )
            exponent = float(
                np.clip(np.round(2 * np.log2(max(wanted / unit, 1e-9))) / 2, *_EXPONENTS)
            )
        return float(unit * 2**exponent)

    def _completed(self, free: Array) -> Array:
        """Several outputs are classes, whose scores add up to 1. So the last needs no solving."""
        return np.hstack([free, -free.sum(axis=1, keepdims=True)])[:, : self._outputs]

    def _solve_alone(self, right: Array, penalty: float | Array) -> Array:
        return conjugate_gradients(
            lambda v: self._centred(v, penalty), right, self._squares + penalty, _ROUGH
        )

    def _degrees_of_freedom(self, solved_signs: Array, penalty: float | Array) -> float:
        """By Hutchinson's estimate of the trace, which is exact for columns that share no row."""
        return max(len(self._block) - float(self._signs @ (penalty * solved_signs)[:, 0]), 0.0)

    def _squares_left(self, weights: Array, penalty: float | Array) -> float:
        explained = float((weights * (self._right + penalty * weights)).sum())
        return max(self._residual_squares - explained, 0.0)

    def _raw(self, v: Array, penalty: float | Array) -> Array:
        product: Array = self._upper @ v + self._lower @ v + (penalty - self._squares) * v
        return product

    @cached_property
    def _signs(self) -> Array:
        return self._make_signs()

    @cached_property
    def _lower(self) -> Any:
        return self._upper.T

    def _centred(self, v: Array, penalty: float | Array) -> Array:
        product: Array = self._raw(v, penalty) - self._block.totals[:, None] * (self._means @ v)
        return product

    def _cross_times(self, dense: Array) -> Array:
        """The centred SᵀWZ times a matrix."""
        products: Array = matmul(self._block.cross, dense)
        return products - self._block.totals[:, None] * (self._shift @ dense)

    def _dense_response(self, v: Array) -> Array:
        """The dense coefficients that best imitate the sparse weights `v`."""
        pull = matmul(self._block.cross.T, v) - self._shift[:, None] * (self._block.totals @ v)
        root = self._ridge.root
        return matmul(root, matmul(root.T, pull[: self._ridge.width]))


def _rows_behind(block: SparseMoments, dense: Moments) -> Moments:
    """The dense moments, but with the weight and the count of the rows in the sparse block."""
    weight = dense.weight + block.surplus.weight
    squared_weight = dense.squared_weight + block.surplus.squared_weight
    if weight <= 0 or squared_weight <= 0:
        return dense
    return replace(dense, weight=weight, squared_weight=squared_weight)


def conjugate_gradients(
    times: Callable[[Array], Array], right: Array, diagonal: Array, tolerance: float
) -> Array:
    """Solve for each column of `right`, with a diagonal preconditioner."""
    x, residual = np.zeros_like(right), right.copy()
    direction = residual / diagonal
    size = np.einsum("ij,ij->j", residual, direction)
    goal = tolerance**2 * size
    for _ in range(_MOST_ITERATIONS):
        if not (active := size > goal).any():
            return x
        image = times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        # With no penalty, only rounding is left once a direction has no curvature.
        goal[curvature <= 0] = np.inf
        step = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        x += step * direction
        residual -= step * image
        scaled, before = residual / diagonal, size
        size = np.einsum("ij,ij->j", residual, scaled)
        direction = (
            scaled + np.divide(size, before, out=np.zeros_like(size), where=active) * direction
        )
    warnings.warn(
        'The sparse block\'s solution has not converged. A larger l2, or "auto", would let it.',
        PrecisionWarning,
        stacklevel=2,
    )
    return x
