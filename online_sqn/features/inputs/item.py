"""The name of one input."""

from __future__ import annotations

from typing import Literal, NamedTuple

from online_sqn import limits
from online_sqn.features.hashing import stable_hash

_SUFFIXES = {"missing": " is missing", "category": "=", "word": " has ", "bucket": " in bucket "}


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

    @property
    def bucket(self) -> Input:
        """Where a category value goes once its column has too many, if there is no sparse block."""
        return Input(self.column, "bucket", str(stable_hash(self.value) % limits.HASH_BUCKETS))

    def __str__(self) -> str:
        return self.column + _SUFFIXES.get(self.role, "") + self.value
