"""The status page of a running server."""

from __future__ import annotations

import time
from contextlib import suppress

from online_sqn.errors import StoreError
from online_sqn.monitoring.page.learners import Learners
from online_sqn.monitoring.page.render import render_page
from online_sqn.monitoring.page.state import ServerState, StoreState
from online_sqn.monitoring.page.versions import VersionLine, VersionLog
from online_sqn.store.records import Snapshot
from online_sqn.store.store import Store

# An object store charges for each request, and a browser asks every second.
_REMOTE_SECONDS = 10.0
# A verdict can turn red with time alone.
_REDRAW_SECONDS = 60


class LivePage:
    """Reads the versions, the newest snapshot and the heartbeats, and only while it is watched."""

    def __init__(self, location: str) -> None:
        self._location, self._store = location, Store(location)
        self._log = VersionLog(self._store)
        self._pause = _REMOTE_SECONDS if "://" in location else 0.0
        self._read_at, self._read_for = 0.0, object()
        self._versions: list[VersionLine] = []
        self._learners = Learners()
        self._drawn_for, self._html = object(), b""

    def html(self, served: Snapshot | None, server: ServerState) -> bytes:
        """The page now. It is drawn again only if something on it has changed.

        Call it for every request, since a learner can die while nothing else changes. It reads the
        store, so call it from a thread, one call at a time.
        """
        which = served and (served.version, served.created)
        if which != self._read_for or time.monotonic() - self._read_at >= self._pause:
            self._read(served, server)
            self._read_at, self._read_for = time.monotonic(), which
        beats = [(beat.name, beat.time, beat.state) for beat in self._learners.beats]
        versions = [(line.version, line.created) for line in self._versions]
        period = time.monotonic() // _REDRAW_SECONDS
        state = which, server, beats, self._learners.are_unknown, versions, period
        if state != self._drawn_for:
            newest = self._log.newest if self._versions else None
            stored = StoreState(served, newest, self._versions, server.pinned, self._learners)
            self._html = render_page(self._location, stored, server)
            self._drawn_for = state
        return self._html

    def _read(self, served: Snapshot | None, server: ServerState) -> None:
        self._versions = []
        self._learners = Learners() if server.serves_a_file else Learners.in_store(self._store)
        # A saved file has no versions. Of a store that cannot be read, `trouble` says so.
        with suppress(StoreError):
            self._versions = [] if served is None else self._log.lines(served)
