"""A hash of each row, which stands in for a random draw. Stored models rely on these bits."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.labels import label_text
from online_sqn.features.hashing import hash_cells, hash_rows, scramble, stable_hash
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.solvers.blas import Array

COLUMN_GROUPS = 16
_UNIT_HASHES = np.array([stable_hash("unit", unit) for unit in range(32)], dtype=np.uint64)


def keys_by_inputs(
    rows: EncodedRows, inputs: Inputs, classes: tuple[Any, ...]
) -> NDArray[np.uint64]:
    """From each row's inputs and target. The order of columns, and zeros, do not matter."""
    encoded = rows.encoded
    hashes = inputs.hashes
    if inputs.is_copy.any():
        encoded = encoded[:, ~inputs.is_copy]
        hashes = hashes[~inputs.is_copy]
    keys = hash_rows(encoded, hashes) + _target_keys(rows, classes)
    return keys if rows.sparse is None else keys + rows.sparse.hashes()


def keys_by_units(rows: EncodedRows, units: Array, classes: tuple[Any, ...]) -> NDArray[np.uint64]:
    """From a few hidden units, which is quicker for images. The units must be free of rounding."""
    hashes = _UNIT_HASHES[: units.shape[1]]
    return hash_rows(units[:, : len(hashes)], hashes) + _target_keys(rows, classes)


def class_keys(rows: EncodedRows, classes: tuple[Any, ...]) -> NDArray[np.uint64]:
    """From each row's class alone. 0 in a regression."""
    return _target_keys(rows, classes) if classes else np.zeros(len(rows), np.uint64)


def column_marks(rows: EncodedRows, inputs: Inputs) -> NDArray[np.uint16]:
    """Rows × `COLUMN_GROUPS`: a short hash of the cells in each group, the same in any encoding.

    It is odd if the group holds a category value.
    """
    keys = np.zeros((len(rows), COLUMN_GROUPS), np.uint64)
    has_category = np.zeros(keys.shape, bool)
    groups, is_category = _grouped(inputs.items)
    is_category &= ~inputs.is_copy
    order = np.argsort(groups)
    order = order[~inputs.is_copy[order]]
    present, starts = np.unique(groups[order], return_index=True)
    if len(present):
        cells = hash_cells(rows.encoded[:, order], inputs.hashes[order])
        keys[:, present] = np.add.reduceat(cells, starts, axis=1)
    for group in set(groups[is_category].tolist()):
        has_category[:, group] = rows.encoded[:, (groups == group) & is_category].any(axis=1)
    if rows.sparse is not None:
        matrix = rows.sparse.matrix
        groups, is_category = _grouped(rows.sparse.terms)
        cell_rows = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
        places = (cell_rows, groups[matrix.indices])
        np.add.at(keys, places, rows.sparse.cell_hashes())
        np.logical_or.at(has_category, places, is_category[matrix.indices])
    hashes = (scramble(keys) >> np.uint64(49)).astype(np.uint16)
    marks: NDArray[np.uint16] = hashes * np.uint16(2) + has_category
    return marks


def _grouped(items: tuple[Input, ...]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Each input's group, and whether it is a category value. Each word counts as a column."""
    names = (item.value if item.role == "word" else item.column for item in items)
    groups = np.fromiter(map(_group_of_name, names), np.intp, len(items))
    return groups, np.array([item.role in ("category", "bucket") for item in items], bool)


@lru_cache(maxsize=2**14)
def _group_of_name(name: str) -> int:
    return stable_hash(name) % COLUMN_GROUPS


def _target_keys(rows: EncodedRows, classes: tuple[Any, ...]) -> NDArray[np.uint64]:
    if not classes:
        return hash_rows(rows.targets, _UNIT_HASHES[:1])
    labels = np.array([stable_hash(label_text(label)) for label in classes], np.uint64)
    keys: NDArray[np.uint64] = labels[rows.targets.argmax(axis=1)]
    return keys
