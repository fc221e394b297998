"""What the page says of a store's learners, from their heartbeats."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

from online_sqn.errors import StoreError
from online_sqn.monitoring.heartbeat import (
    FORGOTTEN_AFTER_SECONDS,
    Heartbeat,
    State,
    read_heartbeats,
)
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.store.history import Tally
from online_sqn.store.store import Store

# The tone, and what the state means. The most urgent is first.
STATES = {
    State.SILENT: ("bad", "No heartbeat. It has died, or cannot write to the store."),
    State.FAILED: ("bad", "It ended with an error. The last line of its log has the cause."),
    State.NOT_SAVING: ("bad", "Its snapshots fail. Its log has the cause."),
    State.STALLED: ("bad", "It runs, but has read nothing for 5 minutes."),
    State.DISCONNECTED: ("bad", "It cannot reach its source or the store."),
    State.TRAINING: ("good", "It is training a new hidden layer."),
    State.LEARNING: ("good", ""),
    State.IDLE: ("good", "It is waiting for rows."),
    State.STARTING: ("good", "It is connecting, or reading its first rows."),
    State.STOPPED: ("warn", "It was asked to stop, so the model no longer changes."),
    State.FINISHED: ("", "It reached the end of its source."),
}


@dataclass(frozen=True)
class Learners:
    beats: tuple[Heartbeat, ...] = ()
    """The most urgent first."""
    are_unknown: bool = False
    """Whether the heartbeats could not be read."""

    @classmethod
    def in_store(cls, store: Store) -> Learners:
        now = time.time()
        try:
            return cls.of(read_heartbeats(store, now).values(), now)
        except StoreError:
            return cls(are_unknown=True)

    @classmethod
    def of(cls, heartbeats: Iterable[Heartbeat], now: float) -> Learners:
        """Those that run and those lately lost, or else the last ones that there were."""
        beats = sorted(heartbeats, key=lambda beat: beat.time)
        running = [beat for beat in beats if beat.state.is_running]
        shown = []
        if running:
            left = _not_replaced(beats)
            # A short run that has ended since is no sign that the others are gone.
            shown = [beat for beat in left if beat.state.is_running] or running
            lost = [beat for beat in left if beat.state.is_lost]
            shown += [beat for beat in lost if now - beat.time < FORGOTTEN_AFTER_SECONDS]
        elif beats:
            last = beats[-1]
            since = max(last.started, last.time - FORGOTTEN_AFTER_SECONDS)
            shown = [beat for beat in beats if beat is last or beat.time >= since]
        return cls(tuple(sorted(shown, key=lambda b: (list(STATES).index(b.state), b.name))))

    @property
    def running(self) -> list[Heartbeat]:
        return [beat for beat in self.beats if beat.state.is_running]

    @property
    def troubled(self) -> list[Heartbeat]:
        return [beat for beat in self.beats if STATES[beat.state][0] == "bad"]

    @property
    def rows_per_second(self) -> float:
        return sum(beat.rows_per_second for beat in self.running)

    @property
    def lag(self) -> int | None:
        lags = [beat.lag for beat in self.running if beat.lag is not None]
        return sum(lags) if lags else None

    @property
    def warm_up_rows(self) -> int | None:
        """None unless a learner is in its warm-up. Each reads the same first rows."""
        counts = [beat.warm_up_rows for beat in self.running if beat.warm_up_rows is not None]
        return max(counts, default=None)

    @property
    def join(self) -> JoinStats | None:
        """The joins of those that run, added up, or of the last ones if none does."""
        joins = [beat.join for beat in self.running or self.beats if beat.join is not None]
        if not joins:
            return None
        return JoinStats(
            label_wait=max(join.label_wait for join in joins),
            memory_limit=sum(join.memory_limit for join in joins),
            rows_waiting=sum(join.rows_waiting for join in joins),
            labels_waiting=sum(join.labels_waiting for join in joins),
            rows_joined=sum(join.rows_joined for join in joins),
            rows_defaulted=sum(join.rows_defaulted for join in joins),
            rows_never_labelled=sum(join.rows_never_labelled for join in joins),
            labels_unmatched=sum(join.labels_unmatched for join in joins),
            delay_counts=tuple(map(sum, zip(*(join.delay_counts for join in joins), strict=False))),
            delay_seconds=sum(join.delay_seconds for join in joins),
            last_label=max((join.last_label for join in joins if join.last_label), default=None),
            served_recent=reduce(Tally.plus, (join.served_recent for join in joins)),
        )

    @property
    def labels_have_stopped(self) -> bool:
        """Rows wait, all that there is has been read, and no label came for a whole wait."""
        if not self.running or self.lag or (join := self.join) is None or not join.rows_waiting:
            return False
        latest = join.last_label or min(beat.started for beat in self.running)
        return max(beat.time for beat in self.running) - latest > join.label_wait


def _not_replaced(beats: list[Heartbeat]) -> list[Heartbeat]:
    """The lost and the running learners whose place no other has taken.

    A restarted learner has a new name, and a killed one seems to run until its heartbeats are
    overdue. So each start makes up for one learner that has not been heard since. If that one is
    alive after all, its next heartbeat brings it back.
    """
    starts = sorted(beat.started for beat in beats)
    lost = [beat for beat in beats if beat.state.is_lost]
    running = [beat for beat in beats if beat.state.is_running]
    left = []
    for beat in lost + running:
        start = next((start for start in starts if start > beat.time), None)
        if start is None:
            left.append(beat)
        else:
            starts.remove(start)
    return left
