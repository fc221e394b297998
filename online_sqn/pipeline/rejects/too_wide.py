"""Setting aside the rows that would make the model too wide, where they cannot be corrected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch, Fault, Reason
from online_sqn.features.examples import Examples
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.spec import Spec
from online_sqn.pipeline.join.shard.columns import without

_HISTORY_INPUTS = 1_024
"""Room for those that history by key adds after this check."""


def most_inputs(spec: Spec) -> int:
    """It leaves room for a next layer, which may have the units of this one beside its own."""
    units = max(spec.hidden, spec.settings.hidden) * (1 if spec.layer_state.is_final else 2)
    return limits.WIDTH - units - (0 if spec.history is None else _HISTORY_INPUTS)


def fault_excess_width(examples: Examples, shards: Sequence[Inputs], most: int) -> Examples:
    """Fault the rows that bring the most new inputs, until the others fit.

    `shards` has the inputs of the rows' own shard, and then those that it will be added to. Rows
    that bring equally many go together, or some would fill the model to its limit.
    """
    features = examples.features
    if sum(map(len, shards)) + _most_new_inputs(features) <= most:
        return examples
    own = shards[0]
    if own.covering(features) is own:
        return examples
    known = reduce(Inputs.including, shards)
    most = max(most, len(known))
    if len(known.covering(examples.valid().features)) <= most:
        return examples
    counts = _new_inputs_by_row(features, known)
    counts[list(features.faults)] = 0
    # Powers of two, so that this takes few tries.
    threshold = 1 << int(counts.max()).bit_length()
    while True:
        threshold >>= 1
        rows = np.flatnonzero(counts >= threshold).tolist()
        faults = {row: _fault(counts.item(row)) for row in rows}
        rest = _without_unused_columns(examples.with_faults(faults), known)
        if len(known.covering(rest.valid().features)) <= most:
            return rest


def _most_new_inputs(batch: Batch) -> int:
    values = min(len(batch), limits.CATEGORIES + limits.HASH_BUCKETS)
    return (values + 1) * len(batch.texts) + 2 * len(batch.columns)


def _new_inputs_by_row(batch: Batch, known: Inputs) -> NDArray[np.intp]:
    is_new = np.array([name not in known.numbers for name in batch.names], bool)
    lacks_indicator = [known.find(Input(name, "missing")) is None for name in batch.names]
    counts = np.count_nonzero(batch.numbers[:, is_new], axis=1)
    counts += np.isnan(batch.numbers[:, np.array(lacks_indicator, bool)]).sum(axis=1)
    for column, texts in batch.texts.items():
        if column in known.sparse_columns:
            continue
        coded = texts.dictionary_encode()
        values = coded.dictionary.to_pylist()
        is_unknown = [known.find(Input.of_text(column, value)) is None for value in values]
        counts += np.array([*is_unknown, False])[coded.indices.fill_null(-1).to_numpy()]
    if batch.sparse is not None:
        rows, columns, _ = batch.sparse.cells()
        is_new = np.array([name not in known.numbers for name in batch.sparse.names], bool)
        counts += np.bincount(rows[is_new[columns]], minlength=len(batch))
    return np.asarray(counts, np.intp)


def _without_unused_columns(examples: Examples, known: Inputs) -> Examples:
    """A new column that only faulted rows have would still get an input."""
    batch = examples.features
    is_used = np.count_nonzero(batch.numbers[batch.valid_rows()], axis=0) > 0
    unused = {name for name, used in zip(batch.names, is_used, strict=True) if not used}
    return replace(examples, features=without(batch, unused - {*known.numbers, *batch.texts}))


def _fault(new_inputs: int) -> Fault:
    return Fault(
        Reason.TOO_LARGE,
        f"it has {new_inputs:,} new columns or category values. With the rows around it, that "
        f"would take the model past its limit of {limits.WIDTH:,} columns.",
    )
