"""Ridge regression with an intercept, from centred moments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, eigh, lapack, norm, solve_triangular, svd

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.conditioning import warn_if_losing_digits
from online_sqn.solvers.information import Triangle
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.evidence import best_penalty
from online_sqn.solvers.threads import threads_for

# Relative to the largest, an eigenvalue of the Gram matrix or a singular value of R that is
# smaller than this is rounding: the columns are dependent.
_RANK_TOLERANCE = 1e-13
_WELL_CONDITIONED = 1e-9
_SMALLEST_VARIANCE = 1e-200
# A column's link to the targets is the square root of the weight that its rows have left. This
# is about 60 half-lives, and leaves seven digits above the rounding of a solve.
_FAINTEST_LINK = 1e-9


@dataclass(frozen=True)
class Penalty:
    """The term strength × Σ sⱼxⱼ², with sⱼ the variance of a standardised column and else 1."""

    strength: float | None
    """None leaves it to the evidence."""
    standardised: NDArray[np.bool_]
    variances: Array | None = None
    """Earlier variances to hold on to, with NaN for a column that takes its present one."""
    excluded: NDArray[np.bool_] | None = None
    """Columns whose coefficient is held at 0."""
    rows_fade: bool = False
    """Whether old rows lose weight. With a strength of 0, a column that has faded then gets 0."""
    least_variances: Array | None = None
    """What a standardised column's variance counts as, if it is smaller."""


class Ridge:
    """Minimises Σw‖y - ȳ - (z - z̄)x‖² + penalty, for moments of the rows [z, y].

    Where dependent columns and no penalty leave a choice, x is the shortest solution after
    equilibration. A constant column gets 0.
    """

    def __init__(self, moments: Moments, penalty: Penalty, *, damped: bool = False) -> None:
        """`damped` vouches that the strength came from the evidence, which keeps it solvable."""
        self.moments = moments
        n = self.width = len(penalty.standardised)
        squares = moments.spread.diagonal()
        self.squares, self.target_squares = squares[:n], float(squares[n:].sum())
        variance = self.squares / (moments.weight or 1)
        rounding = np.square(1e-15 * moments.origin[:n])
        self.constant = variance <= np.maximum(rounding, _SMALLEST_VARIANCE)
        self.excluded = np.zeros(n, bool) if penalty.excluded is None else penalty.excluded
        self.constant |= self.excluded
        gram = moments.spread.gram()
        least_singular = _RANK_TOLERANCE
        if penalty.rows_fade and penalty.strength == 0:
            self.constant |= _faded(gram, ~self.constant)
            if self.squares[self.constant & ~self.excluded].any():
                # A faded category leaves a trace in the sum of the others, which R could resolve.
                least_singular = _RANK_TOLERANCE**0.5
        standardised = penalty.standardised & ~self.constant
        frozen = np.full(n, np.nan) if penalty.variances is None else penalty.variances
        own = np.where(np.isnan(frozen), variance, frozen)
        least = np.zeros(n) if penalty.least_variances is None else penalty.least_variances
        self.variances = np.where(standardised, np.maximum(own, least), np.nan)
        self.has_own_variance = standardised & (own >= least)
        """The standardised columns that are not held at their least variance."""
        units = np.where(standardised, self.variances, 1.0)

        gram[:n][self.constant] = gram[:, :n][:, self.constant] = 0
        self._gram, self._cross = gram[:n, :n], gram[:n, n:]
        self.strength = self._choose(units) if penalty.strength is None else penalty.strength
        self.penalties = self.strength * units
        self.dormant = self.constant & (penalty.standardised | (self.strength == 0)) | self.excluded
        """Constant columns that will have no proper penalty until they vary."""
        self._scale = np.sqrt(np.where(self.constant, 0, self.squares) + self.penalties)
        self._scale[self._scale == 0] = 1

        self.condition = 1.0
        """Of the equilibrated normal equations, on the directions that the data reach."""
        self.unseen: Array = np.empty((0, n))
        """Directions that neither the data nor the penalty reach, one to a row."""
        self._upper: Array | None = None
        self._root: Array = np.empty((n, 0))
        if not n:
            self.x = self._cross
        elif isinstance(moments.spread, Triangle):
            with threads_for(n**3):
                solved = self._solve_triangle(moments.spread.upper, least_singular)
                self.x = solved / self._scale[:, None]
        else:
            damped = damped or penalty.strength is None
            with threads_for(n**3 / 3):
                self.x = self._solve_gram(damped) / self._scale[:, None]

    @cached_property
    def root(self) -> Array:
        """F with FFᵀ = (AᵀA + penalty)⁻¹, or its pseudoinverse."""
        with threads_for(self.width**3 / 3):
            root = self._root if self._upper is None else lapack.dtrtri(self._upper)[0]
        scaled: Array = root / self._scale[:, None]
        scaled[self.dormant] = 0
        return scaled

    @property
    def at_origin(self) -> Array:
        """The outputs of the row z that equals the moments' origin."""
        n, moments = self.width, self.moments
        outputs: Array = moments.origin[n:] + (moments.offset[n:] - moments.offset[:n] @ self.x)
        return outputs

    def noise(self) -> float:
        """The variance of the residuals, allowing for the degrees of freedom that x used up."""
        solved = self.root.shape[1] - np.count_nonzero(self.dormant)
        used = solved - np.square(self.root * np.sqrt(self.penalties)[:, None]).sum()
        count = self.moments.count
        return self.mean_squared_error(self.x) * count / max(count - 1 - float(used), 1e-3)

    def mean_squared_error(self, x: Array) -> float:
        explained = float((x * (2 * self._cross - matmul(self._gram, x))).sum())
        return max(self.target_squares - explained, 0.0) / (self.moments.weight or 1)

    def _choose(self, units: Array) -> float:
        scale = np.sqrt(units)[:, None]
        gram = _divided(self._gram, scale)
        return best_penalty(gram, self._cross / scale, self.target_squares, self.moments.count)

    def _solve_gram(self, damped: bool) -> Array:
        scale = self._scale[:, None]
        system, cross = _divided(self._gram, scale), self._cross / scale
        np.fill_diagonal(system, 1)
        upper, failed = lapack.dpotrf(system)
        if not failed:
            reciprocal = lapack.dpocon(upper, float(norm(system, 1, check_finite=False)))[0]
            if damped or reciprocal > _WELL_CONDITIONED:
                self._upper, self.condition = upper, 1 / max(reciprocal, 1e-300)
                return np.asarray(cho_solve((upper, False), cross, check_finite=False), float)
        eigenvalues, vectors = eigh(system, driver="evd", check_finite=False)
        kept = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
        self._keep(vectors, np.sqrt(eigenvalues[kept]), kept)
        warn_if_losing_digits(self.condition)
        return matmul(self._root, matmul(self._root.T, cross))

    def _solve_triangle(self, factor: Array, least_singular: float) -> Array:
        n = self.width
        stacked = Triangle(factor.copy(order="F"))
        stacked.upper[:, :n] *= ~self.constant / self._scale
        extra = np.zeros(len(factor))
        extra[:n] = np.where(self.constant, 1, np.sqrt(self.penalties) / self._scale)
        if extra.any():
            stacked.add(Triangle(np.diag(extra)))
        upper, rotated = stacked.upper[:n, :n], stacked.upper[:n, n:]
        reciprocal = lapack.dtrcon(upper)[0]
        if reciprocal > least_singular:
            self._upper, self.condition = upper, reciprocal**-2
            return np.asarray(solve_triangular(upper, rotated, check_finite=False), float)
        left, singular, right = svd(upper, check_finite=False)
        kept = singular > least_singular * singular[0]
        self._keep(right.T, singular[kept], kept)
        return matmul(self._root, matmul(left.T[kept], rotated))

    def _keep(self, vectors: Array, singular: Array, kept: NDArray[np.bool_]) -> None:
        self._root = vectors[:, kept] / singular
        self.unseen = vectors[:, ~kept].T / self._scale
        self.condition = float(singular.max() / singular.min()) ** 2


def _faded(gram: Array, varies: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of the varying columns have varied only in rows that have almost no weight left.

    Equilibration would scale such a column up, and the solve's rounding error with it. Its variance
    cannot tell it from a column in small units. Its correlations can: no chain of them links it
    to the targets.
    """
    n = len(varies)
    squares = gram.diagonal()
    target_size = np.sqrt(squares[n:].sum())
    if not target_size > 0:
        return np.zeros(n, bool)
    sizes = np.sqrt(np.where(varies, squares[:n], np.inf))
    links = np.abs(gram[:n, n:]).max(axis=1) / sizes / target_size
    while True:
        faded: NDArray[np.bool_] = varies & (links < _FAINTEST_LINK)
        correlations = np.abs(gram[:n, :n][faded]) / sizes / sizes[faded, None]
        links[faded] = (correlations * links).max(axis=1, initial=0)
        if (links[faded] < _FAINTEST_LINK).all():
            return faded


def _divided(gram: Array, scale: Array) -> Array:
    """A new matrix with rows and columns scaled, in the column order that LAPACK takes."""
    scaled: Array = np.divide(gram, scale, order="F")
    scaled /= scale.T
    return scaled
