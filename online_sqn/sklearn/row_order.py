"""Which rows to hand to the River estimator, how often, and in what order."""

import zlib
from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

# Weights are counts while they add up to at most this many for each row, or this many in all.
COPIES = 10
COPIED_ROWS = 100_000

_ODD = np.uint64(0x9E3779B97F4A7C15)


def are_counts(weights: NDArray[np.float64]) -> bool:
    """Whether to learn each row as many times as its weight says, as scikit-learn expects.

    River's estimators take weights as relative. The sums come out the same either way, but the
    automatic penalty, the layer and the calibration also depend on the number of rows. The model
    itself then tells whether the repeats are mere copies, as class weights make them.
    """
    are_whole = ((weights >= 0) & (weights == weights.round())).all()
    return bool(are_whole and weights.sum() <= max(COPIES * len(weights), COPIED_ROWS))


def shuffled(rows: NDArray[np.intp], X: Any, *vectors: NDArray[Any]) -> NDArray[np.intp]:
    """These row numbers in a random order that does not depend on how the table was sorted.

    A hidden layer is made from the first rows, and those of a sorted table lack whole classes.
    `vectors` have a value for each row of X, and tell equal rows apart.
    """
    keys = _hashes(vectors)
    if hasattr(X, "indptr"):
        cells = np.where(X.data == 0, np.uint64(0), _hashes([X.indices, X.data]))
        keys += np.diff(np.cumsum(np.append(np.uint64(0), cells))[X.indptr])
    elif isinstance(X, np.ndarray):
        keys += _hashes(X.T)
    else:
        keys += _hashes(column.to_numpy() for column in nw.from_native(X).iter_columns())
    return np.random.default_rng(0).permutation(rows[np.argsort(keys[rows])])


def _hashes(columns: Iterable[NDArray[Any]]) -> NDArray[np.uint64]:
    """One for each row."""
    keys: Any = np.uint64(1)
    for column in columns:
        if column.dtype.kind in "biufmM":
            bits = column.astype(np.float64).view(np.uint64)
        else:
            texts = (repr(cell).encode() for cell in column.tolist())
            bits = np.fromiter(map(zlib.crc32, texts), np.uint64, len(column))
        keys = (keys ^ bits ^ (bits >> np.uint64(32))) * _ODD
    return np.asarray(keys)
