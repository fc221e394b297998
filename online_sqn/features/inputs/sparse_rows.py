"""Rows of the sparse block. They name their own columns, so any model can take them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count, repeat
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.features.hashing import hash_cells
from online_sqn.features.inputs.item import Input, hashes_of
from online_sqn.solvers.blas import SparseMatrix

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class SparseRows:
    """A sparse matrix of rows, with the name of the term that each column holds."""

    terms: tuple[Input, ...]
    matrix: SparseMatrix
    """Rows × terms."""

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]], values: Iterable[float] | None = None) -> SparseRows:
        """Build from each row's terms. `values` are in the same order, and by default are 1."""
        cells = list(chain.from_iterable(rows))
        index = positions(cells)
        columns = looked_up(index, cells)
        starts = np.cumsum([0, *map(len, rows)])
        data = np.ones(len(columns)) if values is None else np.fromiter(values, float, len(columns))
        shape = (len(rows), len(index))
        matrix = sparse.csr_array((data, columns, starts), shape)
        return cls(tuple(map(tuple.__new__, repeat(Input), index)), matrix)

    @classmethod
    def stacked(cls, parts: Sequence[SparseRows]) -> SparseRows:
        """The rows of all the parts, one part after another, with terms aligned by name."""
        terms, matrices = _aligned(parts)
        return cls(terms, sparse.vstack(matrices, "csr"))

    @classmethod
    def beside(cls, parts: Sequence[SparseRows]) -> SparseRows | None:
        """`added`, for parts that have no term in common."""
        filled = [part for part in parts if part.matrix.nnz]
        if len(filled) < 2:
            return filled[0] if filled else None
        terms = tuple(chain.from_iterable(part.terms for part in filled))
        return cls(terms, sparse.hstack([part.matrix for part in filled], "csr"))

    @classmethod
    def added(cls, parts: Sequence[SparseRows]) -> SparseRows | None:
        """The sum of parts that hold different terms of the same rows. None if all are empty."""
        filled = [part for part in parts if part.matrix.nnz]
        if not filled:
            return None
        if len(filled) == 1:
            return filled[0]
        terms, matrices = _aligned(filled)
        return cls(terms, sum(matrices[1:], matrices[0]))

    def take(self, rows: slice | NDArray[Any]) -> SparseRows:
        """These rows, with only the terms that they have."""
        matrix = self.matrix[rows]
        used, indices = np.unique(matrix.indices, return_inverse=True)
        terms = tuple(map(self.terms.__getitem__, used.tolist()))
        shape = (matrix.shape[0], len(used))
        return SparseRows(terms, sparse.csr_array((matrix.data, indices, matrix.indptr), shape))

    def only(self, wanted: Callable[[Input], bool]) -> SparseRows:
        """These rows with only the wanted terms. It is `self` if all are wanted."""
        kept = [at for at, term in enumerate(self.terms) if wanted(term)]
        if len(kept) == len(self.terms):
            return self
        return SparseRows(tuple(self.terms[at] for at in kept), self.matrix[:, kept])

    def at(self, indices: Sequence[int] | NDArray[Any], width: int) -> Any:
        """A matrix of `width` columns with term i in column `indices[i]`. -1 leaves it out."""
        return self.matrix @ selection(indices, width)

    def hashes(self) -> NDArray[np.uint64]:
        """A hash of each row, equal to what `hash_rows` gives for the same cells when dense."""
        cells = self.cell_hashes()
        # The sum of a row's cells is the difference of two running totals.
        totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells, dtype=np.uint64)])
        keys: NDArray[np.uint64] = np.diff(totals[self.matrix.indptr])
        return keys

    def cell_hashes(self) -> NDArray[np.uint64]:
        """A hash of each stored cell, from its term and its value."""
        return hash_cells(self.matrix.data, hashes_of(self.terms)[self.matrix.indices])


def positions(items: Iterable[_Item]) -> dict[_Item, int]:
    """The distinct items, numbered in the order in which they first come."""
    return dict(zip(dict.fromkeys(items), count()))


def looked_up(index: Mapping[_Item, int], items: Sequence[_Item]) -> NDArray[np.intp]:
    """Each item's position, or -1."""
    return np.fromiter(map(index.get, items, repeat(-1)), np.intp, len(items))


def selection(indices: Sequence[int] | NDArray[Any], width: int) -> Any:
    """The sparse 0/1 matrix that moves each column to that index, or drops it if that is -1."""
    targets = np.asarray(indices, np.intp)
    is_kept = targets >= 0
    starts = np.concatenate([[0], np.cumsum(is_kept)])
    ones = np.ones(starts[-1])
    return sparse.csr_array((ones, targets[is_kept], starts), (len(targets), width))


def _aligned(parts: Sequence[SparseRows]) -> tuple[tuple[Input, ...], list[Any]]:
    """The terms of all the parts, and each part's matrix with a column for every one."""
    index = positions(chain.from_iterable(part.terms for part in parts))
    matrices = [part.at(looked_up(index, part.terms), len(index)) for part in parts]
    return tuple(index), matrices
