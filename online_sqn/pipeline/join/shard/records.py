"""Telling rows from labels, and reading their ids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault, Reason
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.schema import find_column, loosely
from online_sqn.pipeline.join.served import SERVED
from online_sqn.pipeline.join.shard.columns import (
    has_value,
    select,
    with_column,
    without,
    without_absent_columns,
)
from online_sqn.sources.base import Chunk

Ids: TypeAlias = Any
"""A `pyarrow.BinaryArray`, null where a record has no id."""

FAULTY, ROW, LABEL, LABELLED_ROW = 0, 1, 2, 3
"""A record's role. ROW and LABEL are also bits, both set in LABELLED_ROW."""

_NO_ID = pa.array([b"", b"NA", b"N/A", b"NaN", b"nan", b"null", b"NULL", b"None"])
_LONGEST_ID = 1_024
_EXACT_FLOATS = 2**53


@dataclass(frozen=True)
class JoinRecords:
    """A chunk's rows as the join sees them."""

    roles: NDArray[np.int8]
    ids: Ids
    features: Batch
    """Without the id and the target."""
    labels: Batch
    """The target, and the weight if there is one."""
    faults: dict[int, Fault]


@dataclass(frozen=True)
class RecordReader:
    id_column: str
    target: str
    weight: str | None
    missing: tuple[str, ...]
    """The user's codes for a missing value."""
    features: tuple[str, ...]

    def read(self, chunk: Chunk, *, only_labels: bool = False) -> JoinRecords:
        batch, faults = chunk.batch, dict(chunk.batch.faults)
        id_column, target, weight = (
            find_column(name, batch.columns) if name else None
            for name in (self.id_column, self.target, self.weight)
        )
        batch = batch.with_dense(list(filter(None, (id_column, target, weight))))
        cells = Cells.of(blank(select(batch, [target] if target else []), self.missing), target)
        labels = with_column(select(batch, [weight] if weight else []), self.target, cells)
        features = without(batch, list(filter(None, (id_column, target))))
        ids, has_target = _read_ids(Cells.of(batch, id_column), chunk), has_value(cells)
        has_id = ids.is_valid().to_numpy(zero_copy_only=False)

        # A label may share a column or two with the rows, such as a time, and is still a label.
        counts = np.zeros(len(batch)) if only_labels else self._count_features(features)
        is_row = np.where(has_target & has_id, 2 * counts > len(self.features), counts > 0)
        roles = (ROW * is_row + LABEL * has_target).astype(np.int8)
        unusable = (roles == FAULTY) | (~has_id & (roles != LABELLED_ROW))
        for row in np.flatnonzero(unusable).tolist():
            if row not in faults:
                faults[row] = self._fault(batch, row, roles[row], only_labels)
        if faults:
            roles[list(faults)] = FAULTY
            ids = pc.if_else(pa.array(roles == FAULTY), None, ids)
        return JoinRecords(
            roles, ids, replace(features, faults={}), replace(labels, faults={}), faults
        )

    def features_in(self, batch: Batch) -> tuple[str, ...]:
        """A first guess, for the warm-up: the columns of the records that have no target."""
        batch = blank(batch.take(batch.valid_rows()), self.missing)
        labelled = has_value(Cells.of(batch, find_column(self.target, batch.columns)))
        rows = batch if labelled.all() else batch.take(np.flatnonzero(~labelled))
        reserved = {loosely(name or "") for name in (self.id_column, self.target, self.weight)}
        columns = without_absent_columns(rows).columns
        return tuple(name for name in columns if loosely(name) not in {*reserved, SERVED})

    @cached_property
    def _loose_features(self) -> frozenset[str]:
        return frozenset(map(loosely, self.features))

    def _count_features(self, batch: Batch) -> NDArray[Any]:
        dense = batch.dense_columns
        known = select(batch, {name for name in dense if loosely(name) in self._loose_features})
        counts: NDArray[Any] = (known.numbers == known.numbers).sum(axis=1)
        for texts in known.texts.values():
            counts += texts.is_valid().to_numpy(zero_copy_only=False)
        if batch.sparse is not None:
            # A sparse vector stands for all of its columns.
            counts += (np.diff(batch.sparse.matrix.indptr) > 0) * (len(self.features) + 1)
        return counts

    def _fault(self, batch: Batch, row: int, role: int, only_labels: bool) -> Fault:
        raw, target = msgspec.json.encode(batch.row(row)), clip(self.target)
        if role != FAULTY:
            message = (
                f"the {'row' if role == ROW else 'label'} has no usable id to join on. "
                f'Give it a text of up to {_LONGEST_ID:,} bytes, or an integer, in column "'
                f'{clip(self.id_column)}" or as the key of a message that holds one row.'
            )
            return Fault(Reason.BAD_VALUE, message, raw)
        if only_labels:
            return Fault(Reason.NO_TARGET, f'the target "{target}" is missing.', raw)
        message = f'it has neither the target "{target}" nor a feature ({listing(self.features)}).'
        return Fault(Reason.NO_COLUMNS, message, raw)


def _read_ids(cells: Cells, chunk: Chunk) -> Ids:
    """Ids are compared as text, so 17, 17.0, "17" and the message key 17 are one id."""
    texts = cells.texts
    if not np.isnan(cells.numbers).all():
        # A decoder that has made a float of a long integer has lost its last digits.
        exact = np.where(np.abs(cells.numbers) < _EXACT_FLOATS, cells.numbers, np.nan)
        texts = replace(cells, numbers=exact).as_categories()
    ids = pc.ascii_trim_whitespace(texts).cast(pa.binary())
    if pc.any(pc.ends_with(ids, ".0")).as_py():
        ids = pc.replace_substring_regex(ids, r"^(-?[0-9]+)\.0$", r"\1")
    ids = pc.if_else(pc.is_in(ids, _NO_ID), None, ids)
    if ids.null_count and chunk.keys is not None:
        ids = pc.coalesce(ids, _message_keys(chunk))
    lengths = pc.binary_length(ids)
    return pc.if_else(
        pc.and_(pc.greater(lengths, 0), pc.less_equal(lengths, _LONGEST_ID)), ids, None
    )


def _message_keys(chunk: Chunk) -> Ids:
    """Null for the rows of a message that holds several, since its key is not theirs alone."""
    keys = pa.array(chunk.keys, pa.binary())
    if (positions := chunk.batch.positions) is None:
        return keys
    same = positions[1:] == positions[:-1]
    return pc.if_else(pa.array(np.append(same, False) | np.append(False, same)), None, keys)
