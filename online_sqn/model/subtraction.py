"""Taking learned rows out of a model's sums, to see what it would have been without them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.sparse_block import SparseSums
from online_sqn.model.sums import Sums
from online_sqn.model.wild_labels import bounded
from online_sqn.solvers.information import Gram
from online_sqn.solvers.moments import Moments

# What is left of a sum is rounding error if it is a smaller share of it than this.
_ROUNDING = 1e-10


def without_rows(spec: Spec, sums: Sums, parts: Iterable[EncodedRows]) -> Sums | None:
    """New sums whose dense and sparse blocks lack these rows. None if no weight would be left.

    A difference has fewer digits than a sum, so this is for measuring, and not for a model to keep.
    The rows must not have decayed. The calibration sample and the spans stay as they are.
    """
    taken = Moments.empty(len(sums.moments.origin), "gram")
    block = None if sums.sparse is None else sums.sparse.copy()
    count = sums.rows
    for rows in parts:
        design = sums.design(spec, bounded(spec.fence, sums.inputs, rows))
        if block is not None and rows.sparse is not None:
            block.add_rows(rows.sparse, design.matrix, -design.weights)
        taken.add_rows(design.matrix, design.weights)
        count -= len(rows)
    if sums.moments.squared_weight - taken.squared_weight <= _ROUNDING * taken.squared_weight:
        return None
    if block is not None and sums.sparse is not None:
        block = _without_emptied_terms(block, sums.sparse)
    return replace(sums, moments=_difference(sums.moments, taken), sparse=block, rows=count)


def _difference(whole: Moments, part: Moments) -> Moments:
    """The pairwise update of `Moments`, in reverse."""
    weight = whole.weight - part.weight
    gap = (whole.origin - part.origin) + (whole.offset - part.offset)
    between = whole.weight / weight * part.weight * np.outer(gap, gap)
    gram = whole.spread.gram() - part.spread.gram() - between
    # A column that varied only in the part must be constant, or its rounding would be fitted.
    is_constant = gram.diagonal() <= _ROUNDING * whole.spread.diagonal()
    gram[is_constant] = 0
    gram[:, is_constant] = 0
    shift = whole.offset + gap * (part.weight / weight)
    origin = whole.origin + shift
    offset = shift - (origin - whole.origin)
    squared_weight = whole.squared_weight - part.squared_weight
    return Moments(origin, offset, Gram(np.triu(gram)), weight, squared_weight)


def _without_emptied_terms(left: SparseSums, whole: SparseSums) -> SparseSums:
    """What is left of a sparse block, without the terms that only the removed rows had."""
    before = whole.moments.upper().diagonal()[whole.find(left.terms)]
    is_left = left.moments.upper().diagonal() > _ROUNDING * before
    return left.only(dict(zip(left.terms, is_left.tolist(), strict=True)).__getitem__)
