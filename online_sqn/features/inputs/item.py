"""The name of one input."""

from __future__ import annotations

from typing import Literal, NamedTuple

from online_sqn import limits
from online_sqn.features.hashing import stable_hash

_SUFFIXES = {"missing": " is missing", "category": "=", "word": " has ", "bucket": " in bucket "}


class Input(NamedTuple):
    column: str
    role: Literal["number", "missing", "category", "word", "bucket"] = "number"
    value: str = ""

    @classmethod
    def of_text(cls, column: str, text: str) -> Input:
        return cls(column, "category", text) if text else cls(column, "missing")

    @property
    def bucket(self) -> Input:
        """Where a category value goes once its column has too many, if there is no sparse block."""
        return Input(self.column, "bucket", str(stable_hash(self.value) % limits.HASH_BUCKETS))

    def __str__(self) -> str:
        return self.column + _SUFFIXES.get(self.role, "") + self.value
