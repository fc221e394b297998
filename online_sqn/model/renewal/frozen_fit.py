"""Freezing dense coefficients, and applying them to sums and rows of any later encoding."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from online_sqn.features.layers.renewal import FrozenFit
from online_sqn.features.spec import Spec
from online_sqn.model.design_rows import DesignRows
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.solution import uncovered_columns
from online_sqn.model.standardising import automatic_penalty
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.solution import Ridge
from online_sqn.solvers.ridge.sparse_moments import SparseMoments

_BLOCK_ROWS = 2048


def frozen_fit(spec: Spec, sums: Sums) -> FrozenFit:
    """The ridge solution of the dense block alone, with an automatic penalty."""
    layout = spec.layout(sums.inputs)
    penalty = replace(automatic_penalty(spec, sums), excluded=uncovered_columns(spec, sums))
    ridge = Ridge(sums.moments, penalty)
    imputed = sums.inputs.imputed_values(sums.imputed, sums.input_means(spec))
    return FrozenFit(
        unit_weights=ridge.x[: layout.hidden],
        items=sums.inputs.items[layout.direct],
        link_weights=ridge.x[layout.hidden :],
        imputed=imputed[layout.direct],
        classes=sums.classes,
        intercept=ridge.at_origin - sums.moments.origin[: layout.width] @ ridge.x,
    )


class Residuals(NamedTuple):
    """A frozen fit's residuals, as z @ `transform` + `constant` for rows z = [design, targets]."""

    spec: Spec
    sums: Sums
    transform: Array
    constant: Array

    @classmethod
    def of(cls, fit: FrozenFit, spec: Spec, sums: Sums) -> Residuals:
        """For the encoding of these sums, under the spec whose layer the fit was made for."""
        inputs = sums.inputs
        layout = spec.layout(inputs)
        weights = np.zeros((layout.width, len(fit.intercept)))
        weights[: layout.hidden] = fit.unit_weights
        for item, link, imputed in zip(fit.items, fit.link_weights, fit.imputed, strict=True):
            at = inputs.index.get(inputs.key(item))
            if at is None:
                # It has moved to the sparse block, whose residuals should have its effect.
                continue
            weights[layout.column(at)] += link
            if at in inputs.indicators:
                change = imputed - np.nan_to_num(sums.imputed[at])
                weights[layout.column(inputs.indicators[at])] += change * link
        to_outputs = spec.loss.recoding(fit.classes, sums.classes, inputs.folded)
        transform = np.vstack([-weights @ to_outputs, np.eye(to_outputs.shape[1])])
        return cls(spec, sums, transform, -fit.intercept @ to_outputs)

    def of_rows(self, rows: EncodedRows) -> tuple[Array, Array]:
        """The residuals, rows × outputs, and the weights that the rows have in the sums."""
        residuals = np.empty(rows.targets.shape)
        weights = np.empty(len(rows))
        for block, design in self._designs(rows):
            residuals[block] = self._of_design(design)
            weights[block] = design.weights
        return residuals, weights

    def losses(self, rows: EncodedRows, design: DesignRows | None = None) -> Array:
        """Each row's squared error, or under an offset its deviance.

        `design` is that of these rows, if the caller has it already.
        """
        scores = np.empty(rows.targets.shape)
        is_non_negative = self.spec.offset is not None and not (rows.targets < 0).any()
        for block, part in self._designs(rows) if design is None else [(slice(None), design)]:
            solutions = part.targets - self._of_design(part)
            scores[block] = part.scores(solutions, non_negative=is_non_negative)
        if self.spec.offset is not None:
            return self.spec.loss.row_losses(scores, rows.targets)
        squares: Array = np.square(rows.targets - scores).sum(axis=1)
        return squares

    def squares(self, moments: Moments) -> float:
        """The weighted sum of squared residuals of the rows in these moments."""
        mean = moments.mean @ self.transform + self.constant
        scatter = (self.transform * matmul(moments.spread.gram(), self.transform)).sum()
        return float(max(scatter, 0) + moments.weight * (mean @ mean))

    def by_term(self, block: SparseMoments) -> Array:
        """Terms × outputs: the weighted sum of residuals over each term's rows."""
        moments = self.sums.moments
        mean = moments.mean @ self.transform + self.constant
        centred = block.centred_cross(moments, len(mean)).times(self.transform)
        sums: Array = centred + np.outer(block.totals, mean)
        return sums

    def _designs(self, rows: EncodedRows) -> Iterator[tuple[slice, DesignRows]]:
        dense = replace(rows, sparse=None)
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            yield block, self.sums.design(self.spec, dense.take(block))

    def _of_design(self, design: DesignRows) -> Array:
        residuals: Array = matmul(design.matrix, self.transform) + self.constant
        return residuals
