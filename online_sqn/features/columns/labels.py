"""Class labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from online_sqn.batch import LONG
from online_sqn.features.columns.numbers import number_text, read_number


def read_label(text: str) -> Hashable:
    """The label that a cell stands for: 1, 1.0 and "1" are one class, and "007" is another."""
    if text in ("true", "false"):
        return text == "true"
    number = read_number(text, {})
    if number is None:
        return text
    is_plainly_spelled = text in (number_text(number), repr(number))
    if not (is_plainly_spelled and abs(number) < LONG):
        return text
    return int(number) if number.is_integer() else number


def as_read(label: Hashable) -> Hashable:
    """An estimator's label as a file or a message would give it: there the string "1" is 1."""
    return read_label(label) if isinstance(label, str) else label


def label_text(label: Hashable) -> str:
    """A label as JSON and CSV spell it."""
    if isinstance(label, bool):
        return "true" if label else "false"
    return number_text(label) if isinstance(label, float) else str(label)


def in_order(labels: Iterable[Hashable]) -> tuple[Any, ...]:
    """The distinct labels, in an order that does not depend on which came first."""

    def rank(label: Hashable) -> tuple[int, float, str]:
        # Numbers come first, by value, and then all else by its text.
        if isinstance(label, int | float):
            return (0, label, "")
        return (1, 0, str(label))

    return tuple(sorted(dict.fromkeys(labels), key=rank))
