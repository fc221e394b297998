"""Changing the columns of a model's sums, as inputs and classes appear or turn sparse."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import CalibrationSample
from online_sqn.model.sparse_block import SparseSums

if TYPE_CHECKING:
    from online_sqn.model.sums import Sums


def aligned(spec: Spec, sums: Sums, inputs: Inputs, classes: tuple[Any, ...]) -> Sums:
    """The sums in the encoding of other inputs and classes, which include their own."""
    to_inputs = Recoding(sums.inputs, inputs)
    to_outputs = spec.loss.recoding(sums.classes, classes, inputs.folded)
    old = spec.layout(sums.inputs)
    new = spec.layout(inputs)
    to_direct = to_inputs.dense[old.direct, new.direct]
    transform = sparse.block_diag([sparse.eye_array(new.hidden), to_direct, to_outputs], "csr")

    imputed = np.full(len(inputs), np.nan)
    for name, at in sums.inputs.numbers.items():
        if name in inputs.numbers:
            imputed[inputs.numbers[name]] = sums.imputed[at]
    sample = replace(sums.sample, rows=sums.sample.rows.mapped(to_inputs, to_outputs))
    if len(classes) > len(sums.classes):
        # Each class now has less room, and joining trims the sample to that.
        nothing = CalibrationSample.none(len(inputs), len(classes))
        sample = sample.joined(nothing, stratified=spec.settings.calibrates_logistically)
    moved = transformed(_with_moved(spec, sums, to_inputs), transform)
    latest = sums.latest.mapped(to_inputs, to_outputs)
    return replace(
        moved, inputs=inputs, classes=classes, imputed=imputed, sample=sample, latest=latest
    )


def transformed(sums: Sums, transform: Any) -> Sums:
    """The sums of the dense rows times a sparse matrix."""
    block = None
    if sums.sparse is not None:
        block = sums.sparse.with_moments(sums.sparse.moments.dense_transformed(transform))
    return replace(sums, moments=sums.moments.transformed(transform), sparse=block)


def _with_moved(spec: Spec, sums: Sums, recoding: Recoding) -> Sums:
    """The sums, as if the sparse block had always had the inputs that now move there."""
    kept = None if sums.sparse is None else sums.sparse.kept_by(recoding)
    sums = replace(sums, sparse=kept)
    if not (recoding.moved_terms.terms and sums.moments.weight):
        return sums
    # In the sparse block a missing number is 0.
    imputed = sums.imputed.copy()
    imputed[recoding.moved] = 0
    sums = sums.reimputed(spec, imputed)
    block = sums.sparse or SparseSums.empty(spec, sums.moments.origin)
    layout = spec.layout(sums.inputs)
    columns = [layout.column(at) or 0 for at in recoding.moved]
    return replace(sums, sparse=block.with_dense(sums.moments, columns, recoding.moved_terms))
