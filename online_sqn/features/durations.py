"""Lengths of time as users write them."""

import re

SECONDS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
LONGEST = 3_650 * SECONDS["d"]


def read_duration(text: str) -> float | None:
    """Seconds, or None if the text is no time from a millisecond to `LONGEST`.

    >>> read_duration("1.5h"), read_duration("90")
    (5400.0, None)
    """
    match = re.fullmatch(r"(\d{0,9}\.?\d{1,9}) ?([smhdw])", text)
    if not match:
        return None
    seconds = float(match[1]) * SECONDS[match[2]]
    return seconds if 0.001 <= seconds <= LONGEST else None
