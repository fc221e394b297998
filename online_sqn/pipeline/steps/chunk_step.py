"""The simplest kind of step: one that changes each chunk's rows, given a state."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import ClassVar, Generic

from online_sqn.batch import Batch
from online_sqn.pipeline.steps.base import Opener, Step
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.opening import SourceOptions
from online_sqn.sources.wrapped import WrappedSource
from online_sqn.store.step_states import State


class ChunkStep(Step, Generic[State]):
    """A subclass gives `name`, `of`, `first_state` and `apply`.

    Each partition has a state of its own. It is a frozen dataclass or `msgspec.Struct`, whose
    fields are annotated, and hold JSON's types, tuples or NumPy arrays.
    """

    name: ClassVar[str]
    """What its state is stored under. It cannot change once it has been released."""

    @abstractmethod
    def first_state(self) -> State:
        """The state before a partition's first row."""

    @abstractmethod
    def apply(self, batch: Batch, state: State) -> tuple[Batch, State]:
        """The rows to learn, and the state after them.

        It must leave `state` as it is, since the rows may yet fail to be learned. It must also
        keep every row in its place: to leave one out, give it a `Reason.LEFT_OUT` fault.

        The warm-up's rows come here too, with the first state, and the state after them is dropped.
        They may be a sample from all over the source.
        """

    @contextmanager
    def open(self, open_inner: Opener, reading: SourceOptions) -> Iterator[Source]:
        with open_inner(reading) as source:
            yield _SteppedSource(source, self)


class _SteppedSource(WrappedSource, Generic[State]):
    """A source whose batches have been through a step."""

    def __init__(self, source: Source, step: ChunkStep[State]) -> None:
        super().__init__(source)
        self._step = step
        self._state_type = type(step.first_state())

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        return self._previewed(super().head(rows, give_up))

    def survey(self, rows: int) -> Batch | None:
        surveyed = super().survey(rows)
        return None if surveyed is None else self._previewed(surveyed)

    def _previewed(self, batch: Batch) -> Batch:
        return self._step.apply(batch, self._step.first_state())[0] if len(batch) else batch

    def poll(self, ledger: Ledger) -> list[Chunk]:
        chunks = super().poll(ledger)
        return [self._stepped(chunk, ledger) if len(chunk.batch) else chunk for chunk in chunks]

    def _stepped(self, chunk: Chunk, ledger: Ledger) -> Chunk:
        step = self._step
        before = ledger.state(chunk.partition, step.name, self._state_type)
        batch, after = step.apply(chunk.batch, step.first_state() if before is None else before)
        assert len(batch) == len(chunk.batch), f"step {step.name} must keep every row"
        return replace(chunk, batch=batch, states={**chunk.states, step.name: after})
