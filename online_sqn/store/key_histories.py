"""The history by key that a snapshot carries: one part for each shard."""

from online_sqn.features.history.merging import merged
from online_sqn.features.history.recall import Recall
from online_sqn.features.history.state import KeyHistory
from online_sqn.store.records import Snapshot
from online_sqn.store.step_states import read_state

STEP_NAME = "history"


def histories_in(snapshot: Snapshot) -> dict[str, KeyHistory]:
    """By shard."""
    return {
        key: read_state(states[STEP_NAME], STEP_NAME, KeyHistory)
        for key, states in sorted(snapshot.states.items())
        if STEP_NAME in states
    }


def recall_of(snapshot: Snapshot) -> Recall | None:
    """None for a model without history."""
    plan = None if snapshot.predictor is None else snapshot.predictor.spec.history
    if plan is None:
        return None
    return Recall(plan, merged(list(histories_in(snapshot).values())))
