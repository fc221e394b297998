"""Rows of the sparse block. They name their own columns, so any model can take them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.features.hashing import hash_rows, stable_hash
from online_sqn.features.inputs.item import Input
from online_sqn.solvers.blas import SparseMatrix


@dataclass(frozen=True)
class SparseRows:
    terms: tuple[Input, ...]
    matrix: SparseMatrix
    """Rows × terms."""

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]], values: Iterable[float] | None = None) -> SparseRows:
        """From each row's terms, and their values in the same order. By default those are 1."""
        index: dict[Any, int] = {}
        columns = [index.setdefault(term, len(index)) for term in chain.from_iterable(rows)]
        starts = np.cumsum([0, *map(len, rows)])
        data = np.ones(len(columns)) if values is None else np.fromiter(values, float, len(columns))
        matrix = sparse.csr_array(
            (data, np.array(columns, np.intp), starts), (len(rows), len(index))
        )
        return cls(tuple(term if type(term) is Input else Input(*term) for term in index), matrix)

    @classmethod
    def stacked(cls, parts: Sequence[SparseRows]) -> SparseRows:
        terms, matrices = _aligned(parts)
        return cls(terms, sparse.vstack(matrices, "csr"))

    @classmethod
    def added(cls, parts: Sequence[SparseRows]) -> SparseRows | None:
        """The same rows' terms from several columns. None if there are none."""
        if len(filled := [part for part in parts if part.matrix.nnz]) < 2:
            return filled[0] if filled else None
        terms, matrices = _aligned(filled)
        return cls(terms, sum(matrices[1:], matrices[0]))

    def take(self, rows: slice | NDArray[Any]) -> SparseRows:
        """These rows, with only the terms that they have."""
        matrix = self.matrix[rows]
        used, indices = np.unique(matrix.indices, return_inverse=True)
        terms = tuple(map(self.terms.__getitem__, used.tolist()))
        return SparseRows(
            terms,
            sparse.csr_array((matrix.data, indices, matrix.indptr), (matrix.shape[0], len(used))),
        )

    def only(self, wanted: Callable[[Input], bool]) -> SparseRows:
        kept = [at for at, term in enumerate(self.terms) if wanted(term)]
        if len(kept) == len(self.terms):
            return self
        return SparseRows(tuple(self.terms[at] for at in kept), self.matrix[:, kept])

    def at(self, indices: Sequence[int] | NDArray[Any], width: int) -> Any:
        """The matrix with each term moved to that column, or left out if that is -1."""
        return self.matrix @ selection(indices, width)

    def hashes(self) -> NDArray[np.uint64]:
        """What `hash_rows` would give for the same cells as dense columns."""
        names = np.array([stable_hash(*term) for term in self.terms], np.uint64) | 1
        cells = (
            hash_rows(self.matrix.data[:, None], np.ones(1, np.uint64)) * names[self.matrix.indices]
        )
        totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells, dtype=np.uint64)])
        keys: NDArray[np.uint64] = np.diff(totals[self.matrix.indptr])
        return keys


def selection(indices: Sequence[int] | NDArray[Any], width: int) -> Any:
    """The sparse 0/1 matrix that moves each column to that index, or drops it if that is -1."""
    targets = np.asarray(indices, np.intp)
    starts = np.concatenate([[0], np.cumsum(targets >= 0)])
    return sparse.csr_array(
        (np.ones(starts[-1]), targets[targets >= 0], starts), (len(targets), width)
    )


def _aligned(parts: Sequence[SparseRows]) -> tuple[tuple[Input, ...], list[Any]]:
    index: dict[Input, int] = {}
    moves = [[index.setdefault(term, len(index)) for term in part.terms] for part in parts]
    return tuple(index), [
        part.at(move, len(index)) for part, move in zip(parts, moves, strict=True)
    ]
