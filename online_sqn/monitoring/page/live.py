"""The status page of a running server."""

from __future__ import annotations

import time
from contextlib import suppress

from online_sqn.errors import StoreError
from online_sqn.monitoring.page.learners import Learners
from online_sqn.monitoring.page.render import render_page
from online_sqn.monitoring.page.requests import Requests
from online_sqn.monitoring.page.versions import VersionLine, VersionLog
from online_sqn.monitoring.server import Traffic
from online_sqn.store.records import Snapshot
from online_sqn.store.store import Store

# An object store charges for each request, and a browser asks every second.
_REMOTE_SECONDS = 10.0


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

    def html(
        self,
        served: Snapshot | None,
        *,
        pinned: int | None,
        trouble: str | None = None,
        traffic: Traffic | None = None,
    ) -> bytes:
        """The page now. It is drawn again only if something on it has changed.

        Call it for every request, since a learner can die while nothing else changes. It reads the
        store, so call it from a thread, one call at a time. The arguments are `render_page`'s.
        """
        which = served and (served.version, served.created)
        if which != self._read_for or time.monotonic() - self._read_at >= self._pause:
            self._read(served)
            self._read_at, self._read_for = time.monotonic(), which
        beats = [(beat.name, beat.time, beat.state) for beat in self._learners.beats]
        versions = [(line.version, line.created) for line in self._versions]
        state = which, pinned, trouble, beats, versions, traffic and Requests.of(traffic)
        if state != self._drawn_for:
            self._drawn_for, self._html = (
                state,
                render_page(
                    self._location,
                    served,
                    self._versions,
                    pinned=pinned,
                    live=True,
                    trouble=trouble,
                    traffic=traffic,
                    newest=self._log.newest if self._versions else None,
                    learners=self._learners,
                ),
            )
        return self._html

    def _read(self, served: Snapshot | None) -> None:
        self._versions, self._learners = [], Learners.in_store(self._store)
        # A saved file has no versions. Of a store that cannot be read, `trouble` says so.
        with suppress(StoreError):
            self._versions = [] if served is None else self._log.lines(served)
