"""Deciding whether the past of ids and words still helps.

Solving the sparse block can take seconds, so each term's effect is estimated here by its own shrunk
mean residual. That is enough to tell an old effect from a new one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from online_sqn.features.inputs.item import Input
from online_sqn.features.layers.renewal import FrozenFit, Memory
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.model import Model
from online_sqn.model.renewal.entries import Entry, Losses
from online_sqn.model.renewal.frozen_fit import Residuals
from online_sqn.model.renewal.pool import Pool
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array, SparseMatrix

_SHARES = (1 / 8, 1 / 256)
_PRIOR_ROWS = 4
_LEAST_GAIN = 0.02
_STANDARD_ERRORS = 3


def id_memory(spec: Spec, shards: Sequence[Model], pool: Pool, winner: Entry) -> Memory:
    """The winner's memory, with the sparse block faded if that predicts the newest rows better."""
    best = Memory(winner.first_row, 1.0, spec.renewal.generation.memory.ids_first_row)
    oldest = max(pool.clock - pool.renewal.recent_rows, winner.first_row or 0)
    start = int(np.searchsorted(pool.stamps, oldest))
    rows = pool.rows.take(slice(start, None))
    if rows.sparse is None or not rows.sparse.terms:
        return best
    stamps, _ = rows.sampling
    is_judged = stamps >= pool.trained_until
    if is_judged.all() or not is_judged.any():
        return best
    matrix = rows.sparse.matrix
    residuals, weights = _residuals(winner.fit, winner.spec, pool, rows)

    past, past_squares = _past_sums(shards, pool, rows.sparse.terms)
    # The sums have the judged rows too, as residuals of the generation in use.
    summed, summed_weights = _residuals(spec.renewal.generation.fit, spec, pool, rows)
    judged, judged_squares = _term_sums(matrix, summed, summed_weights * is_judged)
    past -= judged
    past_squares = np.maximum(past_squares - judged_squares, 0)
    prior = _PRIOR_ROWS * weights.mean() * np.median(np.square(matrix.data))

    def losses(memory: Memory) -> Losses:
        is_whole = ~is_judged & (stamps >= memory.ids_first_row)
        own, own_squares = _term_sums(matrix, residuals, weights * is_whole)
        share = memory.id_share
        squares = share * past_squares + (1 - share) * own_squares + prior
        effects = (share * past + (1 - share) * own) / squares[:, None]
        # The mean over a row's terms, since each was estimated as if it were the only one.
        terms = np.maximum(np.diff(matrix.indptr), 1)[:, None]
        errors = residuals - matrix @ effects / terms
        return Losses(np.square(errors[is_judged]).sum(axis=1), weights[is_judged])

    unfaded = losses(best)
    least = unfaded
    for first_row in (oldest, (oldest + 3 * pool.trained_until) // 4):
        for share in _SHARES:
            memory = Memory(winner.first_row, share, first_row)
            found = losses(memory)
            if found.mean < least.mean and found.beat(unfaded, _LEAST_GAIN, _STANDARD_ERRORS):
                best = memory
                least = found
    return best


def _residuals(fit: FrozenFit, spec: Spec, pool: Pool, rows: EncodedRows) -> tuple[Array, Array]:
    encoding = pool.encoding
    own = Sums.empty(spec).widened(spec, spec.inputs.including(encoding.inputs), encoding.classes)
    recoded = encoding.recoded(spec, replace(rows, sparse=None), own)
    return Residuals.of(fit, spec, own).of_rows(recoded)


def _term_sums(matrix: SparseMatrix, residuals: Array, weights: Array) -> tuple[Array, Array]:
    """For each term, the weighted sums of its value times the residual, and of its square."""
    weighted = matrix.T @ sparse.diags_array(weights)
    return weighted @ residuals, matrix.power(2).T @ weights


def _past_sums(shards: Sequence[Model], pool: Pool, terms: Sequence[Input]) -> tuple[Array, Array]:
    """`_term_sums` over all the rows that the shards' sparse blocks cover."""
    encoding = pool.encoding
    products = np.zeros((len(terms), pool.rows.targets.shape[1]))
    squares = np.zeros(len(terms))
    for shard in shards:
        block = shard.sums.sparse
        if block is None:
            continue
        spec = shard.spec
        columns = block.find(terms)
        known = columns >= 0
        by_term = Residuals.of(spec.renewal.generation.fit, spec, shard.sums).by_term(block.moments)
        to_outputs = spec.loss.recoding(
            shard.sums.classes, encoding.classes, encoding.inputs.folded
        )
        products[known] += by_term[columns[known]] @ to_outputs
        squares[known] += block.moments.upper().diagonal()[columns[known]]
    return products, squares
