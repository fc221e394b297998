"""A hash of each row, which stands in for a random draw. Stored models rely on these bits."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.columns.labels import label_text
from online_sqn.features.hashing import hash_rows, stable_hash
from online_sqn.features.inputs.dense import Inputs
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.solvers.blas import Array

_UNIT_HASHES = np.array([stable_hash("unit", unit) for unit in range(32)], dtype=np.uint64)


def keys_by_inputs(
    rows: EncodedRows, inputs: Inputs, classes: tuple[Any, ...]
) -> NDArray[np.uint64]:
    """From each row's inputs and target. The order of columns, and zeros, do not matter."""
    keys = hash_rows(rows.encoded, inputs.hashes) + _target_keys(rows, classes)
    return keys if rows.sparse is None else keys + rows.sparse.hashes()


def keys_by_units(rows: EncodedRows, units: Array, classes: tuple[Any, ...]) -> NDArray[np.uint64]:
    """From a few hidden units, which is quicker for images. The units must be free of rounding."""
    hashes = _UNIT_HASHES[: units.shape[1]]
    return hash_rows(units[:, : len(hashes)], hashes) + _target_keys(rows, classes)


def _target_keys(rows: EncodedRows, classes: tuple[Any, ...]) -> NDArray[np.uint64]:
    if not classes:
        return hash_rows(rows.targets, _UNIT_HASHES[:1])
    labels = np.array([stable_hash(label_text(label)) for label in classes], np.uint64)
    keys: NDArray[np.uint64] = labels[rows.targets.argmax(axis=1)]
    return keys
