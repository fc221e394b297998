"""From one encoding of rows to another, as inputs appear, move or turn sparse."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import filterfalse
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows, looked_up, selection


class Recoding:
    """Converts rows that were encoded with the `old` inputs to the `new` ones."""

    def __init__(self, old: Inputs, new: Inputs) -> None:
        self._old = old
        self._new = new
        found = [new.find(item) for item in old.items]
        self._targets = np.array([-1 if at is None else at for at in found], np.intp)
        self.dense = selection(self._targets, len(new))
        """The 0/1 matrix, old inputs × new inputs, that moves each one to its new position."""
        is_sparse = np.append(new.is_copy, True)[self._targets]
        self.moved: list[int] = np.flatnonzero(is_sparse & ~old.is_copy).tolist()
        """The old inputs that are now in the sparse block."""
        self.moved_terms = SparseRows.of([self._terms(old.items[at]) for at in self.moved])
        """Those inputs × their terms."""

    def _terms(self, item: Input) -> list[Input]:
        """The terms that an input becomes when it leaves the dense block."""
        if item.role == "category" and item.column in self._new.sparse_columns:
            return self._new.terms(item.column, item.value)
        return [item] if self._new.belongs_in_sparse(item) else []

    @cached_property
    def _gained(self) -> dict[Input, int]:
        """The position of each new input. Old rows can have it as a term."""
        return {item: at for item, at in self._new.index.items() if item not in self._old.index}

    @cached_property
    def _leaving(self) -> set[Input]:
        return set(filterfalse(self._new.is_shared, self._gained))

    def keeps(self, term: Input) -> bool:
        """Whether a term of the sparse block stays there."""
        is_dropped = self._new.sparse_columns.get(term.column) == "dropped"
        return not is_dropped and term not in self._leaving

    def keeps_all(self, terms: Sequence[Input]) -> bool:
        """It is far quicker than asking for each."""
        is_newly_dropped = any(
            kind == "dropped" and self._old.sparse_columns.get(column, kind) != kind
            for column, kind in self._new.sparse_columns.items()
        )
        return not is_newly_dropped and (not self._leaving or self._leaving.isdisjoint(terms))

    def of(
        self, encoded: NDArray[Any], terms: SparseRows | None
    ) -> tuple[NDArray[Any], SparseRows | None]:
        """The dense inputs and the sparse terms of some rows, in the new encoding."""
        recoded = self._dense_inputs(encoded)
        parts = []
        if terms is not None:
            parts.append(terms if self.keeps_all(terms.terms) else terms.only(self.keeps))
            if self._gained:
                recoded = self._with_gained(recoded, terms)
        if self.moved:
            parts.append(self._moved_rows(encoded))
        return recoded, SparseRows.added(parts)

    def _moved_rows(self, encoded: NDArray[Any]) -> SparseRows:
        """A missing number is 0 there."""
        rows, columns = np.nonzero(encoded != 0)
        values = np.nan_to_num(encoded[rows, columns].astype(np.float64))
        cells = sparse.csr_array((values, (rows, columns)), encoded.shape)
        return SparseRows(self.moved_terms.terms, cells[:, self.moved] @ self.moved_terms.matrix)

    def _with_gained(self, recoded: NDArray[Any], terms: SparseRows) -> NDArray[Any]:
        """Write the terms that the new layer reads, or that a merge has brought, as inputs."""
        cells = terms.at(looked_up(self._gained, terms.terms), len(self._new)).tocoo()
        if (cells.data != 1).any():
            recoded = recoded.astype(np.float64)
        recoded[cells.coords] = cells.data
        return recoded

    def _dense_inputs(self, encoded: NDArray[Any]) -> NDArray[Any]:
        """A new array. Copying in the rows' own layout is far quicker than the sparse product."""
        targets = self._targets
        sources = np.flatnonzero(targets >= 0)
        if len(np.unique(targets[sources])) < len(sources):
            # Several values share a bucket.
            product: NDArray[Any] = encoded @ self.dense.astype(encoded.dtype)
            return product
        if np.array_equal(targets, np.arange(len(targets))):
            wider = np.zeros_like(encoded, shape=(len(encoded), len(self._new)))
            wider[:, : len(targets)] = encoded
            return wider
        if not len(sources):
            return np.zeros_like(encoded, shape=(len(encoded), len(self._new)))
        source_of = np.full(len(self._new), -1)
        source_of[targets[sources]] = sources
        moved = encoded[:, source_of] if encoded.flags.f_contiguous else encoded.take(source_of, 1)
        moved[:, source_of < 0] = 0
        return moved
