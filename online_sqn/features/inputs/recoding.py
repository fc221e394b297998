"""From one encoding of rows to another, as inputs appear, move or turn sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows, selection


class Recoding:
    """Converts rows that were encoded with the `old` inputs to the `new` ones."""

    def __init__(self, old: Inputs, new: Inputs) -> None:
        self._new = new
        found = [new.find(item) for item in old.items]
        self._only_appends = found == list(range(len(old)))
        self.dense = selection([-1 if at is None else at for at in found], len(new))
        """The 0/1 matrix, old inputs × new inputs, that moves each one to its new position."""
        self.moved = [at for at, index in enumerate(found) if index is None]
        """The old inputs that are now in the sparse block."""
        self.moved_terms = SparseRows.of([self._terms(old.items[at]) for at in self.moved])
        """Those inputs × their terms."""

    def _terms(self, item: Input) -> list[Input]:
        """The terms that an input becomes when it leaves the dense block."""
        if item.role == "category" and item.column in self._new.sparse_columns:
            return self._new.terms(item.column, item.value)
        return [item] if self._new.belongs_in_sparse(item) else []

    def keeps(self, term: Input) -> bool:
        """Whether a term of the sparse block stays there."""
        is_dropped = self._new.sparse_columns.get(term.column) == "dropped"
        return not is_dropped and term not in self._new.index

    def of(
        self, encoded: NDArray[Any], terms: SparseRows | None
    ) -> tuple[NDArray[Any], SparseRows | None]:
        """The dense inputs and the sparse terms of some rows, in the new encoding."""
        recoded = self._dense_inputs(encoded)
        parts = []
        if terms is not None:
            kept = terms.only(self.keeps)
            parts.append(kept)
            if kept is not terms:
                # A merge can bring terms that this model's layer reads, and so keeps dense.
                indices = [self._new.index.get(term, -1) for term in terms.terms]
                recoded = recoded + terms.at(indices, len(self._new)).toarray()
        if self.moved:
            values = np.nan_to_num(encoded[:, self.moved].astype(np.float64))
            matrix = sparse.csr_array(values) @ self.moved_terms.matrix
            parts.append(SparseRows(self.moved_terms.terms, matrix))
        return recoded, SparseRows.added(parts)

    def _dense_inputs(self, encoded: NDArray[Any]) -> NDArray[Any]:
        if not self._only_appends:
            product: NDArray[Any] = encoded @ self.dense.astype(encoded.dtype)
            return product
        # A copy in the rows' own layout is several times quicker than the sparse product.
        wider = np.zeros_like(encoded, shape=(len(encoded), len(self._new)))
        wider[:, : encoded.shape[1]] = encoded
        return wider
