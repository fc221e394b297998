"""Whether a model is worse than the baseline, judged as the alert `OnlineSQNWorseThanBaseline`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from online_sqn.monitoring.measures import Measures
from online_sqn.store.history import Tally, Window

MARGIN = 1.05
LASTING_SECONDS = 15 * 60


class Shortfall(NamedTuple):
    measure: str
    value: float
    baseline: float
    has_lasted: bool
    """Whether it is too old to be the dip after a change, from which a model recovers by itself."""


def shortfall(
    measures: Measures, recent: Tally, windows: Iterable[Window], now: float
) -> Shortfall | None:
    """None unless the `recent` rows are worse. `windows` is their past, newest first."""
    name = measures.worse_than_baseline(recent, MARGIN)
    if name is None:
        return None
    value = measures.of(recent)[name]
    baseline = measures.of(recent, baseline=True)[name]
    return Shortfall(name, value, baseline, _has_lasted(measures, windows, now))


def _has_lasted(measures: Measures, windows: Iterable[Window], now: float) -> bool:
    for window in windows:
        if measures.worse_than_baseline(window.tally, MARGIN) is None:
            return False
        if now - window.time >= LASTING_SECONDS:
            return True
    return False
