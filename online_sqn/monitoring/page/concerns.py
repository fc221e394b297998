"""The page's verdict: what someone on call should look at first."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from online_sqn.monitoring.heartbeat import State
from online_sqn.monitoring.page.learners import Learners
from online_sqn.monitoring.page.panels import Panels
from online_sqn.monitoring.page.requests import Requests
from online_sqn.store.history import Tally

# As in the alerts.
_MARGIN = 1.05
_FEWEST_SERVED_ROWS = 1000


class Concern(NamedTuple):
    tone: str
    text: str


def concerns(
    panels: Panels | None, learners: Learners, requests: Requests | None, trouble: str | None
) -> Iterator[Concern]:
    """The most urgent first. There is none when all is well."""
    if panels is None:
        yield Concern("warn", "Not ready")
    if requests is not None and requests.failing:
        yield Concern("bad", "Requests are failing")
    if (troubled := learners.troubled) and len(learners.beats) == 1:
        state = troubled[0].state
        yield Concern("bad", "Learner down" if state.is_lost else f"Learner {state}")
    elif troubled:
        tone = "bad" if len(troubled) == len(learners.beats) else "warn"
        what = "down" if all(beat.state.is_lost for beat in troubled) else "in trouble"
        yield Concern(tone, f"{len(troubled)} of {len(learners.beats)} learners {what}")
    if panels is not None and trouble:
        yield Concern("warn", "Serving an earlier version")
    if panels is not None and _is_worse(panels.recent, panels):
        subject = "Worse" if panels.snapshot is panels.served else "Newest version worse"
        yield Concern("bad", f"{subject} than the baseline")
    served = Tally() if (join := learners.join) is None else join.served_recent
    if panels and served.rows >= _FEWEST_SERVED_ROWS and _is_worse(served, panels):
        yield Concern("bad", "Worse than the baseline as served")
    if learners.labels_have_stopped:
        yield Concern("warn", "Labels have stopped")
    if learners.beats and learners.beats[0].state is State.STOPPED:
        yield Concern("warn", "Learner stopped")


def _is_worse(tally: Tally, panels: Panels) -> bool:
    return panels.task_measures.is_worse_than_baseline(tally, _MARGIN)
