"""What the learning loop and a source expect of each other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from online_sqn.batch import Batch, Texts
from online_sqn.solvers.blas import Array
from online_sqn.store.cursor import Cursor
from online_sqn.store.omissions import Omissions
from online_sqn.store.step_states import State


@dataclass(frozen=True, slots=True)
class Chunk:
    """The next rows of one partition. It may have none and only move the cursor."""

    partition: str
    batch: Batch
    cursor: Cursor
    """Where to resume once these rows are learned."""
    times: Array | None = None
    """Each row's record timestamp in Unix seconds, NaN where it has none."""
    keys: list[bytes | None] | None = None
    """Each row's message key."""
    states: Mapping[str, object] = field(default_factory=dict)
    """By name, the state that each step has once these rows are learned."""
    label_delays: Array | None = None
    """From a join with record times: the seconds from each row to its label."""
    served: Texts | None = None
    """From a join: what a server recorded with each row, as JSON."""


class Ledger(Protocol):
    """The loop's side. A source calls it only from the thread that calls `poll`."""

    def published(self) -> Mapping[str, Cursor]:
        """The cursors of the newest snapshot, whichever worker wrote it."""

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        """Take partitions on. Their chunks must start at these cursors, or else at the start."""

    def state(self, partition: str, step: str, kind: type[State]) -> State | None:
        """A step's state at the cursor of a claimed partition. None if it has none there."""
        return None

    def release(self, partitions: Collection[str]) -> None:
        """Checkpoint partitions and give them up. It is safe to call late, after losing them."""


class Source(ABC):
    connected: bool = True
    rebalances: int = 0
    endless: bool = True
    """Whether more rows may always come, as they may not to a file."""

    @abstractmethod
    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        """The first `rows` rows, for the warm-up. `poll` still delivers them.

        A source that has fewer and may get more waits until `give_up(rows so far)` is true.
        """

    @abstractmethod
    def poll(self, ledger: Ledger) -> list[Chunk]:
        """The next chunks, at most one for each partition. Returns within about a second."""

    @abstractmethod
    def finished(self, ledger: Ledger) -> bool:
        """Whether the loop should end."""

    @abstractmethod
    def locate(self, partition: str, position: int) -> str:
        """A row's place in words, such as "orders.csv, line 1042"."""

    @abstractmethod
    def close(self) -> None: ...

    @property
    def is_live(self) -> bool:
        """Whether rows pile up while the worker does something else."""
        return self.endless

    def default_target(self) -> str | None:
        """The target's column, where the source's format has one."""
        return None

    def survey(self, rows: int) -> Batch | None:
        """That many rows from all over a source that can be read twice, and is longer."""
        return None

    def again(self, *, for_refit: bool = False) -> Source:
        """For a source that is handed to `learn` open: a second reader of its records.

        It is for a warm-up, or `for_refit` it ends where the records now do.
        """
        raise NotImplementedError

    def pass_head(self) -> bool:
        """Let the next warm-up begin with later rows. Returns whether it will.

        `poll` still delivers the earlier ones.
        """
        return False

    def skipped_offsets(self) -> Omissions:
        """Those that it was opened with, for a store to remember."""
        return Omissions()

    def pass_over(self, omissions: Omissions) -> None:  # noqa: B027
        """Hear of offsets not to read, and of record times to keep out of `head` and `survey`."""

    def partition_counts(self) -> Mapping[str, int]:
        """How many partitions each topic has."""
        return {}

    def drained(self) -> bool:
        """Whether this worker has read its own share and only waits for others to end."""
        return False

    def ended(self) -> Collection[str]:
        """The partitions that will give no more chunks in this run, where that is known."""
        return ()

    def pause(self, partitions: Collection[str]) -> None:  # noqa: B027
        """Hear that chunks of these partitions, and no others, are not wanted for now."""

    def acknowledge(self, cursors: Mapping[str, Cursor]) -> None:  # noqa: B027
        """Hear that these cursors are in the store. A failure here must not raise."""

    def retain(self, versions: Sequence[Mapping[str, Cursor]], seconds: float) -> None:  # noqa: B027
        """Hear the cursors of the kept versions, oldest first, and how far back they should reach.

        A source that keeps its own rows may drop the others. A failure here must not raise.
        """

    def committed(self) -> Mapping[str, Cursor]:
        """The cursors last acknowledged, for a source that remembers them."""
        return {}

    def lag(self) -> Mapping[str, int]:
        """Offsets not yet read in each partition held, where that is known."""
        return {}
