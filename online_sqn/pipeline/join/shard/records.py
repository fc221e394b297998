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

# A record's role. ROW and LABEL are also bits.
FAULTY = 0
ROW = 1
LABEL = 2
LABELLED_ROW = ROW | LABEL

_NO_ID = pa.array([b"", b"NA", b"N/A", b"NaN", b"nan", b"null", b"NULL", b"None"])
_LONGEST_ID = 1_024
_EXACT_FLOATS = 2**53
"""A float holds every integer below this exactly."""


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
    """Splits a chunk into ids, features and labels, and decides each record's role."""

    id_column: str
    target: str
    weight: str | None
    missing: tuple[str, ...]
    """The user's codes for a missing value."""
    features: tuple[str, ...]
    """The model's columns. A record with a target and over half of them is a labelled row."""
    label_time: str | None = None

    def read(self, chunk: Chunk, *, only_labels: bool = False) -> JoinRecords:
        """Read a chunk's records. `only_labels` is for a `--labels` file, which has no rows."""
        batch = chunk.batch
        id_column = _column_in(batch, self.id_column)
        target = _column_in(batch, self.target)
        weight = _column_in(batch, self.weight)
        label_time = _column_in(batch, self.label_time)
        batch = batch.with_dense(_found(id_column, target, weight))

        only_target = blank(select(batch, _found(target)), self.missing)
        targets = Cells.of(only_target, target)
        labels = with_column(select(batch, _found(weight, label_time)), self.target, targets)
        features = without(batch, _found(id_column, target))
        ids = _read_ids(Cells.of(batch, id_column), chunk)
        has_id = ids.is_valid().to_numpy(zero_copy_only=False)
        counts = np.zeros(len(batch)) if only_labels else self._count_features(features)
        roles = self._roles(counts, has_value(targets), has_id)

        faults = dict(chunk.batch.faults)
        lacks_needed_id = ~has_id & (roles != LABELLED_ROW)
        for row in np.flatnonzero((roles == FAULTY) | lacks_needed_id).tolist():
            if row not in faults:
                faults[row] = self._fault(batch, row, roles[row], only_labels)
        if faults:
            roles[list(faults)] = FAULTY
            ids = pc.if_else(pa.array(roles == FAULTY), None, ids)
        return JoinRecords(
            roles, ids, replace(features, faults={}), replace(labels, faults={}), faults
        )

    def features_in(self, batch: Batch) -> tuple[str, ...]:
        """Guess the features, for the warm-up: the columns of the records that have no target."""
        batch = blank(batch.take(batch.valid_rows()), self.missing)
        targets = Cells.of(batch, find_column(self.target, batch.columns))
        is_labelled = has_value(targets)
        rows = batch if is_labelled.all() else batch.take(np.flatnonzero(~is_labelled))
        of_labels = (self.id_column, self.target, self.weight, self.label_time)
        reserved = {loosely(name or "") for name in of_labels}
        reserved.add(SERVED)
        columns = without_absent_columns(rows).columns
        return tuple(name for name in columns if loosely(name) not in reserved)

    def _roles(
        self, feature_counts: NDArray[Any], has_target: NDArray[np.bool_], has_id: NDArray[np.bool_]
    ) -> NDArray[np.int8]:
        # A label may share a column or two with the rows, such as a time, and is still a label.
        may_be_label = has_target & has_id
        has_most_features = 2 * feature_counts > len(self.features)
        is_row = np.where(may_be_label, has_most_features, feature_counts > 0)
        roles: NDArray[np.int8] = (ROW * is_row + LABEL * has_target).astype(np.int8)
        return roles

    @cached_property
    def _loose_features(self) -> frozenset[str]:
        return frozenset(map(loosely, self.features))

    def _count_features(self, batch: Batch) -> NDArray[Any]:
        """For each record, how many of the model's columns have a value."""
        dense = batch.dense_columns
        known = select(batch, {name for name in dense if loosely(name) in self._loose_features})
        counts: NDArray[Any] = (~np.isnan(known.numbers)).sum(axis=1)
        for texts in known.texts.values():
            counts += texts.is_valid().to_numpy(zero_copy_only=False)
        if batch.sparse is not None:
            # A sparse vector stands for all of its columns.
            has_vector = np.diff(batch.sparse.matrix.indptr) > 0
            counts[has_vector] += len(self.features) + 1
        return counts

    def _fault(self, batch: Batch, row: int, role: int, only_labels: bool) -> Fault:
        """Why a record cannot be joined: it has a role but no id, or it has no role."""
        raw = msgspec.json.encode(batch.row(row))
        target = clip(self.target)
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


def _column_in(batch: Batch, name: str | None) -> str | None:
    """The batch's own spelling of a column's name, or None if it has no such column."""
    return find_column(name, batch.columns) if name else None


def _found(*names: str | None) -> list[str]:
    return [name for name in names if name]


def _read_ids(cells: Cells, chunk: Chunk) -> Ids:
    """Each record's id, from its cell or else from its message key.

    Ids are compared as text, so 17, 17.0, "17" and the message key 17 are one id.
    """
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
    is_usable = pc.and_(pc.greater(lengths, 0), pc.less_equal(lengths, _LONGEST_ID))
    return pc.if_else(is_usable, ids, None)


def _message_keys(chunk: Chunk) -> Ids:
    """Each row's message key. Null if the message holds several rows, since they share its key."""
    keys = pa.array(chunk.keys, pa.binary())
    positions = chunk.batch.positions
    if positions is None:
        return keys
    same_message = positions[1:] == positions[:-1]
    shares_with_next = np.append(same_message, False)
    shares_with_previous = np.append(False, same_message)
    return pc.if_else(pa.array(shares_with_next | shares_with_previous), None, keys)
