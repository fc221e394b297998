"""Checking the levels at which a regression's quantiles are asked for."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real

from online_sqn import limits
from online_sqn.errors import OptionError


def checked_levels(levels: Iterable[object]) -> tuple[float, ...]:
    """The levels as floats, in the order given.

    Raises `OptionError` unless each is a number between 0 and 1, none repeats, and they are few
    enough. No levels at all is not an error.

    >>> checked_levels([0.9, 0.1])
    (0.9, 0.1)
    """
    if isinstance(levels, str | bytes) or not isinstance(levels, Iterable):
        raise OptionError(
            "The quantile levels must be a list of numbers, such as [0.1, 0.9], "
            f"not {reprlib.repr(levels)}."
        )
    checked: list[float] = []
    for given in levels:
        if len(checked) == limits.QUANTILE_LEVELS:
            raise OptionError(f"Ask for at most {limits.QUANTILE_LEVELS} quantile levels at once.")
        level = _checked_level(given)
        if level in checked:
            raise OptionError(f"The quantile level {level} is given twice. Give each once.")
        checked.append(level)
    return tuple(checked)


def parsed_levels(levels: Iterable[str | float]) -> tuple[float, ...]:
    """`checked_levels` for a command line or a request, where a level may be spelled as text."""
    return checked_levels(map(_parsed, levels))


def _checked_level(given: object) -> float:
    with suppress(OverflowError):
        if isinstance(given, Real) and 0 < float(given) < 1:
            return float(given)
    shown = reprlib.repr(given)
    raise OptionError(f"A quantile level must be between 0 and 1, such as 0.9, not {shown}.")


def _parsed(given: str | float) -> str | float:
    """Text that is not a number stays as it is, so that the error can quote it."""
    try:
        return float(given)
    except ValueError:
        return given
