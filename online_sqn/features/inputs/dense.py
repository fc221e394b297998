"""The dense inputs, each known by name, and the rules for what is sparse instead."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.features.caching import WithCaches
from online_sqn.features.hashing import stable_hash
from online_sqn.features.inputs import batch_summary, encoding
from online_sqn.features.inputs.item import Input, hashes_of
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.features.inputs.words import any_sentence, is_sentence, words_of
from online_sqn.solvers.blas import Array

SparseKind: TypeAlias = Literal["values", "words", "dropped", "shared"]
"""Each value of a "shared" column is a term, and a layer may read a dense copy of it as well."""

_FEWEST_SPARSE_NUMBERS = 128
_SPARSE_DENSITY = 1 / 4
"""Many numeric columns turn sparse if no row has this share of them."""


@dataclass(frozen=True)
class Inputs(WithCaches):
    """An ordered set of dense inputs. It grows as columns and category values appear.

    A column with too many values moves to the sparse block, as do numbers of which each row has
    few. Without a sparse block, a column keeps the fixed values and those with the smallest hashes,
    and folds the rest into buckets. Neither choice depends on the order of the rows, so shards
    that choose apart still add up to the same model.
    """

    items: tuple[Input, ...] = ()
    fixed: int = 0
    """How many leading inputs never move, since a layer may read them."""
    has_sparse_block: bool = True
    folds_case: bool = False
    """Whether values, and classes, that differ only in letter case are one."""
    sparse_columns: dict[str, SparseKind] = field(default_factory=dict)
    sparse_numbers: bool = False
    """Whether the numbers that some rows lack are in the sparse block."""
    complete: tuple[str, ...] | None = None
    """The columns that every row has had. None before the first row."""
    widest_row: int = 0
    """The most numbers that a row with a new column has had."""
    history_keys: tuple[str, ...] = ()
    """Columns that are left to their history by key, once they have more than a few values."""
    joins_sparse_block: bool = False
    """Whether a column with more than a few values follows others into the sparse block.

    Its products with their terms would otherwise be a large matrix, nearly all zeros."""

    def __len__(self) -> int:
        return len(self.items)

    @cached_property
    def index(self) -> dict[Input, int]:
        """Each input's position, by its `key`."""
        return {self.key(item): at for at, item in enumerate(self.items)}

    @cached_property
    def numbers(self) -> dict[str, int]:
        """The position of each numeric column's input."""
        return {item.column: at for at, item in enumerate(self.items) if item.role == "number"}

    @cached_property
    def is_number(self) -> NDArray[np.bool_]:
        return np.array([item.role == "number" for item in self.items], dtype=bool)

    @cached_property
    def is_copy(self) -> NDArray[np.bool_]:
        """Which inputs only repeat a term of the sparse block, for a layer to read."""
        return np.array([self.is_shared(item) for item in self.items], dtype=bool)

    def is_shared(self, item: Input) -> bool:
        return item.role == "category" and self.sparse_columns.get(item.column) == "shared"

    @cached_property
    def indicators(self) -> dict[int, int]:
        """For each number that has been missing: its position, and that of its indicator."""
        return {
            self.numbers[item.column]: at
            for at, item in enumerate(self.items)
            if item.role == "missing" and item.column in self.numbers
        }

    @cached_property
    def hashes(self) -> NDArray[np.uint64]:
        """A hash of each input's name."""
        return hashes_of(self.items)

    @cached_property
    def _number_names(self) -> tuple[str, ...]:
        return tuple(self.numbers)

    @property
    def is_sparse(self) -> bool:
        """Whether any column is in the sparse block."""
        return self.sparse_numbers or bool(self.sparse_columns)

    @cached_property
    def _dense_valued(self) -> set[str]:
        return {item.column for item in self.items if item.role in ("category", "bucket")}

    @cached_property
    def value_counts(self) -> Counter[str]:
        """By column, how many of its category values have a dense input."""
        return Counter(item.column for item in self.items if item.role == "category")

    def has_values(self, column: str) -> bool:
        """Whether the column has held a category value."""
        return column in self._dense_valued or column in self.sparse_columns

    def has_dense_values(self, column: str) -> bool:
        """Whether any of the column's category values has a dense input."""
        return column in self._dense_valued

    def folded(self, value: Any) -> Any:
        """A category value or a class in the form in which it is compared."""
        return value.casefold() if self.folds_case and type(value) is str else value

    def key(self, item: Input) -> Input:
        return Input(item.column, item.role, item.value.casefold()) if self.folds_case else item

    def find(self, item: Input) -> int | None:
        """The position of an input, or of its bucket if there is no sparse block. Else None."""
        key = self.key(item)
        at = self.index.get(key)
        if at is None and key.role == "category" and not self.has_sparse_block:
            return self.index.get(key.bucket)
        return at

    def belongs_in_sparse(self, item: Input) -> bool:
        if item.role == "number":
            return self.sparse_numbers and item.column not in self._complete
        return item.role == "category" and item.column in self.sparse_columns

    @cached_property
    def _complete(self) -> frozenset[str]:
        return frozenset(self.complete or ())

    def terms(self, column: str, value: str) -> list[Input]:
        """The sparse block's terms for a text in a sparse column."""
        kind = self.sparse_columns[column]
        if kind == "dropped" or not value:
            return []
        if kind == "shared":
            return [self.key(Input(column, "category", value))]
        if column in self._dense_valued and self.find(Input(column, "category", value)) is not None:
            return []
        # A column can turn out to hold sentences long after it was taken for categories.
        if kind == "words" or is_sentence(value):
            return [Input(column, "word", word) for word in words_of(value)]
        return [Input(column, "category", value.casefold() if self.folds_case else value)]

    def are_plain_ids(self, column: str, values: list[str]) -> bool:
        """Whether each of these texts of a sparse column is one term, unless it is empty."""
        kind = self.sparse_columns[column]
        if kind == "values" and column not in self._dense_valued:
            return not any_sentence(values)
        return kind == "shared"

    def imputed_values(self, chosen: Array, means: Array) -> Array:
        """The value that each input takes when it is missing.

        That is its mean. A number that has been missing before keeps the value `chosen` then.
        """
        values = means.copy()
        indices = list(self.indicators)
        values[indices] = np.nan_to_num(chosen[indices])
        return values

    def covering(self, batch: Batch) -> Inputs:
        """These inputs and those that a conformed batch adds. It is `self` if it adds nothing."""
        if not len(batch):
            return self
        items = self._new_numbers(batch)
        widest = batch_summary.widest_row(batch) if items and self.has_sparse_block else 0
        for at in batch_summary.columns_with_missing(batch.numbers):
            items.append(Input(batch.names[at], "missing"))
        for column, texts in batch.texts.items():
            if column not in self.sparse_columns:
                values = texts.unique().drop_null().to_pylist()
                items += [Input.of_text(column, value) for value in values]
            elif texts.index("").as_py() >= 0:
                items.append(Input(column, "missing"))
        # Once no column is complete, none can become so.
        complete = () if self.complete == () else batch_summary.complete_columns(batch)
        return self.including(Inputs(tuple(items), complete=complete, widest_row=widest))

    def _new_numbers(self, batch: Batch) -> list[Input]:
        """Inputs for the batch's numeric columns that have none and may need one."""
        if self.sparse_numbers and self.complete is not None:
            return []  # Earlier rows lacked a new column, so it belongs in the sparse block.
        names = batch.names if batch.sparse is None else (*batch.names, *batch.sparse.names)
        if names == self._number_names:
            return []
        return [Input(name) for name in names if name not in self.numbers]

    def including(self, other: Inputs) -> Inputs:
        """The union of these inputs and the other's. It is `self` if the other adds nothing."""
        added = self._new_items(other)
        complete = self._complete_in_both(other)
        sparse_columns = self._sparse_columns_of_both(other)
        sparse_numbers = self.sparse_numbers or other.sparse_numbers
        has_same_rules = (
            complete == self.complete
            and sparse_columns == self.sparse_columns
            and sparse_numbers == self.sparse_numbers
        )
        if has_same_rules and not added:
            return self
        union = replace(
            self,
            items=(*self.items, *added),
            sparse_columns=sparse_columns,
            sparse_numbers=sparse_numbers,
            complete=complete,
            widest_row=max(self.widest_row, other.widest_row),
        )
        union = union._within_limits()
        return self if union == self else union

    def _new_items(self, other: Inputs) -> list[Input]:
        """The other's inputs that these lack. Of several spellings of one, the first is kept."""
        new: dict[Input, Input] = {}
        for item in other.items:
            key = self.key(item)
            if key not in self.index:
                new.setdefault(key, item)
        return list(new.values())

    def _complete_in_both(self, other: Inputs) -> tuple[str, ...] | None:
        if self.complete is None:
            return other.complete
        if other.complete is None or other.complete == self.complete:
            return self.complete
        return tuple(name for name in self.complete if name in other._complete)

    def _sparse_columns_of_both(self, other: Inputs) -> dict[str, SparseKind]:
        """Where the two differ, a column keeps its kind here, unless the other has dropped it."""
        columns = other.sparse_columns | self.sparse_columns
        for name, kind in other.sparse_columns.items():
            if kind == "dropped":
                columns[name] = kind
        return columns

    def _within_limits(self) -> Inputs:
        """These inputs, with any that are too many moved to the sparse block or into buckets."""
        if not self.has_sparse_block:
            return replace(self, items=_fold_overflow(self.items, self.fixed))
        counts = self.value_counts
        crowded: dict[str, SparseKind] = {
            column: "values" for column, count in counts.items() if count > limits.CATEGORIES
        }
        for column in self.history_keys:
            if counts[column] > limits.HISTORY_KEY_CATEGORIES:
                crowded[column] = "dropped"
        most_numbers = max(_FEWEST_SPARSE_NUMBERS, self.widest_row / _SPARSE_DENSITY)
        rules = replace(
            self,
            sparse_columns=crowded | self.sparse_columns,
            sparse_numbers=self.sparse_numbers or len(self.numbers) > most_numbers,
        )
        if self.joins_sparse_block:
            joining: dict[str, SparseKind] = dict.fromkeys(rules.many_valued_columns(), "values")
            rules = replace(rules, sparse_columns=joining | rules.sparse_columns)
        dense = (item for item in self.items[self.fixed :] if not rules.belongs_in_sparse(item))
        return replace(rules, items=(*self.items[: self.fixed], *dense))

    def many_valued_columns(self) -> list[str]:
        """The dense columns that are costly beside the sparse block. None if there is no block."""
        if not (self.sparse_numbers or self.sparse_columns):
            return []
        return [
            column
            for column, count in self.value_counts.items()
            if count > limits.CATEGORIES_BESIDE_SPARSE
            and column not in self.sparse_columns
            and column not in self.history_keys
        ]

    def led_by(self, first: NDArray[np.intp]) -> Inputs:
        """The same inputs, with those at the positions `first` moved to the front and fixed."""
        order = [*first, *np.delete(np.arange(len(self)), first)]
        items = tuple(self.items[at] for at in order)
        fixed = len(first) if self.has_sparse_block else len(self)
        return replace(self, items=items, fixed=fixed)._within_limits()

    def encode(self, batch: Batch) -> NDArray[Any]:
        """A conformed batch as rows × inputs, with NaN for a missing number.

        What has no input is left out. The result may be the batch's own array.
        """
        is_plain = not batch.texts and batch.sparse is None and len(self) == len(batch.names)
        if is_plain and batch.names == self._number_names:
            return batch.numbers
        return encoding.dense_matrix(self, batch)

    def encode_sparse(self, batch: Batch) -> SparseRows | None:
        """The batch's terms in the sparse block, where a missing number is 0."""
        return encoding.sparse_terms(self, batch)


def _fold_overflow(items: tuple[Input, ...], fixed: int) -> tuple[Input, ...]:
    """The inputs, with each column's category values past the limit replaced by their buckets.

    The fixed values are kept first, and then those with the smallest hashes.
    """
    values: defaultdict[str, list[Input]] = defaultdict(list)
    for item in items:
        if item.role == "category":
            values[item.column].append(item)
    pinned = set(items[:fixed])
    folded: set[Input] = set()
    for of_column in values.values():
        if len(of_column) > limits.CATEGORIES:
            of_column.sort(key=lambda item: (item not in pinned, stable_hash(item.value)))
            folded.update(of_column[limits.CATEGORIES :])
    kept = (item.bucket if item in folded else item for item in items)
    return tuple(dict.fromkeys(kept))
