"""Two ways to keep the sum MᵀM over all rows of M seen so far.

With M = [A, b] that sum holds AᵀA, Aᵀb and bᵀb: all that least squares needs of the rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from scipy.linalg import blas, lapack

from online_sqn.solvers.blas import Array, fortran, matmul
from online_sqn.solvers.threads import threads_for

Precision: TypeAlias = Literal["gram", "qr"]

_SMALL = 32
_STRIP = 128


class Information(ABC):
    precision: ClassVar[Precision]

    def __init__(self, upper: Array) -> None:
        self.upper = np.asfortranarray(upper)
        """An upper triangle with zeros below it, in column order for in-place BLAS."""

    def __len__(self) -> int:
        return len(self.upper)

    def copy(self) -> Self:
        return type(self)(self.upper.copy(order="F"))

    def packed(self) -> Array:
        """The triangle alone, column by column."""
        entries: Array = self.upper.T[np.tri(len(self), dtype=bool)]
        return entries

    @classmethod
    def unpacked(cls, packed: Array) -> Self:
        size = int(np.sqrt(2 * len(packed)))
        upper = np.zeros((size, size), order="F")
        upper.T[np.tri(size, dtype=bool)] = packed
        return cls(upper)

    @abstractmethod
    def add_rows(self, rows: Array) -> None: ...

    @abstractmethod
    def add(self, other: Self, factor: float = 1.0) -> None:
        """Add `factor` times another sum."""

    @abstractmethod
    def scale(self, factor: float) -> None: ...

    @abstractmethod
    def gram(self) -> Array:
        """MᵀM as a new symmetric matrix."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of MᵀM."""

    @abstractmethod
    def transformed(self, transform: Any) -> Self:
        """The sum that the rows of M @ transform would have given. `transform` may be sparse."""


class Gram(Information):
    """MᵀM itself. Fast, but it squares the condition number."""

    precision = "gram"

    def add_rows(self, rows: Array) -> None:
        if rows.size:
            a, transposed = fortran(rows)
            with threads_for(rows.size * len(self)):
                self.upper = blas.dsyrk(1.0, a, 1.0, self.upper, 1 - transposed, 0, True)

    def add(self, other: Self, factor: float = 1.0) -> None:
        self.upper += other.upper if factor == 1 else factor * other.upper

    def scale(self, factor: float) -> None:
        self.upper *= factor

    def gram(self) -> Array:
        full = self.upper.copy(order="F")
        # Strip by strip, the transpose stays in the cache.
        for start in range(0, len(full), _STRIP):
            full[start:, start : start + _STRIP] += self.upper[start : start + _STRIP, start:].T
        np.fill_diagonal(full, self.upper.diagonal())
        return full

    def diagonal(self) -> Array:
        return self.upper.diagonal().copy()

    def transformed(self, transform: Any) -> Self:
        return type(self)(np.triu(transform.T @ (transform.T @ self.gram()).T))


class Triangle(Information):
    """R of M = QR, so that RᵀR = MᵀM. Twice the digits, at three to four times the cost."""

    precision = "qr"

    def add_rows(self, rows: Array) -> None:
        self._absorb(rows, triangular_rows=0)

    def add(self, other: Self, factor: float = 1.0) -> None:
        self._absorb(np.sqrt(factor) * other.upper, triangular_rows=len(other))

    def scale(self, factor: float) -> None:
        self.upper *= np.sqrt(factor)

    def gram(self) -> Array:
        return matmul(self.upper.T, self.upper)

    def diagonal(self) -> Array:
        squares: Array = np.einsum("ij,ij->j", self.upper, self.upper)
        return squares

    def transformed(self, transform: Any) -> Self:
        result = type(self)(np.zeros((transform.shape[1],) * 2))
        result.add_rows(self.upper @ transform)
        return result

    def _absorb(self, rows: Array, triangular_rows: int) -> None:
        if not rows.size:
            return
        if max(rows.shape) <= _SMALL:
            self.upper = _reflected_in(self.upper, rows)
        else:
            block = min(32, len(self))
            with threads_for(2 * rows.size * len(self)):
                self.upper = lapack.dtpqrt(triangular_rows, block, self.upper, rows, 1)[0]


def _reflected_in(upper: Array, rows: Array) -> Array:
    """What `tpqrt` does, in long doubles.

    Rounding grows with the number of updates, and small ones are many. They are also the ones
    that can afford wider arithmetic.
    """
    r, below = upper.astype(np.longdouble), rows.astype(np.longdouble)
    for j in range(len(r)):
        if squares := below[:, j] @ below[:, j]:
            pivot = -np.copysign(np.sqrt(r[j, j] ** 2 + squares), r[j, j])
            v = below[:, j] / (r[j, j] - pivot)
            change = (pivot - r[j, j]) / pivot * (r[j, j:] + v @ below[:, j:])
            r[j, j:] -= change
            below[:, j:] -= v[:, None] * change
    return np.asfortranarray(r, np.float64)


FORMS: dict[str, type[Information]] = {form.precision: form for form in (Gram, Triangle)}


def no_information(size: int, precision: Precision) -> Information:
    return FORMS[precision](np.zeros((size, size), order="F"))
