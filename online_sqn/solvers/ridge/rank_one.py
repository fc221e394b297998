"""A ridge solution kept current one row at a time, in O(n²) a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.ridge.solution import Ridge
from online_sqn.solvers.threads import threads_for

# Past these a new factorisation is more accurate, or cheaper, than going on.
_MAX_LEVERAGE = 1e4
_MAX_INFLATION = 1e6
_MAX_DRIFT = 0.25
# A faded column stays far nearer to its mean than this many deviations, until it varies again.
_AT_REST = 1e-3

# On short vectors a BLAS call costs half of a NumPy one.
_symv: Any = blas.dsymv
_syr: Any = blas.dsyr
_dot: Any = blas.ddot
_axpy: Any = blas.daxpy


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
        n, moments = ridge.width, ridge.moments
        size = self._size = len(moments.origin) + 1
        self._n, self._origin, offset = n, moments.origin[:n], moments.offset[:n]
        swept = self._swept = np.zeros((size, size), order="F")
        swept[:n, :n] = matmul(ridge.root, ridge.root.T)
        swept[:n, n] = -matmul(offset[None], swept[:n, :n])[0]
        swept[n, n] = 1 / moments.weight - offset @ swept[:n, n]
        swept[:n, n + 1 :] = x
        swept[n, n + 1 :] = at_origin

        self._row = np.zeros(size)
        self._row[n] = 1
        self._centred = self._row[:n]
        self._step, self._reach = np.zeros(size), 0.0
        """Pa and aᵀPa, for the row last predicted."""
        self._total = moments.weight * np.pad(np.append(offset, 1), (0, size - n - 1))
        """Σwa, which ends in Σw."""
        self._decay = decay
        # Newer rows are weighted up, which spares decaying the matrix.
        self._inflation = 1.0

        self._penalties, self._squares = ridge.penalties, ridge.squares.copy()
        self._follows = ridge.strength * follows
        self._fixed = np.where(self._follows > 0, 0, self._penalties)
        self._moving = bool(self._follows.any() or (decay < 1 and self._fixed.any()))
        self._inverse_penalties = 1 / np.where(self._penalties > 0, self._penalties, np.inf)
        self._shortfall: Array | None = None

        self._unseen, self._dormant = ridge.unseen, np.flatnonzero(ridge.dormant & ~ridge.excluded)
        self._at_rest = _AT_REST * np.sqrt(ridge.squares[self._dormant].clip(0) / moments.weight)
        self._is_partial = bool(self._unseen.size or self._dormant.size)

    @property
    def mean(self) -> Array:
        mean: Array = self._origin + self._total[: self._n] / self._total[self._n]
        return mean

    def predict(self, z: Array | Sequence[float]) -> tuple[Array, float]:
        """The outputs for a row, and the leverage that a weight of 1 has there."""
        self._centred[:] = z
        self._centred -= self._origin
        with threads_for(self._size**2):
            total = self._step = _symv(1.0, self._swept, self._row)
            reach = self._reach = _dot(self._row, total)
            if self._shortfall is not None:
                # (P⁻¹ + ΔD)⁻¹ = P - PΔDP + …, which converges at least as fast as the drift limit.
                term, total = total, total.copy()
                for _ in range(20):
                    pull = self._shortfall * term
                    term = _symv(1.0, self._swept, pull)
                    _axpy(term, total)
                    if _dot(pull, term) <= 1e-16 * reach:
                        break
                reach = _dot(self._row, total)
        return total[self._n + 1 :].copy(), reach * self._inflation

    def update(self, targets: Sequence[float], weight: float) -> bool:
        """Take in the row last predicted. False means that this is spent: factorise again."""
        self._inflation /= self._decay
        weight *= self._inflation
        leverage, step = weight * self._reach, self._step
        if not 0 <= leverage < _MAX_LEVERAGE or self._inflation > _MAX_INFLATION:
            return False
        if self._is_partial and self._reaches_new_direction():
            return False
        for at, target in enumerate(targets, self._n + 1):
            if target:
                step[at] -= target
        with threads_for(self._size**2):
            _syr(-weight / (1 + leverage), step, 0, 1, 0, self._size, self._swept, True)
        near_enough = not self._moving or self._follow_penalty(weight)
        _axpy(self._row, self._total, self._size, weight)
        return near_enough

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
        n, before = self._n, self._total[self._n]
        gap = self._centred - self._total[:n] / before
        _axpy(gap * gap, self._squares, n, weight * before / (before + weight))
        shortfall = np.zeros(self._size)
        _axpy(self._penalties, shortfall, n)
        _axpy(self._follows * self._squares, shortfall, n, -self._inflation / (before + weight))
        _axpy(self._fixed, shortfall, n, -self._inflation)
        self._shortfall = shortfall
        drift = shortfall[:n] * self._inverse_penalties
        return bool(abs(drift[blas.idamax(drift)]) < _MAX_DRIFT)
