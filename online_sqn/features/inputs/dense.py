"""The dense inputs, each known by name, and the rules for what is sparse instead."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn import limits
from online_sqn.batch import Batch, Texts
from online_sqn.features.caching import WithCaches
from online_sqn.features.hashing import stable_hash
from online_sqn.features.inputs.item import Input
from online_sqn.features.inputs.sparse_rows import SparseRows
from online_sqn.features.inputs.words import length_in_words, words_of
from online_sqn.solvers.blas import Array

SparseKind: TypeAlias = Literal["values", "words", "dropped"]

_FEWEST_SPARSE_NUMBERS = 128
_SPARSE_DENSITY = 1 / 4
_WORDS_OF_A_SENTENCE = 5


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

    def __len__(self) -> int:
        return len(self.items)

    @cached_property
    def index(self) -> dict[Input, int]:
        return {self._key(item): at for at, item in enumerate(self.items)}

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {item.column: at for at, item in enumerate(self.items) if item.role == "number"}

    @cached_property
    def is_number(self) -> NDArray[np.bool_]:
        return np.array([item.role == "number" for item in self.items], dtype=bool)

    @cached_property
    def indicators(self) -> dict[int, int]:
        """For each number that has been missing, the input that says so."""
        return {
            self.numbers[item.column]: at
            for at, item in enumerate(self.items)
            if item.role == "missing" and item.column in self.numbers
        }

    @cached_property
    def hashes(self) -> NDArray[np.uint64]:
        return np.array([stable_hash(*item) for item in self.items], dtype=np.uint64)

    @cached_property
    def _number_names(self) -> tuple[str, ...]:
        return tuple(self.numbers)

    @property
    def is_sparse(self) -> bool:
        return self.sparse_numbers or bool(self.sparse_columns)

    @cached_property
    def _dense_valued(self) -> set[str]:
        return {item.column for item in self.items if item.role in ("category", "bucket")}

    def has_values(self, column: str) -> bool:
        """Whether the column has held a category value."""
        return column in self._dense_valued or column in self.sparse_columns

    def folded(self, value: Any) -> Any:
        """What a category value or a class is known by."""
        return value.casefold() if self.folds_case and type(value) is str else value

    def _key(self, item: Input) -> Input:
        return Input(item.column, item.role, item.value.casefold()) if self.folds_case else item

    def find(self, item: Input) -> int | None:
        at = self.index.get(item := self._key(item))
        is_bucketed = at is None and item.role == "category" and not self.has_sparse_block
        return self.index.get(item.bucket) if is_bucketed else at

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
        if column in self._dense_valued and self.find(Input(column, "category", value)) is not None:
            return []
        # A column can turn out to hold sentences long after it was taken for categories.
        if kind == "words" or (len(value) > 8 and length_in_words(value) >= _WORDS_OF_A_SENTENCE):
            return [Input(column, "word", word) for word in words_of(value)]
        return [Input(column, "category", value.casefold() if self.folds_case else value)]

    def imputed_values(self, chosen: Array, means: Array) -> Array:
        """What a missing number is read as: its mean, unless it has been missing before."""
        values, indices = means.copy(), list(self.indicators)
        values[indices] = np.nan_to_num(chosen[indices])
        return values

    def covering(self, batch: Batch) -> Inputs:
        """These inputs and those that a conformed batch adds."""
        if not len(batch):
            return self
        names = batch.names if batch.sparse is None else (*batch.names, *batch.sparse.names)
        is_known = names == self._number_names or (
            self.sparse_numbers and self.complete is not None
        )
        items = [] if is_known else [Input(name) for name in names if name not in self.numbers]
        widest = _widest_row(batch) if items and self.has_sparse_block else 0
        items += [Input(batch.names[at], "missing") for at in _columns_with_missing(batch.numbers)]
        for column, texts in batch.texts.items():
            if column in self.sparse_columns:
                items += [Input(column, "missing")] * (texts.index("").as_py() >= 0)
            else:
                items += [Input.of_text(column, v) for v in texts.unique().drop_null().to_pylist()]
        complete = _complete_columns(batch) if self.complete != () else ()
        return self.including(Inputs(tuple(items), complete=complete, widest_row=widest))

    def including(self, other: Inputs) -> Inputs:
        """The union. It is these very inputs if the other adds nothing."""
        new = {
            key: item
            for item in reversed(other.items)
            if (key := self._key(item)) not in self.index
        }
        complete = other.complete if self.complete is None else self.complete
        if complete and other.complete is not None and complete != other.complete:
            complete = tuple(name for name in complete if name in other._complete)
        columns = other.sparse_columns | self.sparse_columns
        columns |= {name: kind for name, kind in other.sparse_columns.items() if kind == "dropped"}
        has_numbers = self.sparse_numbers or other.sparse_numbers
        rules = complete, columns, has_numbers
        if not new and rules == (self.complete, self.sparse_columns, self.sparse_numbers):
            return self
        added = (new[key] for key in dict.fromkeys(map(self._key, other.items)) if key in new)
        grown = replace(
            self,
            items=(*self.items, *added),
            sparse_columns=columns,
            sparse_numbers=has_numbers,
            complete=complete,
            widest_row=max(self.widest_row, other.widest_row),
        )._within_limits()
        return self if grown == self else grown

    def _within_limits(self) -> Inputs:
        if not self.has_sparse_block:
            return replace(self, items=_fold_overflow(self.items, self.fixed))
        counts = Counter(item.column for item in self.items if item.role == "category")
        crowded: dict[str, SparseKind] = {
            k: "values" for k, n in counts.items() if n > limits.CATEGORIES
        }
        is_wide = len(self.numbers) > max(_FEWEST_SPARSE_NUMBERS, self.widest_row / _SPARSE_DENSITY)
        rules = replace(
            self,
            sparse_columns=crowded | self.sparse_columns,
            sparse_numbers=self.sparse_numbers or is_wide,
        )
        dense = (item for item in self.items[self.fixed :] if not rules.belongs_in_sparse(item))
        return replace(rules, items=(*self.items[: self.fixed], *dense))

    def led_by(self, first: NDArray[np.intp]) -> Inputs:
        """The same inputs with those first, and fixed."""
        order = [*first, *np.delete(np.arange(len(self)), first)]
        fixed = len(first) if self.has_sparse_block else len(self)
        return replace(
            self, items=tuple(self.items[at] for at in order), fixed=fixed
        )._within_limits()

    def encode(self, batch: Batch) -> NDArray[Any]:
        """Rows × inputs, with NaN for a missing number. What has no input is left out."""
        is_plain = not batch.texts and batch.sparse is None and len(self) == len(batch.names)
        if is_plain and batch.names == self._number_names:
            return batch.numbers
        encoded = np.zeros((len(batch), len(self)), order="F")
        known = [at for at, name in enumerate(batch.names) if name in self.numbers]
        encoded[:, [self.numbers[batch.names[at]] for at in known]] = batch.numbers[:, known]
        if batch.sparse is not None:
            rows, columns, values = batch.sparse.cells()
            indices = np.array(
                [self.numbers.get(name, -1) for name in batch.sparse.names], np.intp
            )[columns]
            encoded[rows[indices >= 0], indices[indices >= 0]] = values[indices >= 0]
        for source in _columns_with_missing(batch.numbers):
            if (at := self.find(Input(batch.names[source], "missing"))) is not None:
                encoded[:, at] = np.isnan(batch.numbers[:, source])
        for column, texts in batch.texts.items():
            if column in self._dense_valued:
                coded = texts.dictionary_encode()
                found = [self.find(Input.of_text(column, v)) for v in coded.dictionary.to_pylist()]
                lookup = np.array([*(-1 if at is None else at for at in found), -1])
                indices = lookup[coded.indices.fill_null(-1).to_numpy()]
                rows = np.flatnonzero(indices >= 0)
                encoded[rows, indices[rows]] = 1
            elif (at := self.find(Input(column, "missing"))) is not None:
                encoded[_lengths(texts) == 0, at] = 1
        return encoded

    def encode_sparse(self, batch: Batch) -> SparseRows | None:
        """The batch's terms in the sparse block, where a missing number is 0."""
        parts = []
        for column in sorted(self.sparse_columns.keys() & batch.texts.keys()):
            coded = batch.texts[column].dictionary_encode(null_encoding="encode")
            each = SparseRows.of([self.terms(column, v) for v in coded.dictionary.to_pylist()])
            parts.append(SparseRows(each.terms, each.matrix[coded.indices.to_numpy()]))
        if self.sparse_numbers:
            blocks = [(batch.names, sparse.csr_array(batch.numbers, dtype=np.float64))]
            blocks += [(batch.sparse.names, batch.sparse.matrix)] if batch.sparse else []
            for names, matrix in blocks:
                cells = np.nan_to_num(matrix.data), matrix.indices, matrix.indptr
                numbers = SparseRows(
                    tuple(map(Input, names)), sparse.csr_array(cells, matrix.shape)
                )
                parts.append(numbers.only(lambda term: term.column not in self.numbers))
        return SparseRows.added(parts)


def _lengths(texts: Texts) -> NDArray[Any]:
    """In bytes, and -1 for a null."""
    offsets = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    return np.where(texts.is_valid().to_numpy(zero_copy_only=False), np.diff(offsets), -1)


def _complete_columns(batch: Batch) -> tuple[str, ...]:
    names: Iterable[str] = batch.names
    if batch.absent is not None:
        names = compress(names, batch.absent.sum(axis=0) == 0)
    texts = (name for name, texts in batch.texts.items() if not texts.null_count)
    return tuple(dict.fromkeys((*names, *texts)))


def _widest_row(batch: Batch) -> int:
    counts = np.full(len(batch), len(batch.names))
    if batch.absent is not None:
        counts -= batch.absent.sum(axis=1)
    return int((counts + (np.diff(batch.sparse.matrix.indptr) if batch.sparse else 0)).max())


def _columns_with_missing(numbers: NDArray[Any]) -> list[int]:
    if numbers.dtype.kind != "f" or not np.isnan(numbers.max(initial=0)):
        return []
    return [int(at) for at in np.flatnonzero(np.isnan(numbers).any(axis=0))]


def _fold_overflow(items: tuple[Input, ...], fixed: int) -> tuple[Input, ...]:
    values: defaultdict[str, list[Input]] = defaultdict(list)
    for item in items:
        if item.role == "category":
            values[item.column].append(item)
    pinned = set(items[:fixed])
    folded: set[Input] = set()
    for own in values.values():
        if len(own) > limits.CATEGORIES:
            own.sort(key=lambda item: (item not in pinned, stable_hash(item.value)))
            folded.update(own[limits.CATEGORIES :])
    kept = (item.bucket if item in folded else item for item in items)
    return tuple(dict.fromkeys(kept))
