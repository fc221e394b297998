"""The one place where text becomes a number, and a number becomes text.

A decoder asks `parse_number`, which leaves codes such as "007" as text. A column that is known to
be numeric then asks `read_number` about the text that is left.
"""

import math
import re
from collections.abc import Mapping

_FULL_WIDTH_TO_ASCII = {0xFF01 + at: 0x21 + at for at in range(0x5E)}
_TO_ASCII = _FULL_WIDTH_TO_ASCII | str.maketrans("−–’\xa0\u2009\u202f", "--'   ")
CURRENCY = "[$€£¥₹]"
_MIGHT_BE_NUMBER = re.compile(r"[-+(.,$€£¥₹ ]*[0-9][-+0-9.,' eE$€£¥₹%)]*")
_IP_ADDRESS = re.compile(r"(?:(?:25[0-5]|2[0-4]\d|1?\d?\d)\.){3}(?:25[0-5]|2[0-4]\d|1?\d?\d)")
EXACT_DIGITS = 15
"""A float64 holds every whole number with this many digits."""


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    """The pattern of a number with this decimal mark and this thousands separator."""
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    # Indian grouping, as in 12,34,567.
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    return re.compile(
        rf"(?P<before>[-+(]?(?:{CURRENCY} ?)?|{CURRENCY} ?[-(])"
        rf"(?P<whole>{grouped}{lakhs}|\d*)(?P<fraction>[{mark}]\d*)?(?P<power>[eE][-+]?\d+)?"
        rf"(?P<after>(?: ?(?:{CURRENCY}|%))?[-)]?)"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def parse_number(text: str, mark: str) -> float | None:
    """The number that trimmed text spells when `mark` is the decimal mark.

    >>> [parse_number(text, ",") for text in ("1.234,5", "(12)", "5%", "007", "1.2")]
    [1234.5, -12.0, 0.05, None, None]
    """
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if not _MIGHT_BE_NUMBER.fullmatch(text):
        return None
    match = _NUMBER[mark].fullmatch(text)
    if not match or _IP_ADDRESS.fullmatch(text):
        return None
    before, whole, fraction, power, after = match.group(
        "before", "whole", "fraction", "power", "after"
    )
    # Accounts write a negative number as -12, 12- or (12).
    minuses = ("-" in before) + ("-" in after) + ("(" in before)
    if minuses > 1 or ("(" in before) != (")" in after):
        return None
    if not whole.isdigit():
        whole = re.sub(r"\D", "", whole)
    # Codes and long identifiers would lose their leading zeros or their last digits.
    if not (fraction or power) and len(whole) > EXACT_DIGITS:
        return None
    if text.isdigit() and text[0] == "0" and len(text) > 1:
        return None
    decimals = fraction[1:] if fraction else ""
    value = float(f"0{whole}.{decimals}{power or ''}")
    if "%" in after:
        value /= 100
    return -value if minuses else value


def number_text(number: float) -> str:
    """One spelling for each number, so that 1 and 1.0 are one category or class."""
    return str(int(number)) if number.is_integer() else repr(number)


def read_number(text: str, flags: Mapping[str, float]) -> float | None:
    """The value in a numeric column of a text that the decoder did not convert.

    That is NaN for a missing value, and None if the text is no number. `flags` gives the values
    of words such as "yes".
    """
    folded = text.strip().casefold()
    if folded in ("", "none"):
        return math.nan
    if folded in flags:
        return flags[folded]
    if "_" in folded:  # `float` would read "1_000" as a number.
        return None
    try:
        return float(folded)
    except ValueError:
        return None
