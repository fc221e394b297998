"""The clock by which rows lose their weight under a half-life: a row count, or Unix seconds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_sqn.features.settings import Settings
from online_sqn.solvers.blas import Array


class Tick(NamedTuple):
    """The clock after more rows."""

    clock: float
    decay: float
    """What is left of the weight of the rows before those."""
    ages: Array
    """Of the new rows, in half-lives."""


def after_rows(settings: Settings, clock: float, count: int, times: Array | None) -> Tick:
    if settings.half_life_unit == "rows":
        times = clock + np.arange(1.0, count + 1)
    elif times is None:
        times = np.full(count, clock)
    return _tick(settings, clock, times)


def after_sums(settings: Settings, clock: float, other_clock: float) -> Tick:
    """For other sums, as one row. With a half-life in rows, they come after these."""
    time = clock + other_clock if settings.half_life_unit == "rows" else other_clock or clock
    return _tick(settings, clock, np.array([time]))


def _tick(settings: Settings, clock: float, times: Array) -> Tick:
    half_life = settings.half_life
    assert half_life is not None
    later = float(times.max(initial=clock))
    # Rows from before the first timestamp count as being of that time.
    decay = 2 ** ((clock - later) / half_life) if clock else 1.0
    return Tick(later, decay, (later - times) / half_life)
