"""The records that one step of the join takes from its inputs' queues."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.batch import Batch, concatenate
from online_sqn.pipeline.join.shard.columns import without_absent_columns
from online_sqn.pipeline.join.shard.inputs import Piece
from online_sqn.pipeline.join.shard.records import JoinRecords
from online_sqn.pipeline.join.shard.window import Block


class Part(NamedTuple):
    """Consecutive records of one piece."""

    input: int
    """The index of the input that it came from."""
    piece: Piece
    rows: slice

    @property
    def length(self) -> int:
        return int(self.rows.stop - self.rows.start)


def in_time_order(parts: Sequence[Part]) -> tuple[Block, NDArray[np.intp]]:
    """Merge the parts by time. Also returns each record's index in the concatenated parts."""
    times = np.concatenate([part.piece.times[part.rows] for part in parts])
    inputs = np.repeat([part.input for part in parts], [part.length for part in parts])
    ordinals = np.concatenate([part.piece.ordinals[part.rows] for part in parts])
    roles = np.concatenate([part.piece.records.roles[part.rows] for part in parts])
    ids = pa.concat_arrays([part.piece.records.ids[part.rows] for part in parts])
    order = np.argsort(times, kind="stable")
    row_digests = np.concatenate([part.piece.records.row_digests[part.rows] for part in parts])
    label_digests = np.concatenate([part.piece.records.label_digests[part.rows] for part in parts])
    block = Block(
        times[order],
        inputs[order],
        ordinals[order],
        roles[order],
        ids.take(order),
        row_digests[order],
        label_digests[order],
    )
    return block, order


def record_at(parts: Sequence[Part], index: int) -> tuple[JoinRecords, int]:
    """The record at that index in the concatenated parts: its chunk's records, and its row."""
    for part in parts:
        if index < part.length:
            return part.piece.records, part.rows.start + index
        index -= part.length
    raise IndexError(index)


def cells_of(
    parts: Sequence[Part], kind: Literal["features", "labels"], indices: NDArray[np.intp]
) -> Batch:
    """The features or the labels of the records at these indices in the concatenated parts.

    The indices that lie in one part must ascend, as they do in the order of the join.
    """
    order = np.argsort(indices)
    ascending = indices[order]
    batches = []
    start = 0
    for part in parts:
        stop = start + part.length
        own = ascending[(start <= ascending) & (ascending < stop)]
        if len(own):
            records = part.piece.records
            cells = records.features if kind == "features" else records.labels
            taken = cells.take(own - start + part.rows.start)
            batches.append(without_absent_columns(taken))
        start = stop
    if len(batches) == 1:
        return batches[0]
    return concatenate(batches).take(np.argsort(order))
