"""When a new hidden layer is due. Estimators and stores both ask here.

A rule is a function from a `Situation` to the number of rows to make a layer from, or to 0 if it
wants none. The rule that asks for most rows decides. Once a layer is being renewed, any
number above 0 starts a trial on the whole sample. A rule must:

- ask for no more than `rows`;
- give 0 once its layer has been tried, which `state.tried_rows` shows;
- never ask for fewer rows when there are more, so that its next turn can be found by bisection.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from pkgutil import resolve_name

from online_sqn.model.growth.budget import most_rows
from online_sqn.model.growth.situation import Occasion, Situation
from online_sqn.model.model import Model

_RULE_NAMES = (
    "online_sqn.model.growth.rules:when_full",
    "online_sqn.model.growth.rules:when_asked",
    "online_sqn.model.growth.rules:when_doubled",
    "online_sqn.model.growth.rules:when_quadrupled",
    "online_sqn.model.growth.rules:when_caught_up",
    "online_sqn.model.growth.rules:when_renewal_is_due",
    "online_sqn.model.growth.rules:when_drifted",
)
RULES: list[Callable[[Situation], int]] = [resolve_name(name) for name in _RULE_NAMES]


def rows_due(model: Model, occasion: Occasion, rows: int, *, has_drifted: bool = False) -> int:
    """How many rows the next layer is to be made from, or 0 if none is due.

    `rows` counts the model's own, or in a store those of all shards.
    """
    if model.spec.layer_state.is_final:
        return 0
    return _decide(replace(_situation(model, occasion, rows), has_drifted=has_drifted))


def next_turn(model: Model, occasion: Occasion, rows: int) -> int | None:
    """The row count at which to ask again, or None if the layer is final.

    That is where `rows_due` will next ask for more, or else where a renewed model checks for drift.
    """
    state = model.spec.layer_state
    if state.is_final:
        return None
    now = _situation(model, occasion, rows)
    latest = now.most_rows
    if state.renewal is not None:
        latest = (rows // state.renewal.check_rows + 1) * state.renewal.check_rows
        # A trial that is overdue has been put off, and waits for the next check.
        if _decide(now):
            return latest
    later = range(rows + 1, latest)
    at = bisect_right(later, _decide(now), key=lambda count: _decide(replace(now, rows=count)))
    return later[at] if at < len(later) else latest


def _situation(model: Model, occasion: Occasion, rows: int) -> Situation:
    spec = model.spec
    return Situation(occasion, rows, most_rows(model), spec.layer_state, spec.settings.trains)


def _decide(now: Situation) -> int:
    wanted = min(max(rule(now) for rule in RULES), now.rows)
    return min(wanted, now.most_rows) if now.state.is_young else wanted
