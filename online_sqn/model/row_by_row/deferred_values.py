"""New category values that widen the sums together, and not one at a time.

Each new dense input costs a copy of the sums and a factorisation. In a column of ids that is nearly
every row. So such a value is first a sparse term of its row, and gets its input when the waiting
rows are summed. The sums are the same either way.
"""

from __future__ import annotations

from online_sqn import limits
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.features.inputs.words import is_sentence
from online_sqn.features.spec import Spec

_MANY_VALUES = 32


def deferred_columns(spec: Spec, inputs: Inputs) -> frozenset[str]:
    """The dense columns that have many values already."""
    if not (spec.schema.open and inputs.has_sparse_block) or inputs.folds_case:
        return frozenset()
    columns = frozenset(
        column
        for column, count in inputs.value_counts.items()
        if count >= _MANY_VALUES
        and column not in inputs.sparse_columns
        and column not in inputs.numbers
    )
    # A row that would pass the limit must be refused when it comes.
    room = limits.WIDTH - spec.layout(inputs).width
    return columns if len(columns) * limits.CATEGORIES <= room // 2 else frozenset()


def can_be_deferred(text: str) -> bool:
    """Whether the text is one value, in the dense block and in the sparse one alike."""
    return text.isprintable() and not is_sentence(text)


def deferred_values(terms: SparseRows | None, columns: frozenset[str]) -> tuple[Input, ...]:
    """Those of the terms that are still to get an input."""
    if terms is None or not columns:
        return ()
    return tuple(term for term in terms.terms if term.column in columns and term.role == "category")
