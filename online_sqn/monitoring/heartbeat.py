"""Each learner's state, written to the store so that an idle one differs from a dead one.

A heartbeat is for people only. Nothing that is learned or served depends on one, so a failure to
write or read one is never an error.
"""

from __future__ import annotations

import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import StrEnum

import msgspec
import numpy as np

from online_sqn.errors import OnlineSQNError
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.progress import Progress
from online_sqn.store.store import Store

log = logging.getLogger(__name__)

FORGOTTEN_AFTER_SECONDS = 3600.0
_FOLDER = "learners"
_SECONDS = 5.0
# An object store charges for each write.
_REMOTE_SECONDS = 30.0
_TICK_SECONDS = 1.0
_MISSED_BEATS = 4
_STALLED_SECONDS = 300.0
_LAST_WRITE_SECONDS = 5.0
_MOST_ENDED = 64
_MOST_BYTES = 2**18


class State(StrEnum):
    STARTING = "starting"
    LEARNING = "learning"
    TRAINING = "training"
    IDLE = "idle"
    DISCONNECTED = "disconnected"
    STALLED = "stalled"
    NOT_SAVING = "not saving"
    STOPPED = "stopped"
    FINISHED = "finished"
    FAILED = "failed"
    SILENT = "silent"
    """Never written. A reader gives it to a learner whose heartbeats no longer come."""

    @property
    def is_running(self) -> bool:
        return self not in (State.STOPPED, State.FINISHED, State.FAILED, State.SILENT)

    @property
    def is_lost(self) -> bool:
        return self in (State.FAILED, State.SILENT)


class Heartbeat(msgspec.Struct, frozen=True):
    name: str
    """The host and the process id."""
    started: float
    time: float
    """Unix seconds, by the learner's clock."""
    interval: float
    state: State
    rows_per_second: float = 0.0
    lag: int | None = None
    """Messages not yet read, or None if the source does not say."""
    training: float | None = None
    rows_retained: int = 0
    join: JoinStats | None = None
    warm_up_rows: int | None = None
    """The labelled rows that wait for the warm-up to end. None once it has ended."""


def read_heartbeats(store: Store, now: float) -> dict[str, Heartbeat]:
    """By file name, oldest first. One that is overdue has the state `SILENT`."""
    found = {}
    for file, size in store.blobs.sizes(_FOLDER).items():
        name = f"{_FOLDER}/{file}"
        if size > _MOST_BYTES or (data := store.blobs.read(name)) is None:
            continue
        with suppress(ValueError, msgspec.MsgspecError):
            beat = msgspec.json.decode(data, type=Heartbeat, dec_hook=lambda _, x: np.array(x))
            if beat.state.is_running and now - beat.time > _MISSED_BEATS * beat.interval:
                beat = msgspec.structs.replace(beat, state=State.SILENT)
            found[name] = beat
    return dict(sorted(found.items(), key=lambda item: item[1].time))


@contextmanager
def send_heartbeats(
    location: str,
    progress: Progress,
    stop: threading.Event,
    accepted: threading.Event | None = None,
) -> Iterator[None]:
    """From a thread, and once more at the end to say how the run ended.

    A run that has no store yet sends none until its warm-up has ended, or `accepted` is set.
    """
    sender = _Sender(location, progress, accepted or threading.Event())
    thread = threading.Thread(target=sender.run, name="heartbeat", daemon=True)
    thread.start()
    ending = State.FAILED
    try:
        yield
        ending = State.STOPPED if stop.is_set() else State.FINISHED
    finally:
        sender.end(ending)
        # A store that hangs must not keep the process from ending.
        thread.join(_LAST_WRITE_SECONDS)


class Pulse:
    """Tells a learner's state from how its progress changes between readings."""

    def __init__(self, progress: Progress, interval: float, now: float) -> None:
        self._progress, self._interval = progress, interval
        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self._started = self._read_at = self._moved_at = now
        self._rows, self._failures = progress.rows_learned, progress.snapshot_failures
        self._work = 0
        self._failed_at_version: int | None = None

    def read(self, now: float, ending: State | None = None) -> Heartbeat:
        progress = self._progress
        rows, lag = progress.rows_learned, sum(progress.lag.values()) if progress.lag else None
        rate = (rows - self._rows) / (now - self._read_at) if now > self._read_at else 0.0
        state = ending or self._state(now, lag)
        self._rows, self._read_at = rows, now
        return Heartbeat(
            self._name,
            self._started,
            now,
            self._interval,
            state,
            rate,
            lag,
            progress.training,
            progress.rows_retained,
            progress.join,
            progress.warm_up_rows if progress.measures is None else None,
        )

    def _state(self, now: float, lag: int | None) -> State:
        progress, join = self._progress, self._progress.join
        work = progress.rows_learned + sum(progress.rejected.values())
        work += 0 if join is None else join.rows_waiting + join.repeats
        moved, self._work = work != self._work, work
        if moved or not lag or progress.training is not None:
            self._moved_at = now
        if progress.snapshot_failures != self._failures:
            self._failures, self._failed_at_version = progress.snapshot_failures, progress.version
        if progress.training is not None:
            return State.TRAINING
        if not progress.connected:
            return State.STARTING if now - self._started < _SECONDS else State.DISCONNECTED
        if progress.measures is None:
            return State.STARTING
        if progress.rows_unsaved and self._failed_at_version == progress.version:
            return State.NOT_SAVING
        if moved:
            return State.LEARNING
        is_stuck = now - min(progress.last_poll, self._moved_at) > _STALLED_SECONDS
        return State.STALLED if is_stuck else State.IDLE


class _Sender:
    def __init__(self, location: str, progress: Progress, accepted: threading.Event) -> None:
        self._accepted = accepted
        self._location, self._progress = location, progress
        self._interval = _REMOTE_SECONDS if "://" in location else _SECONDS
        self._pulse = Pulse(progress, self._interval, time.time())
        self._file = f"{_FOLDER}/{uuid.uuid4().hex[:12]}.json"
        self._store: Store | None = None
        self._ended = threading.Event()
        self._ending: State | None = None
        self._tidied_at: float | None = None

    def end(self, ending: State) -> None:
        self._ending = ending
        self._ended.set()

    def run(self) -> None:
        self._through_the_warm_up()
        pause = _TICK_SECONDS
        while not self._ended.wait(pause):
            self._send()
            pause = self._interval
        if self._progress.measures is not None or self._tidied_at is not None:
            self._send()

    def _through_the_warm_up(self) -> None:
        """A run that is refused must leave no store behind, and no mark on one that exists."""
        due = time.monotonic() + self._interval
        shown = None
        while self._progress.measures is None and not self._ended.wait(_TICK_SECONDS):
            # Whoever sends a server its first rows looks at the page to see them arrive.
            waiting = self._waiting() if self._accepted.is_set() else None
            if waiting == shown and time.monotonic() < due:
                continue
            due = time.monotonic() + self._interval
            shown = waiting
            if self._accepted.is_set() or self._store_exists():
                self._send()

    def _waiting(self) -> tuple[int, ...]:
        join = self._progress.join
        in_the_join = () if join is None else (join.rows_waiting, join.labels_waiting)
        return self._progress.warm_up_rows, *in_the_join

    def _opened(self) -> Store:
        self._store = self._store or Store(self._location)
        return self._store

    def _store_exists(self) -> bool:
        with suppress(OnlineSQNError):
            return self._opened().identity() is not None
        return False

    def _send(self) -> None:
        beat = self._pulse.read(time.time(), self._ending)
        data = msgspec.json.encode(beat, enc_hook=lambda value: value.tolist())
        try:
            self._opened().blobs.replace(self._file, data)
            if self._tidied_at is None or beat.time - self._tidied_at > FORGOTTEN_AFTER_SECONDS:
                self._tidied_at = beat.time
                self._tidy(beat)
        except OnlineSQNError as error:
            log.debug("The heartbeat was not written. %s", error)

    def _tidy(self, own: Heartbeat) -> None:
        """Remove the files of learners that are long gone, or that ended well before this began."""
        store = self._opened()
        found = read_heartbeats(store, own.time)
        ended = [file for file in found if file != self._file and not found[file].state.is_running]
        for newer, file in enumerate(reversed(ended)):
            beat = found[file]
            cutoff = own.time - FORGOTTEN_AFTER_SECONDS if beat.state.is_lost else own.started
            if beat.time < cutoff or newer >= _MOST_ENDED:
                store.blobs.delete(file)
        store.blobs.tidy(_FOLDER)
