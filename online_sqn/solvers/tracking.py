"""A ridge solution kept current one row at a time, in O(n²) a row."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import blas

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.ridge import Ridge

# Past these a new factorisation is more accurate, or cheaper, than going on.
_MAX_LEVERAGE = 1e4
_MAX_DRIFT = 0.25

_symv: Any = blas.dsymv
_syr: Any = blas.dsyr
_dot: Any = blas.ddot
_axpy: Any = blas.daxpy


class Tracker:
    """The paper's Woodbury recurrence for ℓ = 1, on centred rows [z, y].

    It is a cache over the moments and never the state itself: whenever its owner starts a new
    one, all rounding error that it gathered is gone.

    The symmetric matrix [[P, x], [xᵀ, ·]], with P = (AᵀA + D)⁻¹, takes a row in one `symv` and
    one `syr`. That recurrence holds the penalty D fixed, but ours moves: it follows the column
    variances, and does not decay with the data. `predict` makes up the difference exactly.
    """

    def __init__(self, ridge: Ridge, decay: float) -> None:
        n = self._n = ridge.width
        moments = ridge.moments
        size = len(moments.origin)
        self._swept = np.zeros((size, size), order="F")
        self._swept[:n, :n] = matmul(ridge.root, ridge.root.T)
        self._swept[:n, n:] = ridge.x
        self._origin, self._offset = moments.origin, moments.offset.copy()
        self._weight = moments.weight
        self._decay = decay
        # Newer rows are weighted up, which spares decaying the matrix.
        self._inflation = 1.0

        self._penalties = np.pad(ridge.penalties, (0, size - n))
        self._squares = np.pad(ridge.squares, (0, size - n))
        self._follows = np.pad(ridge.strength * ridge.standardised, (0, size - n))
        self._fixed = np.where(self._follows > 0, 0, self._penalties)
        self._moving = bool(self._follows.any() or (decay < 1 and self._fixed.any()))
        self._inverse_penalties = 1 / np.where(self._penalties > 0, self._penalties, np.inf)
        self._shortfall: Array | None = None

        self._unseen = ridge.unseen
        self._dormant = np.flatnonzero(ridge.dormant)

    @property
    def mean(self) -> Array:
        return self._origin + self._offset

    def predict(self, row: Array) -> tuple[Array, float]:
        """The outputs for a row [z, anything], and the leverage that a weight of 1 has there."""
        n = self._n
        centred = row - self._origin
        centred -= self._offset
        centred[n:] = 0
        total = term = _symv(1.0, self._swept, centred)
        if self._shortfall is not None:
            # (P⁻¹ + ΔD)⁻¹ = P - PΔDP + …, which converges at least as fast as the drift limit.
            enough = 1e-16 * _dot(centred, term)
            for _ in range(20):
                pull = self._shortfall * term
                term = _symv(1.0, self._swept, pull)
                _axpy(term, total)
                if _dot(pull, term) <= enough:
                    break
        leverage = (_dot(centred, total) + 1 / self._weight) * self._inflation
        return total[n:] + self._offset[n:] + self._origin[n:], leverage

    def update(self, row: Array, weight: float) -> bool:
        """Take in a row [z, y]. False means that this tracker is spent: factorise again."""
        n = self._n
        centred = row - self._origin
        centred -= self._offset
        if self._reaches_new_direction(centred[:n]):
            return False
        self._inflation /= self._decay
        weight *= self._inflation
        share = weight / (self._weight + weight)
        pull = share * self._weight
        self._weight += weight
        _axpy(centred, self._offset, len(row), share)

        targets = centred[n:].copy()
        centred[n:] = 0
        step = _symv(1.0, self._swept, centred)
        leverage = pull * _dot(centred, step)
        if not 0 <= leverage < _MAX_LEVERAGE or self._inflation > 1e6:
            return False
        step[n:] -= targets
        _syr(-pull / (1 + leverage), step, 0, 1, 0, len(row), self._swept, True)
        return not self._moving or self._follow_penalty(centred, pull)

    def _reaches_new_direction(self, centred: Array) -> bool:
        if self._dormant.size and centred[self._dormant].any():
            return True
        if not self._unseen.size:
            return False
        reach = np.abs(self._unseen @ centred)
        return bool((reach > 1e-9 * (np.abs(self._unseen) @ np.abs(centred))).any())

    def _follow_penalty(self, centred: Array, pull: float) -> bool:
        size = len(centred)
        _axpy(centred * centred, self._squares, size, pull)
        shortfall = self._penalties.copy()
        _axpy(self._follows * self._squares, shortfall, size, -self._inflation / self._weight)
        _axpy(self._fixed, shortfall, size, -self._inflation)
        self._shortfall = shortfall
        drift = shortfall * self._inverse_penalties
        return bool(abs(drift[blas.idamax(drift)]) < _MAX_DRIFT)
