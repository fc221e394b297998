"""The coefficients that the sums give, in the dense block and the sparse one together."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.time_features import trend_of, uncovered_waves
from online_sqn.features.hashing import scramble
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import CalibrationRows, leave_one_out
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.sparse_block import SparseCoefficients, SparseSums
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.ridge.solution import Penalty, Ridge
from online_sqn.solvers.ridge.sparse_solution import SparseRidge

FEWEST_REPEATS = 0.001
"""A column is an identifier while less than this share of its rows repeat an earlier value."""
_LEAST_PRIOR_PRECISION = 1 / 16
_FOLD_KEYS = 2**20


class Solved:
    """The ridge solution of a model's sums, jointly with the sparse block if there is one."""

    def __init__(
        self,
        spec: Spec,
        sums: Sums,
        penalty: Penalty,
        sparse_l2: float | None,
        tolerance: float,
        *,
        damped: bool,
    ) -> None:
        """Without a strength in `penalty`, or a `sparse_l2`, the evidence chooses it."""
        self._spec = spec
        self._sums = sums
        rows_fade = bool(spec.settings.half_life)
        penalty = replace(penalty, excluded=uncovered_columns(spec, sums), rows_fade=rows_fade)
        self.ridge = Ridge(sums.moments, penalty, damped=damped)
        self._block = _sparse_block(spec, sums)
        self.joint: SparseRidge | None = None
        """The solution of both blocks together. None if there is no sparse block."""
        if self._block is not None:
            signs = cache(self._block.signs)
            self.joint = SparseRidge(self.ridge, self._block.moments, signs, sparse_l2, tolerance)
        solved = self.ridge if self.joint is None else self.joint
        self.x = solved.x
        self.at_origin = solved.at_origin
        self.noise = solved.noise

    @cached_property
    def sparse(self) -> SparseCoefficients | None:
        if self.joint is None or self._block is None:
            return None
        unseen_variance = 1 / max(self.joint.strength, _LEAST_PRIOR_PRECISION)
        variances = np.append(self.joint.variances, unseen_variance)
        if self._spec.settings.half_life and not self.joint.strength:
            # With no penalty, a faded term's variance would grow without bound.
            variances = np.minimum(variances, unseen_variance)
        means = self.joint.means.astype(np.float32)
        return SparseCoefficients(
            tuple(self._block.terms), self._block.buckets, self.joint.weights, variances, means
        )

    def left_out(self, rows: EncodedRows) -> CalibrationRows:
        """The scores that each of these learned rows gets from a fit without it."""
        moments = self._sums.moments
        width = self.ridge.width
        design = self._sums.design(self._spec, rows)
        centred = design.columns - moments.mean[:width]
        scores = matmul(centred, self.x) + moments.mean[width:]
        if self.joint is not None and self.sparse is not None:
            scores -= self.joint.mean_output
            if rows.sparse is not None:
                matrix = self.sparse.matrix(rows.sparse)
                scores += matrix @ self.joint.weights
                folds = (scramble(self._sums.row_keys(rows)) % _FOLD_KEYS).astype(np.intp)
                residuals = design.targets - scores
                scores += self.joint.left_out(matrix, residuals, design.weights, folds)
        whitened = matmul(centred, self.ridge.root)
        leverage: Array = np.einsum("ij,ij->i", whitened, whitened) + 1 / moments.weight
        scores = leave_one_out(scores, design.targets, leverage * design.weights)
        scores = design.scores(scores, non_negative=self._sums.are_non_negative(self._spec))
        return CalibrationRows(scores, design.columns, rows.targets, rows.weights)


def identifiers(spec: Spec, sums: Sums) -> set[str]:
    """The undecided columns whose values still do not repeat."""
    if not spec.schema.undecided or sums.sparse is None:
        return set()
    distinct = Counter(term.column for term in sums.sparse.terms if term.role == "category")
    return {
        name for name in spec.schema.undecided if distinct[name] >= (1 - FEWEST_REPEATS) * sums.rows
    }


def _sparse_block(spec: Spec, sums: Sums) -> SparseSums | None:
    """The sparse sums to solve, without the identifiers. None if there is nothing to solve."""
    block = sums.sparse
    if block is None:
        return None
    block.settle()
    excluded = identifiers(spec, sums)
    if excluded:
        block = block.only(lambda term: term.column not in excluded)
    return block if block.terms and sums.moments.weight else None


def uncovered_columns(spec: Spec, sums: Sums) -> NDArray[np.bool_] | None:
    """Which design columns are waves of a date whose cycle the rows do not yet cover."""
    dates = spec.schema.dates
    if not dates:
        return None
    layout = spec.layout(sums.inputs)
    numbers = sums.inputs.numbers
    variances = sums.moments.spread.diagonal() / (sums.moments.weight or 1)
    deviations = layout.by_input(np.sqrt(variances))
    trends = {name: deviations[numbers[name]] for name in map(trend_of, dates) if name in numbers}
    waves = uncovered_waves(dates, trends)
    is_uncovered = np.array([item.column in waves for item in sums.inputs.items], bool)
    return layout.by_column(is_uncovered)
