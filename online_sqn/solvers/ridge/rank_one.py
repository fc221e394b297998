"""A ridge solution kept current one row at a time, in O(n²) a row."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.ridge.solution import Ridge
from online_sqn.solvers.threads import with_threads_for

# Past these a new factorisation is more accurate, or cheaper, than going on.
_MAX_LEVERAGE = 1e4
_MAX_INFLATION = 1e6
_MAX_DRIFT = 0.25
# A faded column stays far nearer to its mean than this many deviations, until it varies again.
_AT_REST = 1e-3

# On short vectors a BLAS call costs half of a NumPy one.
_dot: Any = blas.ddot
_axpy: Any = blas.daxpy
_gemv: Any = blas.dgemv


class RankOneUpdates:
    """The paper's Woodbury recurrence for ℓ = 1, on rows a = [z - origin, 1].

    It is a cache over the moments and never the state itself: whenever its owner starts a new
    one, all rounding error that it gathered is gone.

    With P = (AᵀA + D)⁻¹, one `symv` with the symmetric matrix [[P, x], [xᵀ, ·]] gives both Pa and
    the prediction, and one `syr` takes the row in. That holds the penalty D fixed, but ours can
    move: it follows a new column's variance, and does not decay with the data. `predict` makes up
    the difference exactly.
    """

    def __init__(
        self, ridge: Ridge, x: Array, at_origin: Array, decay: float, follows: NDArray[np.bool_]
    ) -> None:
        """`follows` marks the columns whose penalty goes with their variance."""
        moments = ridge.moments
        n = self._n = ridge.width
        size = self._size = len(moments.origin) + 1
        self._origin = moments.origin[:n].copy()
        offset = moments.offset[:n]
        swept = self._swept = np.zeros((size, size), order="F")
        swept[:n, :n] = matmul(ridge.root, ridge.root.T)
        swept[:n, n] = -matmul(offset[None], swept[:n, :n])[0]
        swept[n, n] = 1 / moments.weight - offset @ swept[:n, n]
        swept[:n, n + 1 :] = x
        swept[n, n + 1 :] = at_origin
        self._symv = with_threads_for(size**2, blas.dsymv)
        self._syr = with_threads_for(size**2, blas.dsyr)

        self._row = np.zeros(size)
        self._row[n] = 1
        self._centred = self._row[:n]
        self._pack: Any = struct.Struct(f"{n}d").pack_into
        """Writes Python's floats into an array, in a third of NumPy's time."""
        self._step = np.zeros(size)
        self._reach = 0.0
        """Pa and aᵀPa, for the row last predicted."""
        self._total = moments.weight * self._row
        """Σwa, which ends in Σw."""
        self._total[:n] = moments.weight * offset
        self._decay = decay
        # Newer rows are weighted up, which spares decaying the matrix.
        self._inflation = 1.0

        self._follows = np.zeros(size)
        self._follows[:n] = ridge.strength * follows
        self._penalty_parts = np.zeros((size, 3), order="F")
        """D itself, the part of it that is constant, and the other part times Σw."""
        self._penalty_parts[:n, 0] = ridge.penalties
        self._penalty_parts[:n, 1] = np.where(self._follows[:n] > 0, 0, ridge.penalties)
        self._penalty_parts[:n, 2] = self._follows[:n] * ridge.squares
        self._following = self._penalty_parts[:, 2]
        self._moving = bool(self._follows.any() or (decay < 1 and ridge.penalties.any()))
        self._variances = swept.diagonal()
        self._inverse_penalties = np.zeros(size)
        self._inverse_penalties[:n] = 1 / np.where(ridge.penalties > 0, ridge.penalties, np.inf)
        self._shortfall: Array | None = None

        self._unseen = ridge.unseen
        self._dormant = np.flatnonzero(ridge.dormant & ~ridge.excluded)
        self._at_rest = _AT_REST * np.sqrt(ridge.squares[self._dormant].clip(0) / moments.weight)
        self._is_partial = bool(self._unseen.size or self._dormant.size)

    @property
    def mean(self) -> Array:
        mean: Array = self._origin + self._total[: self._n] / self._total[self._n]
        return mean

    def predict(self, z: Array | Sequence[float]) -> tuple[Array, float]:
        """The outputs for a row, and the leverage that a weight of 1 has there."""
        row = self._row
        if type(z) is np.ndarray:
            np.subtract(z, self._origin, self._centred)
        elif self._n:
            self._pack(row, 0, *z)
            _axpy(self._origin, row, self._n, -1.0)
        total = self._step = self._symv(1.0, self._swept, row)
        reach = self._reach = _dot(row, total)
        if self._shortfall is not None:
            total = self._with_shortfall(self._shortfall)
            reach = _dot(row, total)
        return total[self._n + 1 :].copy(), reach * self._inflation

    def update(self, targets: Sequence[float], weight: float) -> bool:
        """Take in the row last predicted. False means that this is spent: factorise again."""
        self._inflation /= self._decay
        weight *= self._inflation
        leverage = weight * self._reach
        if not 0 <= leverage < _MAX_LEVERAGE or self._inflation > _MAX_INFLATION:
            return False
        if self._is_partial and self._reaches_new_direction():
            return False
        step = self._step
        for at, target in enumerate(targets, self._n + 1):
            if target:
                step[at] -= target
        self._syr(-weight / (1 + leverage), step, 0, 1, 0, self._size, self._swept, True)
        near_enough = not self._moving or self._follow_penalty(weight)
        _axpy(self._row, self._total, self._size, weight)
        return near_enough

    def _with_shortfall(self, shortfall: Array) -> Array:
        """(P⁻¹ + ΔD)⁻¹a = (P - PΔDP + …)a, which converges at least as fast as the drift limit."""
        term = self._step
        total = term.copy()
        negligible = 1e-16 * self._reach
        for _ in range(20):
            pull = shortfall * term
            term = self._symv(1.0, self._swept, pull)
            _axpy(term, total)
            if _dot(pull, term) <= negligible:
                break
        return total

    def _reaches_new_direction(self) -> bool:
        centred = self._centred
        if (np.abs(centred[self._dormant]) > self._at_rest).any():
            return True
        if not self._unseen.size:
            return False
        centred = centred - self._total[: self._n] / self._total[self._n]
        reach = np.abs(self._unseen @ centred)
        return bool((reach > 1e-9 * (np.abs(self._unseen) @ np.abs(centred))).any())

    def _follow_penalty(self, weight: float) -> bool:
        """Note how far the penalty has moved. False if that is too far for the series."""
        before = self._total.item(self._n)
        after = before + weight
        squares = _axpy(self._total, self._row.copy(), self._size, -1 / before)
        squares *= squares
        squares *= self._follows
        _axpy(squares, self._following, self._size, weight * before / after)
        shares = (1.0, -self._inflation, -self._inflation / after)
        shortfall = self._shortfall = _gemv(1.0, self._penalty_parts, shares)
        # ΔD / D bounds the series' ratio, and so does the trace of P|ΔD|, once rows outweigh D.
        drift = shortfall * self._inverse_penalties
        if abs(drift.item(blas.idamax(drift))) < _MAX_DRIFT:
            return True
        return bool(np.abs(shortfall) @ self._variances < _MAX_DRIFT)
