"""The sparse block's earlier rows under a new generation."""

from __future__ import annotations

from dataclasses import replace

from scipy import sparse

from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.renewal.frozen_fit import Residuals
from online_sqn.model.sparse_block import SparseSums
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array
from online_sqn.solvers.ridge.conjugate_gradients import conjugate_gradients
from online_sqn.solvers.ridge.sparse_moments import Surplus

_MOST_COMPARED_ROWS = 16_384
_PRIOR_ROWS = 2
_TOLERANCE = 1e-6


def carried_terms(
    old: Spec, new: Spec, sums: Sums, fresh: Sums, stand_ins: EncodedRows
) -> SparseSums | None:
    """The sparse block, with each of its rows reduced to its terms and its residual.

    Such a row has no dense columns and no intercept, so it means the same under any layer.
    `fresh` holds the `stand_ins` for those rows, and gives their encoding.
    """
    # A column that the new spec has in the sparse block moves there first, with all of its rows.
    sums = sums.widened(old, sums.inputs.including(replace(new.inputs, items=())), fresh.classes)
    if sums.sparse is None or old.loss != new.loss:
        return None
    memory = new.renewal.generation.memory
    block = sums.sparse.kept_by(Recoding(sums.inputs, fresh.inputs))
    before = Residuals.of(old.renewal.generation.fit, old, sums)
    after = Residuals.of(new.renewal.generation.fit, new, fresh)
    by_term = before.by_term(block.moments)
    if memory.first_row is None:
        by_term += _change_by_term(block, before, after, stand_ins)
    covered = Surplus.of(sums.moments, before.squares(sums.moments)).plus(block.moments.surplus)
    empty = SparseSums.empty(new, fresh.moments.origin).moments
    moments = block.moments.reduced_to(by_term, empty)
    moments.surplus = covered
    moments.decay(memory.id_share)
    moments.surplus = moments.surplus.minus(Surplus.of(fresh.moments, after.squares(fresh.moments)))
    return block.with_moments(moments)


def _change_by_term(
    block: SparseSums, before: Residuals, after: Residuals, stand_ins: EncodedRows
) -> Array | float:
    """How the terms' sums of residuals would differ under the new fit, as the sample shows it.

    A term has made up for the old fit's errors on its rows, and the new fit has other errors. This
    holds only if both are fits of the same past. After a change, the old residuals are the truth.
    """
    rows = stand_ins.take(slice(None, None, len(stand_ins) // _MOST_COMPARED_ROWS + 1))
    if rows.sparse is None or not rows.weights.any():
        return 0.0
    new_residuals, weights = after.of_rows(rows)
    old_residuals, _ = before.of_rows(after.sums.recoded(before.spec, rows, before.sums))
    effects = _effects(block, rows.sparse, new_residuals - old_residuals, weights)
    upper = block.moments.upper()
    change: Array = upper @ effects + upper.T @ effects - upper.diagonal()[:, None] * effects
    return change


def _effects(block: SparseSums, rows: SparseRows, targets: Array, weights: Array) -> Array:
    """The ridge fit of the targets to the block's terms."""
    matrix = rows.at(block.find(rows.terms), len(block.terms))
    weighted = (matrix.T @ sparse.diags_array(weights)).tocsr()
    penalty = _PRIOR_ROWS * weights.mean() * (block.moments.median_value() or 1) ** 2
    diagonal = matrix.power(2).T @ weights + penalty

    def times(v: Array) -> Array:
        product: Array = weighted @ (matrix @ v) + penalty * v
        return product

    return conjugate_gradients(times, weighted @ targets, diagonal[:, None], _TOLERANCE)
