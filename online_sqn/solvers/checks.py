"""Checks on what callers pass in. They run before any state is touched."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from online_sqn import limits
from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import FORMS


def check_count(name: str, value: object, *, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def check_number(name: str, value: object, *, zero: bool = False) -> None:
    finite = isinstance(value, Real) and math.isfinite(value)
    if not finite or value < 0 or (value == 0 and not zero):  # type: ignore[operator]
        bound = "0 or more" if zero else "above 0"
        raise OptionError(f"{name} must be a finite number, {bound}; got {value!r}.")


def check_precision(precision: object) -> None:
    if precision not in tuple(FORMS):
        raise OptionError(f'precision must be "gram" or "qr"; got {precision!r}.')


def check_width(columns: int) -> None:
    if columns > limits.WIDTH:
        raise LimitError(
            f"SQN keeps a square matrix over all columns, and {columns:,} is past the limit of "
            f'{limits.WIDTH:,}. Use fewer, or method="newton", which keeps no such matrix.'
        )


def is_sparse(values: object) -> bool:
    """Unlike SciPy's own test, this does not narrow the type to a base class with no methods."""
    return sparse.issparse(values)


def as_floats(name: str, values: Any) -> Array:
    """A dense float64 array; the very one passed, if it is that already."""
    try:
        array = values.toarray() if is_sparse(values) else np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        if np.ma.is_masked(values):
            raise TypeError("some are masked")
        floats: Array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must be an array of real numbers: {error}.") from error
    return floats


def check_finite(name: str, matrix: Array, *, first_row: int = 0) -> None:
    flat = matrix.ravel(order="K")
    # One pass of BLAS clears nearly every batch: NaN and infinity both fail the comparison.
    if not flat.size or blas.ddot(flat, flat) <= limits.MAGNITUDE**2:
        return
    for row, column in np.argwhere(~(np.abs(matrix) <= limits.MAGNITUDE))[:1]:
        raise DataError(
            f"{name} holds {matrix[row, column]} at row {first_row + row}, column {column}. Values "
            f"must be finite and at most {limits.MAGNITUDE:g} in size: fix or drop that row."
        )


def as_batch(A_k: Any, b_k: Any, n: int, outputs: int | None) -> tuple[Array, Array]:
    """Finite matrices of rows × n and rows × outputs. A 1-D `A_k` is a single row."""
    A, b = as_floats("A_k", A_k), as_floats("b_k", b_k)
    if A.ndim == 1 and b.ndim <= 1:
        A, b = A[np.newaxis], b.reshape(1, b.size)
    if A.ndim != 2 or A.shape[1] != n:
        raise DataError(f"A_k has shape {A.shape}, but it must be a matrix of {n} columns.")
    if b.ndim not in (1, 2) or len(b) != len(A) or 0 in b.shape[1:]:
        raise DataError(
            f"b_k has shape {b.shape}, but A_k has {len(A)} rows. "
            f"Pass shape ({len(A)},), or ({len(A)}, outputs) for several right-hand sides."
        )
    b = b[:, np.newaxis] if b.ndim == 1 else b
    if outputs is not None and b.shape[1] != outputs:
        raise DataError(f"b_k has {b.shape[1]} right-hand sides, but it must have {outputs}.")
    check_finite("A_k", A)
    check_finite("b_k", b)
    return A, b


def as_start(x0: Any, n: int, outputs: int | None = None) -> Array:
    """A copy of x₀, or zeros. A vector stays one: it serves every right-hand side."""
    if x0 is None:
        return np.zeros(n)
    start = as_floats("x0", x0).copy()
    if start.shape[:1] != (n,) or start.ndim > 2 or not start.size:
        raise DataError(f"x0 has shape {start.shape}, but it must be ({n},) or ({n}, outputs).")
    if outputs is not None and start.shape[1:] not in ((), (outputs,)):
        raise DataError(f"x0 has shape {start.shape}, but it must be ({n},) or ({n}, {outputs}).")
    check_finite("x0", start.reshape(n, -1))
    return start
