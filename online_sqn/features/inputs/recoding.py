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
    def __init__(self, old: Inputs, new: Inputs) -> None:
        self._new, found = new, [new.find(item) for item in old.items]
        self.dense = selection([-1 if at is None else at for at in found], len(new))
        """Old inputs × new inputs."""
        self.moved = [at for at, index in enumerate(found) if index is None]
        """The old inputs that are now in the sparse block."""
        items = (old.items[at] for at in self.moved)
        self.moved_terms = SparseRows.of([self._terms(item) for item in items])
        """Those inputs × their terms."""

    def _terms(self, item: Input) -> list[Input]:
        if item.role == "category" and item.column in self._new.sparse_columns:
            return self._new.terms(item.column, item.value)
        return [item] if self._new.belongs_in_sparse(item) else []

    def keeps(self, term: Input) -> bool:
        """Whether a term of the sparse block stays there."""
        new = self._new
        return new.sparse_columns.get(term.column) != "dropped" and term not in new.index

    def of(
        self, encoded: NDArray[Any], terms: SparseRows | None
    ) -> tuple[NDArray[Any], SparseRows | None]:
        recoded, parts = encoded @ self.dense.astype(encoded.dtype), []
        if terms is not None:
            parts.append(kept := terms.only(self.keeps))
            if kept is not terms:
                # A merge can bring terms that this model's layer reads.
                indices = [self._new.index.get(term, -1) for term in terms.terms]
                recoded = recoded + terms.at(indices, len(self._new)).toarray()
        if self.moved:
            moved = sparse.csr_array(np.nan_to_num(encoded[:, self.moved].astype(np.float64)))
            parts.append(SparseRows(self.moved_terms.terms, moved @ self.moved_terms.matrix))
        return recoded, SparseRows.added(parts)
