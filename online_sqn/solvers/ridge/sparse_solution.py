"""Ridge regression on a sparse block beside a dense one, by conjugate gradients.

The dense block is already factorised, so it is eliminated exactly. What is left is its Schur
complement, which is applied to vectors and never formed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.conjugate_gradients import conjugate_gradients
from online_sqn.solvers.ridge.solution import Ridge
from online_sqn.solvers.ridge.sparse_moments import SparseMoments

EXACT = 1e-11
ROUGH = 1e-3
"""Tolerances. The second is far below the weights' own errors, and takes a tenth of the steps."""
_FOR_STATISTICS = 3e-3
_ROUNDS = 8
_EXPONENTS = -4, 20
"""The range of the automatic penalty, in powers of two times a typical squared value."""
_LEAST_PENALTY = 1e-12
_PRIOR_NOISE = 0.01
_FOLDS = 5


class SparseRidge:
    """Adds the columns S, with a penalty `strength` × ‖w‖² of their own, to a solved `Ridge`."""

    def __init__(
        self,
        ridge: Ridge,
        block: SparseMoments,
        signs: Callable[[], Array],
        strength: float | None,
        tolerance: float = EXACT,
    ) -> None:
        """Without a `strength`, the evidence chooses. `signs` gives a random ±1 for each column."""
        moments = ridge.moments
        n = ridge.width
        self._ridge = ridge
        self._block = block
        self._cross = block.centred_cross(moments, ridge.x.shape[1])
        upper = block.upper()
        self._squares = upper.diagonal()[:, None]
        self._above = _above_diagonal(upper)
        self._below = self._above.T
        self.means = block.totals / moments.weight
        outputs = self._outputs = ridge.x.shape[1]
        self._free = max(outputs - 1, 1)
        self._right = self._cross.times(np.vstack([-ridge.x, np.eye(outputs)]))
        self._rows = _rows_behind(block, moments)
        dense_squares = ridge.mean_squared_error(ridge.x) * moments.weight
        self._residual_squares = max(dense_squares + block.surplus.squares, 0.0)
        self._make_signs = signs
        self.strength = self._choose() if strength is None else strength
        self._penalty = np.maximum(max(self.strength, 1e-300), _LEAST_PENALTY * self._squares)
        self._diagonal = self._squares + self._penalty

        right = self._right[:, : self._free]
        solved = conjugate_gradients(self._schur, right, self._diagonal, tolerance)
        self.weights = self._completed(solved)
        self.x = ridge.x - self._dense_response(self.weights)
        self.mean_output: Array = self.means @ self.weights
        """What the sparse block adds to the outputs of the mean row."""
        self.at_origin = (
            moments.origin[n:]
            + (moments.offset[n:] - moments.offset[:n] @ self.x)
            - self.mean_output
        )

    @property
    def variances(self) -> Array:
        """Of each weight, over the noise, if columns never shared a row."""
        variances: Array = 1 / self._diagonal[:, 0]
        return variances

    def noise(self) -> float:
        moments = self._rows
        squares = self._squares_left(self.weights, self._penalty)
        solved = self._solve_alone(self._signs[:, None], self._penalty)
        used = self._degrees_of_freedom(solved, self._penalty)
        return squares / moments.weight * moments.count / max(moments.count - 1 - used, 1)

    def left_out(self, rows: Any, residuals: Array, weights: Array, folds: NDArray[Any]) -> Array:
        """How these learned rows' outputs change when a fifth of them is taken out at a time."""
        residuals = residuals[:, : self._free]
        outputs = residuals.shape[1]
        transposed = rows.T.tocsr()
        is_in_fold = folds[:, None] % _FOLDS == np.arange(_FOLDS)
        taken = np.repeat(is_in_fold * weights[:, None], outputs, axis=1)

        def without(v: Array) -> Array:
            product = self._raw(v, self._diagonal)
            product -= transposed @ (taken * (rows @ v))
            return product

        right = -(transposed @ (taken * np.tile(residuals, _FOLDS)))
        moves = rows @ conjugate_gradients(without, right, self._diagonal, _FOR_STATISTICS)
        by_fold = moves.reshape(len(folds), _FOLDS, outputs)
        return self._completed(by_fold[np.arange(len(folds)), folds % _FOLDS])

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
        while exponent not in tried and len(tried) < _ROUNDS:
            tried.add(exponent)
            wanted = self._next_penalty(unit * 2**exponent)
            halves = np.round(2 * np.log2(max(wanted / unit, 1e-9)))
            exponent = float(np.clip(halves / 2, *_EXPONENTS))
        return float(unit * 2**exponent)

    def _next_penalty(self, penalty: float) -> float:
        """The noise over the weights' variance, as the solution with this penalty has them."""
        count = self._rows.count
        right = np.hstack([self._right[:, : self._free], self._signs[:, None]])
        solved = self._solve_alone(right, penalty)
        weights = self._completed(solved[:, :-1])
        used = self._degrees_of_freedom(solved[:, -1:], penalty)
        prior = _PRIOR_NOISE * self._residual_squares / count
        noise = (self._squares_left(weights, penalty) + prior) / max(count - 1 - used, 1)
        return float(used * noise / max(np.square(weights).sum(), 1e-300))

    def _completed(self, free: Array) -> Array:
        """Several outputs are classes, whose scores add up to 1. So the last needs no solving."""
        return np.hstack([free, -free.sum(axis=1, keepdims=True)])[:, : self._outputs]

    def _solve_alone(self, right: Array, penalty: float | Array) -> Array:
        diagonal = self._squares + penalty
        times = partial(self._centred, diagonal=diagonal)
        return conjugate_gradients(times, right, diagonal, _FOR_STATISTICS)

    def _degrees_of_freedom(self, solved_signs: Array, penalty: float | Array) -> float:
        """By Hutchinson's estimate of the trace, which is exact for columns that share no row."""
        return max(len(self._block) - float(self._signs @ (penalty * solved_signs)[:, 0]), 0.0)

    def _squares_left(self, weights: Array, penalty: float | Array) -> float:
        explained = float((weights * (self._right + penalty * weights)).sum())
        return max(self._residual_squares - explained, 0.0)

    @cached_property
    def _signs(self) -> Array:
        return self._make_signs()

    def _raw(self, v: Array, diagonal: Array) -> Array:
        """SᵀWS times v, with that diagonal in place of its own. It has v's memory order."""
        by_rows = np.ascontiguousarray(v)
        others = self._above @ by_rows
        others += self._below @ by_rows
        product: Array = diagonal * v
        product += others
        return product

    def _centred(self, v: Array, diagonal: Array) -> Array:
        product = self._raw(v, diagonal)
        product -= np.outer(np.einsum("i,ij->j", self.means, v), self._block.totals).T
        return product

    def _schur(self, v: Array) -> Array:
        dense = np.vstack([self._dense_response(v), np.zeros((self._outputs, v.shape[1]))])
        product = self._centred(v, self._diagonal)
        product -= self._cross.times(dense)
        return product

    def _dense_response(self, v: Array) -> Array:
        """The dense coefficients that best imitate the sparse weights `v`."""
        pull = self._cross.transposed_times(v)
        root = self._ridge.root
        return matmul(root, matmul(root.T, pull[: self._ridge.width]))


def _above_diagonal(upper: Any) -> Any:
    """With indices of 32 bits, since reading them is much of a product's time."""
    above = sparse.triu(upper, 1, format="csr")
    return sparse.csr_array(
        (above.data, above.indices.astype(np.int32), above.indptr.astype(np.int32)), above.shape
    )


def _rows_behind(block: SparseMoments, dense: Moments) -> Moments:
    """The dense moments, but with the weight and the count of the rows in the sparse block."""
    weight = dense.weight + block.surplus.weight
    squared_weight = dense.squared_weight + block.surplus.squared_weight
    if weight <= 0 or squared_weight <= 0:
        return dense
    return replace(dense, weight=weight, squared_weight=squared_weight)
