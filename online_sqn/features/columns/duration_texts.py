"""Durations in cells: 100:30:00, 2h 50m, PT2H50M, or pandas' 0 days 02:50:00."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_sqn.batch import Texts
from online_sqn.solvers.blas import Array

_SECONDS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
_WORDS = {
    "d": "d|days?",
    "h": "h|hrs?|hours?",
    "m": "m|mins?|minutes?",
    "s": "s|secs?|seconds?",
}
_AMOUNT = r"\d{1,9}(?:\.\d+)?"
_WITH_COLONS = (
    r"^(?P<sign>-?)(?:(?P<d>\d{1,6}) days?,? )?"
    r"(?P<h>\d{1,6}):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?:\.\d+)?)$"
)
_WITH_UNITS = "(?i)^(?P<sign>-?){}$".format(
    "".join(rf"(?:(?P<{unit}>{_AMOUNT}) ?(?:{words}),? ?)?" for unit, words in _WORDS.items())
)
_ISO = (
    rf"^(?P<sign>-?)P(?:(?P<d>{_AMOUNT})D)?"
    rf"(?:T(?:(?P<h>{_AMOUNT})H)?(?:(?P<m>{_AMOUNT})M)?(?:(?P<s>{_AMOUNT})S)?)?$"
)
_CLEAR_UNITS = r"\d ?(?i:day|hr|hour|min|sec)|\d[dhm] ?\d+[hms]|^-?P.*T"


def duration_seconds(texts: Texts) -> Array:
    """NaN for any other text.

    >>> duration_seconds(pa.array(["100:00:30", "-0:01:00.5", "1:99:00", "2h 5m", "PT1M"])).tolist()
    [360030.0, -60.5, nan, 7500.0, 60.0]
    """
    texts = texts.cast(pa.string())
    seconds = _matching(texts, _WITH_COLONS)
    # pandas writes -1 hour as "-1 days +23:00:00", and Python as "-1 day, 23:00:00".
    is_ambiguous = pc.match_substring_regex(texts, r"^-\d+ day").fill_null(False)
    seconds[is_ambiguous.to_numpy(zero_copy_only=False)] = np.nan
    for pattern in (_WITH_UNITS, _ISO):
        unread = np.flatnonzero(np.isnan(seconds))
        if len(unread):
            seconds[unread] = _matching(texts.take(unread), pattern)
    return seconds


def names_units(texts: Texts) -> bool | None:
    """Whether some text clearly has units of time. "5m" may be metres, and "3D" a seat.

    None if the texts have only colons, and so may be times of day.
    """
    if pc.any(pc.match_substring_regex(texts, _CLEAR_UNITS)).as_py():
        return True
    return None if pc.any(pc.match_substring(texts, ":")).as_py() else False


def _matching(texts: Texts, pattern: str) -> Array:
    sign, *fields = pc.extract_regex(texts, pattern).flatten()
    amounts = np.array([_as_floats(field) for field in fields])
    length = np.array(list(_SECONDS.values())) @ np.nan_to_num(amounts)
    length[np.isnan(amounts).all(axis=0)] = np.nan
    is_negative = pc.equal(sign, "-").fill_null(False).to_numpy(zero_copy_only=False)
    signed: Array = np.where(is_negative, -length, length)
    return signed


def _as_floats(digits: Texts) -> Any:
    present = pc.if_else(pc.equal(digits, ""), None, digits)
    return present.cast(pa.float64()).to_numpy(zero_copy_only=False)
