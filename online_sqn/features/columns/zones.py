"""By which clock a time gives its hour and its weekday."""

from __future__ import annotations

import logging
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from online_sqn.features.columns.dates import Moments
from online_sqn.features.columns.faults import clip
from online_sqn.solvers.blas import Array

log = logging.getLogger(__name__)

Zone: TypeAlias = Literal["none", "utc", "local"]
"""What a column's first times had: no zone, UTC, or offsets of their own."""

_IN_WORDS = {"none": "without a zone", "utc": "in UTC", "local": "with local offsets"}


def zone_of(moments: Moments) -> Zone | None:
    """None if there is no time to go by."""
    offsets = moments.offsets[~np.isnan(moments.seconds)]
    if not len(offsets):
        return None
    if np.nan_to_num(offsets).any():
        return "local"
    return "none" if 2 * np.isnan(offsets).sum() > len(offsets) else "utc"


def clock_seconds(name: str, moments: Moments, learned: Zone | None) -> Array:
    """The times as the clock shows them that the model knows. Without a `learned` zone, UTC's."""
    if learned is None:
        return moments.seconds
    check_zone(name, learned, zone_of(moments))
    if learned == "utc":
        return moments.seconds
    seconds: Array = moments.seconds + np.nan_to_num(moments.offsets)
    return seconds


def check_zone(name: str, learned: Zone, given: Zone | None) -> None:
    """From local time to UTC is the only change of zone that is sure to be right."""
    if given not in (None, learned) and (learned, given) != ("utc", "local"):
        _warn_of_other_zone(name, learned, given)


@lru_cache(maxsize=256)
def _warn_of_other_zone(name: str, learned: Zone, given: Zone) -> None:
    log.warning(
        'Column "%s" was learned %s, and now has times %s. Their hours are taken as written, which '
        "is wrong if the clocks differ.",
        clip(name),
        _IN_WORDS[learned],
        _IN_WORDS[given],
    )
