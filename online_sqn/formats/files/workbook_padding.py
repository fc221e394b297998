"""Number formats such as 00000, by which a sheet shows the number 2134 as the code 02134."""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

_COMPARISON = re.compile(r"(<=|>=|<>|!=|<|>|=)\s*(-?\d+(?:\.\d+)?)")
_OPERATORS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
    "!=": operator.ne,
}


@dataclass(frozen=True)
class Padding:
    digits: int
    prefix: str
    separators: dict[int, str]
    """By the number of digits to their right."""

    @classmethod
    def of(cls, digits: int, prefix: str, separators: dict[int, str]) -> Padding | None:
        """None if such a format shows an amount, and not a code."""
        has_unit = bool(separators.get(0, "").strip())
        between = {text for position, text in separators.items() if position}
        # 01.234 would be read back as another number.
        has_only_marks = bool(between) and between <= {".", ","}
        if digits < 2 or has_unit or has_only_marks:
            return None
        return cls(digits, prefix, separators)

    def spell(self, number: int) -> str:
        """
        >>> Padding(9, "", {4: "-"}).spell(21340001)
        '02134-0001'
        """
        characters = list(str(number).zfill(self.digits))
        count = len(characters)
        for position in sorted(self.separators):
            characters.insert(max(count - position, 0), self.separators[position])
        return self.prefix + "".join(characters)


class Section(NamedTuple):
    """Part of a format. The first whose condition holds shows the number."""

    condition: tuple[str, float] | None
    padding: Padding | None


def condition_in(text: str) -> tuple[str, float] | None:
    """
    >>> condition_in("[<=99999]"), condition_in("value()>0"), condition_in("[Red]")
    (('<=', 99999.0), ('>', 0.0), None)
    """
    match = _COMPARISON.search(text)
    return (match[1], float(match[2])) if match else None


def pads(sections: list[Section]) -> bool:
    return any(section.padding for section in sections)


def shown(cell: object, sections: list[Section]) -> object:
    """The text of a whole number that the format pads. Any other cell stays as it is."""
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return cell
    if cell < 0 or not float(cell).is_integer():
        return cell
    for condition, padding in sections:
        if condition is None or _OPERATORS[condition[0]](cell, condition[1]):
            # Past 2**53, int(cell) would add digits that the sheet does not have.
            return padding.spell(int(Decimal(repr(cell)))) if padding else cell
    return cell
