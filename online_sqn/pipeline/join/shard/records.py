"""Telling rows from labels, and reading their ids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from online_sqn.features.spec import Spec
from online_sqn.pipeline.join.served import SERVED, served_columns
from online_sqn.pipeline.join.shard.columns import (
    has_value,
    select,
    with_column,
    without,
    without_absent_columns,
)
from online_sqn.pipeline.join.shard.ids import LONGEST_ID, Ids, read_ids
from online_sqn.sources.base import Chunk
from online_sqn.sources.files.fingerprint import row_hashes
from online_sqn.sources.omitted_rows import Omitted

# A record's role. ROW and LABEL are also bits.
FAULTY = 0
ROW = 1
LABEL = 2
LABELLED_ROW = ROW | LABEL


@dataclass(frozen=True)
class JoinRecords:
    """A chunk's rows as the join sees them."""

    id_column: str
    roles: NDArray[np.int8]
    ids: Ids
    features: Batch
    """Without the id and the target. Its faults, as those of `labels`, are omitted records."""
    labels: Batch
    """The target, and the weight if there is one."""
    faults: dict[int, Fault]
    row_digests: NDArray[np.uint32]
    """They tell a copy of a record from another one with its id."""
    label_digests: NDArray[np.uint32]

    def rejecting(self, faults: Mapping[int, Fault]) -> JoinRecords:
        """These records, with some more that take no part. An omitted one is no dead letter."""
        if not faults:
            return self
        roles = self.roles.copy()
        roles[list(faults)] = FAULTY
        ids = pc.if_else(pa.array(roles == FAULTY), None, self.ids)
        added = {row: self.features.faults.get(row, fault) for row, fault in faults.items()}
        return replace(self, roles=roles, ids=ids, faults=self.faults | added)

    def as_json(self, row: int) -> bytes:
        cells: dict[str, object] = {self.id_column: self.ids[row].as_py().decode(errors="replace")}
        if self.roles[row] & ROW:
            cells |= self.features.row(row)
        if self.roles[row] & LABEL:
            cells |= self.labels.row(row)
        return msgspec.json.encode(cells)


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
    is_guessing: bool = False
    """Whether `features` are only those of the first rows, which may have been odd ones."""

    @classmethod
    def of(cls, id_column: str, features: tuple[str, ...], spec: Spec) -> RecordReader:
        assert spec.target is not None
        label_time = spec.settings.label_time
        return cls(id_column, spec.target, spec.weight, spec.schema.missing, features, label_time)

    def read(self, chunk: Chunk, *, only_labels: bool = False) -> JoinRecords:
        """Read a chunk's records. `only_labels` is for a `--labels` file, which has no rows."""
        batch = chunk.batch
        if self.is_guessing:
            return self._also_knowing(batch).read(chunk, only_labels=only_labels)
        id_column = _column_in(batch, self.id_column)
        target = _column_in(batch, self.target)
        weight = _column_in(batch, self.weight)
        label_time = _column_in(batch, self.label_time)
        batch = batch.with_dense(_found(id_column, target, weight))

        only_target = blank(select(batch, _found(target)), self.missing)
        targets = Cells.of(only_target, target)
        labels = with_column(select(batch, _found(weight, label_time)), self.target, targets)
        features = without(batch, _found(id_column, target))
        ids = read_ids(Cells.of(batch, id_column), chunk)
        has_id = ids.is_valid().to_numpy(zero_copy_only=False)
        counts = np.zeros(len(batch)) if only_labels else self._count_features(features)
        roles = self._roles(counts, has_value(targets), has_id)

        omitted = {row: each for row, each in batch.faults.items() if isinstance(each, Omitted)}
        faults = {row: each for row, each in batch.faults.items() if row not in omitted}
        lacks_needed_id = ~has_id & (roles != LABELLED_ROW)
        for row in np.flatnonzero((roles == FAULTY) | lacks_needed_id).tolist():
            if row not in faults:
                faults[row] = self._fault(batch, row, roles[row], only_labels)
        features = replace(features, faults={})
        labels = replace(labels, faults={})
        return JoinRecords(
            self.id_column,
            roles,
            ids,
            replace(features, faults=dict(omitted)),
            replace(labels, faults=dict(omitted)),
            faults={},
            # A retry has another answer, and may have another time.
            row_digests=_digests(without(features, served_columns(features)), roles & ROW),
            label_digests=_digests(without(labels, _found(label_time)), roles & LABEL),
        ).rejecting(faults)

    def _also_knowing(self, batch: Batch) -> RecordReader:
        """A reader that also takes the columns of this batch's unlabelled records for features."""
        targets = Cells.of(blank(batch, self.missing), find_column(self.target, batch.columns))
        has_rows = not has_value(targets)[batch.valid_rows()].all()
        found = self.features_in(batch) if has_rows else ()
        return replace(self, features=tuple({*self.features, *found}), is_guessing=False)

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
                f'Give it a text of up to {LONGEST_ID:,} bytes, or an integer, in column "'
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


def _digests(cells: Batch, has_them: NDArray[Any]) -> NDArray[np.uint32]:
    """0 for the records that do not have such cells."""
    digests: NDArray[np.uint32] = np.where(has_them, row_hashes(cells).astype(np.uint32) | 1, 0)
    return digests
