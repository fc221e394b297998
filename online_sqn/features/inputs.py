"""The numbers that a row turns into, each known by name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.features.caching import WithCaches
from online_sqn.features.hashing import stable_hash
from online_sqn.solvers.blas import Array


class Input(NamedTuple):
    column: str
    role: Literal["number", "missing", "category", "bucket"] = "number"
    value: str = ""

    @classmethod
    def of_text(cls, column: str, text: str) -> Input:
        return cls(column, "category", text) if text else cls(column, "missing")

    @property
    def bucket(self) -> Input:
        """Where a category value goes once its column has too many."""
        return Input(self.column, "bucket", str(stable_hash(self.value) % limits.HASH_BUCKETS))

    def __str__(self) -> str:
        suffixes = {"missing": " is missing", "category": "=", "bucket": " in bucket "}
        return self.column + suffixes.get(self.role, "") + self.value


@dataclass(frozen=True)
class Inputs(WithCaches):
    """An ordered set of inputs. It grows as columns and category values appear.

    A column with too many values keeps those of the warm-up and those with the smallest hashes,
    and folds the rest into buckets. Unlike first come, first served, that choice does not depend
    on the order of the rows, so shards that fold apart still add up to the same model.
    """

    items: tuple[Input, ...] = ()
    fixed: int = 0
    """How many leading inputs come from the warm-up. They never move."""

    def __len__(self) -> int:
        return len(self.items)

    @cached_property
    def index(self) -> dict[Input, int]:
        return {item: at for at, item in enumerate(self.items)}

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

    def find(self, item: Input) -> int | None:
        at = self.index.get(item)
        return self.index.get(item.bucket) if at is None and item.role == "category" else at

    def imputed_values(self, chosen: Array, means: Array) -> Array:
        """What a missing number is read as: its mean, unless it has been missing before."""
        values, indices = means.copy(), list(self.indicators)
        values[indices] = np.nan_to_num(chosen[indices])
        return values

    def covering(self, batch: Batch) -> Inputs:
        """These inputs and those that a conformed batch adds."""
        items = [] if batch.names == self._number_names else list(map(Input, batch.names))
        items += [Input(batch.names[at], "missing") for at in _columns_with_missing(batch.numbers)]
        for column, texts in batch.texts.items():
            values = texts.unique().drop_null().to_pylist()
            items += [Input.of_text(column, value) for value in values]
        return self._with(items)

    def including(self, other: Inputs) -> Inputs:
        return self._with(other.items)

    def _with(self, items: Iterable[Input]) -> Inputs:
        new = [item for item in dict.fromkeys(items) if item not in self.index]
        if not new:
            return self
        grown = _fold_overflow((*self.items, *new), self.fixed)
        return self if grown == self.items else Inputs(grown, self.fixed)

    def led_by(self, first: NDArray[np.intp]) -> Inputs:
        """The same inputs with those first, and all of them fixed."""
        order = [*first, *np.delete(np.arange(len(self)), first)]
        return replace(self, items=tuple(self.items[at] for at in order), fixed=len(self))

    def mapping_from(self, older: Inputs) -> Any:
        """The sparse matrix that takes rows encoded by `older` to this encoding."""
        targets = np.array([self.find(item) for item in older.items], dtype=np.intp)
        entries = (np.ones(len(older)), (np.arange(len(older)), targets))
        return sparse.csr_array(entries, shape=(len(older), len(self)))

    def encode(self, batch: Batch) -> NDArray[Any]:
        """Rows × inputs, with NaN for a missing number. What has no input is left out."""
        if not batch.texts and batch.names == self._number_names and self.is_number.all():
            return batch.numbers
        encoded = np.zeros((len(batch), len(self)), order="F")
        known = [at for at, name in enumerate(batch.names) if name in self.numbers]
        encoded[:, [self.numbers[batch.names[at]] for at in known]] = batch.numbers[:, known]
        for source in _columns_with_missing(batch.numbers):
            if (at := self.find(Input(batch.names[source], "missing"))) is not None:
                encoded[:, at] = np.isnan(batch.numbers[:, source])
        for column, texts in batch.texts.items():
            coded = texts.dictionary_encode()
            found = [self.find(Input.of_text(column, v)) for v in coded.dictionary.to_pylist()]
            lookup = np.array([*(-1 if at is None else at for at in found), -1])
            indices = lookup[coded.indices.fill_null(-1).to_numpy()]
            rows = np.flatnonzero(indices >= 0)
            encoded[rows, indices[rows]] = 1
        return encoded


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
