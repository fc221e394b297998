"""Searching a block of text. NumPy first rules out what it can, since that is much faster."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray


def matches(text: bytes, pattern: str) -> bool:
    """Search with RE2, which is many times faster than `re` over a whole block."""
    return bool(pc.match_substring_regex(pa.scalar(text, pa.binary()), pattern).as_py())


def line_ends(text: bytes) -> NDArray[np.intp]:
    return np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))


def may_have_line_of(signs: bytes, text: bytes, ends: NDArray[np.intp]) -> bool:
    """False if no line is empty or holds only these signs, to judge by three of its bytes."""
    is_sign = np.zeros(256, bool)
    is_sign[list(signs + b"\n")] = True
    starts = np.concatenate([[0], ends[:-1] + 1])
    probes = np.stack([starts, np.minimum(starts + 1, ends), ends - 1])
    return bool(is_sign[np.frombuffer(text, np.uint8)[probes]].all(axis=0).any())


def may_have_leading_zero(text: bytes) -> bool:
    """False if each 0 that a digit follows comes after a digit or a point."""
    data: NDArray[Any] = np.frombuffer(text, np.uint8)
    if text[:1] == b"0" and text[1:2].isdigit():
        return True
    found = data[1:-1] == ord("0")
    found &= data[2:] - np.uint8(ord("0")) < 10
    found &= data[:-2] - np.uint8(ord(".")) > ord("9") - ord(".")
    return bool(found.any())
