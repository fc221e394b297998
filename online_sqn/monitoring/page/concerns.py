"""The page's verdict: what someone on call should look at first."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from online_sqn.features.columns.faults import listing
from online_sqn.monitoring.heartbeat import State
from online_sqn.monitoring.page.baseline import Shortfall, shortfall
from online_sqn.monitoring.page.figures import MEASURE_NAMES, measure
from online_sqn.monitoring.page.learners import Learners
from online_sqn.monitoring.page.panels import Panels
from online_sqn.monitoring.page.state import ServerState

_FEWEST_SERVED_ROWS = 1000
_COLUMNS_NAMED = 2
_TONES = ("bad", "warn", "")


class Concern(NamedTuple):
    tone: str
    text: str


def concerns(
    panels: Panels | None, learners: Learners, server: ServerState, now: float
) -> list[Concern]:
    """The most urgent first. There is none when all is well."""
    found = [
        *_of_the_server(server, has_model=panels is not None),
        *_of_the_learners(learners, server),
        *(() if panels is None else _of_the_quality(panels, learners, now)),
    ]
    if learners.labels_have_stopped:
        found.append(Concern("warn", "Labels have stopped"))
    return sorted(found, key=lambda concern: _TONES.index(concern.tone))


def _of_the_server(server: ServerState, *, has_model: bool) -> Iterator[Concern]:
    if server.requests is not None and server.requests.failing:
        yield Concern("bad", "Requests are failing")
    if not has_model:
        is_expected = server.wanted and not server.trouble and not server.learner_is_stuck
        yield Concern("", "Waiting for rows") if is_expected else Concern("warn", "Not ready")
    elif server.has_lost_its_store:
        yield Concern("bad", "The store is gone")
    elif server.trouble:
        yield Concern("warn", "Serving an earlier version")
    if server.refusal:
        yield Concern("bad", "The guard holds back the newest version")
    if server.moved:
        columns = listing([each.column for each in server.moved], _COLUMNS_NAMED)
        yield Concern("bad", f"Inputs have moved: {columns}")


def _of_the_learners(learners: Learners, server: ServerState) -> Iterator[Concern]:
    troubled = learners.troubled
    if troubled and len(learners.beats) == 1:
        state = troubled[0].state
        yield Concern("bad", "Learner down" if state.is_lost else f"Learner {state}")
    elif troubled:
        tone = "bad" if len(troubled) == len(learners.beats) else "warn"
        what = "down" if all(beat.state.is_lost for beat in troubled) else "in trouble"
        yield Concern(tone, f"{len(troubled)} of {len(learners.beats)} learners {what}")
    elif server.learner_is_stuck:
        yield Concern("bad", "Learner stuck")
    if learners.are_unknown:
        yield Concern("warn", "Cannot read the heartbeats")
    if learners.beats and learners.beats[0].state is State.STOPPED:
        yield Concern("warn", "Learner stopped")


def _of_the_quality(panels: Panels, learners: Learners, now: float) -> Iterator[Concern]:
    history = panels.snapshot.history
    found = shortfall(panels.task_measures, panels.recent, history.windows(), now)
    if found is not None:
        subject = "Worse" if panels.snapshot is panels.served else "Newest version worse"
        yield _worse(f"{subject} than the baseline", found)
    served = panels.as_served(learners.join)
    if served.rows >= _FEWEST_SERVED_ROWS:
        found = shortfall(panels.task_measures, served, history.windows_as_served(), now)
        if found is not None:
            yield _worse("Worse than the baseline as served", found)


def _worse(subject: str, found: Shortfall) -> Concern:
    name = found.measure
    numbers = f"{measure(name, found.value)} against {measure(name, found.baseline)}"
    tone = "bad" if found.has_lasted else "warn"
    return Concern(tone, f"{subject}: {MEASURE_NAMES[name]} {numbers}")
