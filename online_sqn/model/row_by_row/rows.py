"""One encoded row, in plain Python objects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.inputs.sparse_rows import SparseRows

Row: TypeAlias = Sequence[float]

Terms: TypeAlias = list[tuple[tuple[str, str, str], float]]
"""Terms of the sparse block, as plain tuples since those are quicker to make, and their values."""

NUMBER_TYPES = frozenset(
    {float, int, *(np.dtype(code).type for code in np.typecodes["AllInteger"] + "efd")}
)
"""The types that are a number wherever they stand. A bool is not, since files read it as text."""


def plain_number(value: Any) -> float | None:
    """A target or a weight as a float, or None if it needs the checks of a batch."""
    if type(value) is not float:
        if type(value) not in NUMBER_TYPES and type(value) is not bool:
            return None
        try:
            value = float(value)
        except OverflowError:
            return None
    return value if abs(value) <= limits.MAGNITUDE else None


class SparseRow(list[float]):
    """The dense inputs of a row that also has terms in the sparse block."""

    terms: Terms

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and self.terms == getattr(other, "terms", None)

    def __ne__(self, other: object) -> bool:
        return not self == other


def with_terms(dense: Row, terms: Terms) -> Row:
    """A row of dense inputs that also carries its sparse terms, if it has any."""
    if not terms:
        return dense
    row = SparseRow(dense)
    row.terms = terms
    return row


def sparse_rows(rows: Sequence[Row]) -> SparseRows | None:
    """The sparse terms of these rows, or None if no row has any."""
    each: list[Terms] = [getattr(row, "terms", []) for row in rows]
    if not any(each):
        return None
    names = [[term for term, _ in terms] for terms in each]
    values = (value for terms in each for _, value in terms)
    return SparseRows.of(names, values)


def first_row(encoded: NDArray[Any], terms: SparseRows | None) -> Row:
    """The row of an encoded batch that has only one."""
    dense: Row = encoded[0].tolist()
    if terms is None:
        return dense
    cells = zip(terms.matrix.indices.tolist(), terms.matrix.data.tolist(), strict=True)
    return with_terms(dense, [(terms.terms[at], value) for at, value in cells])
