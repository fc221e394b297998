"""Checking X, y and sample_weight, with the errors that scikit-learn's users expect."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array, column_or_1d

from online_sqn.errors import DataError, OptionError

ClassWeight: TypeAlias = Mapping[Any, float] | Literal["balanced"] | None


def as_table(X: Any) -> Any:
    """A frame as it is, and anything else as a checked array or sparse matrix."""
    if isinstance(nw.from_native(X, eager_only=True, pass_through=True), nw.DataFrame):
        if 0 in X.shape:
            raise DataError(f"X has shape {X.shape}, but it must have rows and columns.")
        return X
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        # NumPy would turn the numbers of a mixed row into strings.
        X = np.array(X, dtype=object)
    return check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False, input_name="X")


def as_targets(y: Any, dtype: Any) -> NDArray[Any]:
    values = check_array(y, ensure_2d=False, dtype=dtype, input_name="y")
    vector: NDArray[Any] = column_or_1d(values, warn=True)
    return vector


def as_weights(sample_weight: Any, rows: int) -> NDArray[np.float64]:
    weights = np.asarray(1 if sample_weight is None else sample_weight, np.float64)
    if weights.shape not in ((), (rows,)):
        raise DataError(f"sample_weight has shape {weights.shape}, but X has {rows:,} rows.")
    return np.broadcast_to(weights, rows)


def class_weights(
    class_weight: ClassWeight, y: NDArray[Any], weights: NDArray[np.float64], *, is_whole: bool
) -> NDArray[np.float64]:
    """Each row's factor. `is_whole` says whether these are all the rows, as in `fit`."""
    labels, codes = np.unique(y, return_inverse=True)
    if isinstance(class_weight, Mapping):
        unknown = class_weight.keys() - {*labels.tolist()}
        if is_whole and unknown and not class_weight.keys() >= {*labels.tolist()}:
            raise OptionError(f"class_weight names {unknown.pop()!r}, which is not in y.")
        factors = np.array([class_weight.get(label, 1) for label in labels.tolist()], np.float64)
    elif class_weight != "balanced":
        raise OptionError(f'class_weight must be a dict, "balanced" or None, not {class_weight!r}.')
    elif is_whole:
        totals = np.bincount(codes, weights)
        factors = totals.sum() / np.count_nonzero(totals) / np.where(totals, totals, 1)
    else:
        raise OptionError(
            'class_weight="balanced" needs all the rows, so partial_fit cannot use it. Give a '
            "dict, such as compute_class_weight makes of a sample."
        )
    return factors[codes]
