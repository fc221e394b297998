"""Checks on what callers pass in. They run before any state is touched."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from online_sqn import limits
from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import FORMS
from online_sqn.solvers.threads import threads_for

Matrix: TypeAlias = Any
"""A float64 matrix, dense or in SciPy's CSR form."""


def as_count(name: str, value: object, *, least: int = 1) -> int:
    """A Python integer, since NumPy's narrow ones overflow in arithmetic on sizes."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def as_number(name: str, value: object, *, zero: bool = False) -> float:
    # `numpy.where` in a step-size schedule gives an array of no dimensions.
    scalar = value[()] if isinstance(value, np.ndarray) else value
    number = float(scalar) if isinstance(scalar, Real) else math.nan
    if not 0 <= number < math.inf or (number == 0 and not zero):
        bound = "0 or more" if zero else "above 0"
        raise OptionError(f"{name} must be a finite number, {bound}; got {value!r}.")
    return number


def check_precision(precision: object) -> None:
    if precision not in tuple(FORMS):
        raise OptionError(f'precision must be "gram" or "qr"; got {precision!r}.')


def check_width(columns: int) -> None:
    if columns > limits.WIDTH:
        raise LimitError(
            f"SQN keeps a square matrix over all columns, and {columns:,} is past the limit of "
            f"{limits.WIDTH:,}. Use fewer, or solve(..., memory=2), which keeps no such matrix."
        )


def check_outputs(outputs: int) -> None:
    if outputs > limits.WIDTH:
        raise LimitError(
            f"SQN's square matrix covers the right-hand sides too, and {outputs:,} is past the "
            f"limit of {limits.WIDTH:,}. Solve for fewer at a time."
        )


def check_cells(what: str, rows: int, columns: int) -> None:
    """No dense matrix that we make may be larger than the widest state."""
    if rows * columns > limits.WIDTH**2:
        raise LimitError(
            f"{what} would take {rows:,} × {columns:,} values, past the limit of "
            f"{limits.WIDTH**2:,}. Take fewer rows or right-hand sides at a time."
        )


def is_sparse(values: object) -> bool:
    """Unlike SciPy's own test, this does not narrow the type to a base class with no methods."""
    return sparse.issparse(values)


def as_floats(name: str, values: Any) -> Array:
    """A dense float64 array; the very one passed, if it is that already."""
    if is_sparse(values):
        check_cells(f"A dense copy of {name}", values.shape[0], math.prod(values.shape[1:]))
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


def as_rows(name: str, values: Any) -> Matrix:
    """As `as_floats`, except that a sparse matrix stays sparse."""
    if not is_sparse(values) or values.ndim != 2:
        return as_floats(name, values)
    rows = sparse.csr_array(values)
    return sparse.csr_array((as_floats(name, rows.data), rows.indices, rows.indptr), rows.shape)


def check_finite(name: str, matrix: Matrix, *, first_row: int = 0) -> None:
    flat = matrix.data if is_sparse(matrix) else matrix.ravel(order="K")
    # One pass of BLAS clears nearly every batch: NaN and infinity both fail the comparison.
    with threads_for(2 * flat.size):
        if not flat.size or blas.ddot(flat, flat) <= limits.MAGNITUDE**2:
            return
    if is_sparse(matrix):
        indices = np.transpose(matrix.tocoo().coords)[~(np.abs(flat) <= limits.MAGNITUDE)]
    else:
        indices = np.argwhere(~(np.abs(matrix) <= limits.MAGNITUDE))
    for row, column in indices[:1]:
        raise DataError(
            f"{name} holds {matrix[row, column]} at row {first_row + row}, column {column}. Values "
            f"must be finite and at most {limits.MAGNITUDE:g} in size: fix or drop that row."
        )


def as_batch(A_k: Any, b_k: Any, n: int, outputs: int | None) -> tuple[Matrix, Array]:
    """Finite matrices of rows × n and rows × outputs. A 1-D `A_k` is a single row."""
    A, b = as_rows("A_k", A_k), as_floats("b_k", b_k)
    if A.shape == (n,):
        A, b = A[np.newaxis], np.atleast_2d(b)
    if A.ndim != 2 or A.shape[1] != n:
        raise DataError(f"A_k has shape {A.shape}, but it must be a matrix of {n} columns.")
    rows = A.shape[0]
    if b.ndim not in (1, 2) or len(b) != rows or 0 in b.shape[1:]:
        raise DataError(
            f"b_k has shape {b.shape}, but A_k has {rows} rows. "
            f"Pass shape ({rows},), or ({rows}, outputs) for several right-hand sides."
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
