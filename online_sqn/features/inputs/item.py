"""The name of one input."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress, groupby, repeat
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn import limits
from online_sqn.features.hashing import stable_digests, stable_hash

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


_hashes: dict[Input, int] = {}
"""The same ids come in batch after batch, and a lookup takes a tenth of a hash's time."""


def hashes_of(items: Sequence[Input]) -> NDArray[np.uint64]:
    """The `stable_hash` of each one's name."""
    hashes = np.fromiter(map(_hashes.get, items, repeat(0)), np.uint64, len(items))
    is_new = hashes == 0
    new = list(compress(items, is_new.tolist()))
    if not new:
        return hashes
    runs = groupby(new, itemgetter(0, 1))
    found = [stable_digests(start, map(itemgetter(2), run)) for start, run in runs]
    hashes[is_new] = np.frombuffer(b"".join(found), "<u8")
    if len(_hashes) + len(new) > _CACHED_HASHES:
        _hashes.clear()
    _hashes.update(zip(new[:_CACHED_HASHES], hashes[is_new].tolist(), strict=False))
    return hashes
