"""Keeping users' text from steering a terminal."""

from __future__ import annotations

import re

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def printable(text: str) -> str:
    r"""Users' text, unable to start a new line or to steer the terminal.

    >>> print(printable("red\x1b[31m\n"))
    red\x1b[31m\n
    """
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
