"""The name of one input."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.hashing import stable_hash

_SUFFIXES = {"missing": " is missing", "category": "=", "word": " has ", "bucket": " in bucket "}
_CACHED_HASHES = 2**17


class Input(NamedTuple):
    """Names one feature: a dense input, or a term of the sparse block.

    A "number" is the column's own value. Each other role is an indicator: that the cell is
    missing, is a category value, has a word, or has a value in a hash bucket.
    """

    column: str
    role: Literal["number", "missing", "category", "word", "bucket"] = "number"
    value: str = ""

    @classmethod
    def of_text(cls, column: str, text: str) -> Input:
        """The input that a text sets to 1. The empty text is a missing value."""
        return cls(column, "category", text) if text else cls(column, "missing")

    @classmethod
    def categories(cls, column: str, values: Iterable[str]) -> tuple[Input, ...]:
        """One for each value, in a third of the time that the constructor takes."""
        fields = zip(repeat(column), repeat("category"), values)
        return tuple(map(tuple.__new__, repeat(cls), fields))

    @property
    def bucket(self) -> Input:
        """Where a category value goes once its column has too many, if there is no sparse block."""
        return Input(self.column, "bucket", str(stable_hash(self.value) % limits.HASH_BUCKETS))

    def __str__(self) -> str:
        return self.column + _SUFFIXES.get(self.role, "") + self.value


class _Hashes(dict[Input, int]):
    """The same ids come in batch after batch, and a lookup takes a tenth of a hash's time."""

    def __missing__(self, item: Input) -> int:
        if len(self) >= _CACHED_HASHES:
            self.clear()
        found = self[item] = stable_hash(*item)
        return found


_hashes = _Hashes()


def hashes_of(items: Sequence[Input]) -> NDArray[np.uint64]:
    """The `stable_hash` of each one's name."""
    return np.fromiter(map(_hashes.__getitem__, items), np.uint64, len(items))
