"""What is watched while one Avro value is decoded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from online_sqn import limits
from online_sqn.errors import DataError
from online_sqn.formats.columns import check_width, too_deep
from online_sqn.formats.messages.avro.logical_types import Conversion

_MOST_DEPTH = 8 * limits.NESTING
"""Well past the limit of a row, so that a file can be read on after a row that is too deep."""


class OddValueError(DataError):
    """A cell means nothing under its type. Its record was read to the end, so the next can be."""


@dataclass(frozen=True)
class _Odd:
    type_name: str


class Guards:
    """The state of one value's decoding. fastavro calls these methods as logical types."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._depth = 0
        self._empty_values = 0
        self._has_odd_cell = False

    def descend(self, levels: int, _: None) -> None:
        """fastavro recurses in C, where a type that contains itself could overflow the stack."""
        self._depth += levels
        if self._depth > _MOST_DEPTH:
            raise too_deep()

    def ascend(self, levels: int, wrapper: dict[str, Any]) -> Any:
        self._depth -= levels
        return wrapper["value"]

    def count_empty(self, value: Any) -> Any:
        """A few bytes can ask for any number of values that take none."""
        self._empty_values += 1
        check_width(self._empty_values)
        return value

    def attempt(self, convert: Conversion, type_name: str, value: Any) -> Any:
        """Raising here would lose the place where the next record starts."""
        try:
            return convert(value)
        except (ValueError, TypeError, LookupError, ArithmeticError):
            self._has_odd_cell = True
            return _Odd(type_name)

    def check_cells(self, value: Any) -> None:
        if not self._has_odd_cell:
            return
        unseen: list[tuple[str, Any]] = [("", value)]
        while unseen:
            column, cell = unseen.pop()
            if isinstance(cell, _Odd):
                raise OddValueError(
                    f'column "{column[1:][: limits.NAME_LENGTH]}" holds a value that is not a '
                    f"valid {cell.type_name}. Fix the value, or the schema."
                )
            if isinstance(cell, dict):
                unseen += [(f"{column}.{key}", inner) for key, inner in cell.items()]
            elif isinstance(cell, list):
                unseen += [(f"{column}.{at}", inner) for at, inner in enumerate(cell)]
