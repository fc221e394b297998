"""What to send to a server that takes rows and has no model yet."""

from __future__ import annotations

import json
from typing import NamedTuple


class Call(NamedTuple):
    purpose: str
    path: str
    body: str


class Wanted(NamedTuple):
    """The columns that a server knows of before any row has come."""

    target: str
    id_column: str | None

    def calls(self) -> list[Call]:
        """Example requests, in the order in which to make them."""
        features = '"COLUMN": VALUE, …'
        label = f"{_quoted(self.target)}: LABEL"
        if self.id_column is None:
            return [Call("Send rows with their labels", "/learn", f"{{{features}, {label}}}")]
        key = f'{_quoted(self.id_column)}: "a1"'
        return [
            Call("Send a row with an id", "/predict", f"{{{key}, {features}}}"),
            Call("Send its label under the same id", "/learn", f"{{{key}, {label}}}"),
        ]


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)
