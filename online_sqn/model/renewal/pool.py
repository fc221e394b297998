"""The samples of all shards as one table, split into rows to train on and rows to judge by."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.fence import Fence
from online_sqn.features.hashing import mix
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.features.layers.renewal import Renewal
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import HELD_OUT_SHARE, EncodedRows
from online_sqn.model.growth.fences import fence_for
from online_sqn.model.model import Model
from online_sqn.model.renewal.sample import multiplicities, thinned
from online_sqn.model.sums import Sums
from online_sqn.model.wild_labels import bounded, count_outside
from online_sqn.solvers.blas import Array

_MOST_JUDGED_ROWS = 4096
_COMMON_VALUE_ROWS = 16


@dataclass(frozen=True)
class Pool:
    """The rows are in the order of their stamps, and the index arrays point into them."""

    rows: EncodedRows
    encoding: Sums
    """Empty sums, whose inputs and classes the rows are encoded for."""
    renewal: Renewal
    clock: int
    trained: NDArray[np.intp]
    """The rows that networks and last layers are fitted to."""
    held_out: NDArray[np.intp]
    """Rows from all over the past, which a hash keeps out of every generation's training."""
    newest: NDArray[np.intp]
    """The latest rows. No network has seen them, so they judge."""
    fence: Fence | None
    """It is made from these rows, and their wild labels have been bounded by it."""
    frees_labels: bool
    """Whether the generation in use takes some of these labels for wild, and this fence not."""

    @classmethod
    def of(cls, spec: Spec, shards: Sequence[Model], clock: int, *, alarmed: bool) -> Pool:
        rows, encoding = _pooled(spec, shards, clock)
        stamps, _ = rows.sampling
        keys = encoding.row_keys(rows)
        is_held_out = mix(keys) < HELD_OUT_SHARE
        is_newest = np.arange(len(rows)) >= len(rows) - _judged_rows(spec, stamps, alarmed)
        is_trained = ~is_newest & ~is_held_out
        is_unseen = ~np.isin(keys, keys[is_trained])
        if clock < spec.layer_state.previewed_rows:
            # The first network was trained on a survey of the whole source.
            is_unseen = is_held_out
        # In a table of few distinct rows every row is a repeat, and will be in the future too.
        if np.count_nonzero(is_newest & is_unseen) >= HELD_OUT_SHARE / 2 * is_newest.sum():
            is_newest &= is_unseen
        held_out = np.flatnonzero(is_held_out & ~is_newest)
        inputs = encoding.inputs
        fence = fence_for(spec, inputs, rows)
        freed = count_outside(spec.fence, inputs, rows) - count_outside(fence, inputs, rows)
        return cls(
            rows=bounded(fence, inputs, rows),
            encoding=encoding,
            renewal=spec.renewal,
            clock=clock,
            trained=np.flatnonzero(is_trained),
            held_out=held_out[:: len(held_out) // _MOST_JUDGED_ROWS + 1],
            newest=np.flatnonzero(is_newest),
            fence=fence,
            frees_labels=freed > 0,
        )

    @property
    def stamps(self) -> NDArray[np.int64]:
        return self.rows.sampling[0]

    @property
    def trained_until(self) -> int:
        """The stamp after that of the last row to train on."""
        return int(self.stamps[self.trained[-1]]) + 1

    def counts(self, first_row: int | None) -> Array:
        """How many rows each one stands for, in a memory that begins at `first_row`."""
        return multiplicities(self.rows, self.renewal, first_row, self.clock)


def _pooled(spec: Spec, shards: Sequence[Model], clock: int) -> tuple[EncodedRows, Sums]:
    encoding = Sums.empty(spec)
    for shard in shards:
        inputs = encoding.inputs.including(shard.sums.inputs)
        encoding = encoding.widened(spec, inputs, shard.sums.classes)
    parts = []
    for shard in shards:
        own = thinned(shard.retained_rows(), shard.sums, spec.renewal, clock)
        parts.append(shard.sums.recoded(spec, own, encoding))
    rows = EncodedRows.stacked(parts)
    rows = rows.take(np.argsort(rows.sampling[0], kind="stable"))
    wider = encoding.widened(spec, _with_common_values(encoding.inputs, rows.sparse), ())
    if wider is not encoding:
        rows = encoding.recoded(spec, rows, wider)
    return replace(rows, times=None), wider


def _with_common_values(inputs: Inputs, terms: SparseRows | None) -> Inputs:
    """With a copy of each common value of a shared column, so that a network can take it up."""
    if terms is None or "shared" not in inputs.sparse_columns.values():
        return inputs
    counts = np.bincount(terms.matrix.indices, minlength=len(terms.terms))
    common = np.flatnonzero(counts >= _COMMON_VALUE_ROWS).tolist()
    room = Counter(dict.fromkeys(inputs.sparse_columns, limits.CATEGORIES)) - inputs.value_counts
    copies = []
    for _, term in sorted((-counts[at], terms.terms[at]) for at in common):
        if inputs.is_shared(term) and term not in inputs.index and room[term.column]:
            copies.append(term)
            room[term.column] -= 1
    if not copies:
        return inputs
    return replace(inputs, items=(*inputs.items, *copies), fixed=len(inputs) + len(copies))


def _judged_rows(spec: Spec, stamps: NDArray[np.int64], alarmed: bool) -> int:
    """How many of the newest rows judge. After an alarm few do, and the rest teach the change."""
    renewal = spec.renewal
    unseen = int(np.count_nonzero(stamps >= renewal.generation.trained_until))
    since_trial = int(np.count_nonzero(stamps >= spec.layer_state.tried_rows))
    fewest = max(renewal.check_rows // 2, 1)
    wanted = fewest if alarmed else max(since_trial // 4, fewest)
    return min(wanted, renewal.check_rows, unseen)
