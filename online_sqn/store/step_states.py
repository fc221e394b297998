"""The states of the steps between a source and the model, as a shard holds them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import msgspec
from numpy.typing import NDArray

from online_sqn.errors import StoreError
from online_sqn.store.format.trees import from_tree, to_tree

State = TypeVar("State")


class StoredState(msgspec.Struct, frozen=True):
    """One state in a file. Only its step knows its type, so the store copies it unread."""

    record: Any
    arrays: dict[str, NDArray[Any]]


StoredStates: TypeAlias = dict[str, dict[str, StoredState]]
"""By partition, and then by the name of the step."""

SERVED = "*"
"""In place of a partition: the states of the whole shard, which snapshots carry too."""


class StepStates:
    """The state that each step has at each of a shard's cursors."""

    def __init__(self, stored: StoredStates | None = None) -> None:
        self._states: dict[str, dict[str, object]] = {
            partition: dict(states) for partition, states in (stored or {}).items()
        }

    def get(self, partition: str, step: str, kind: type[State]) -> State | None:
        """None if the step has not yet seen a chunk of that partition."""
        states = self._states.get(partition, {})
        state = states.get(step)
        if isinstance(state, StoredState):
            state = states[step] = read_state(state, step, kind)
        assert state is None or isinstance(state, kind)
        return state

    def update(self, partition: str, states: Mapping[str, object]) -> None:
        if states:
            self._states.setdefault(partition, {}).update(states)

    def served(self) -> dict[str, StoredState]:
        return {step: as_stored(state) for step, state in self._states.get(SERVED, {}).items()}

    def stored(self) -> StoredStates:
        return {
            partition: {step: as_stored(state) for step, state in states.items()}
            for partition, states in self._states.items()
        }


def as_stored(state: object) -> StoredState:
    if isinstance(state, StoredState):
        return state
    arrays: dict[str, NDArray[Any]] = {}
    return StoredState(to_tree(state, arrays), arrays)


def read_state(stored: StoredState, step: str, kind: type[State]) -> State:
    try:
        state: State = from_tree(stored.record, kind, stored.arrays)
    except (KeyError, TypeError, msgspec.ValidationError) as error:
        raise StoreError(
            f'A shard holds a state that step "{step}" cannot read: {error}.'
        ) from error
    return state
