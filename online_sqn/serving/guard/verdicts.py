"""What the guard has said of each version in a store."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress

from online_sqn.errors import CorruptError
from online_sqn.serving.guard.guard import Guard
from online_sqn.serving.served import Served
from online_sqn.store.media.base import Blobs
from online_sqn.store.store import GoneError


class Verdicts:
    """A version is known by its stamp, as in the catalog, and is judged once."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._refusals: dict[Hashable, str | None] = {}
        self._seen: set[Hashable] = set()
        """Earlier versions that need no verdict, or cannot be read."""
        self._has_begun = False
        self._last_passed: Hashable = None

    def catch_up(
        self,
        blobs: Blobs,
        stamps: Mapping[int, Hashable],
        lineage: Sequence[int],
        read: Callable[[int], Served | None],
    ) -> None:
        """Judge the versions before the newest, in order, so that every server has the same bar."""

        def readable(version: int) -> Served | None:
            with suppress(CorruptError, GoneError):
                return read(version)
            return None

        marked: list[int] = []
        if not self._has_begun:
            newest = next(filter(None, map(readable, reversed(lineage))), None)
            if newest is None:
                return
            marked = self._guard.marked(blobs, newest, stamps)
            judged_before = max(marked, default=0)
            self._seen = {stamps[v] for v in lineage if v < judged_before and v not in marked}
        for version in (*marked, *lineage[:-1]):
            stamp = stamps[version]
            if stamp not in self._seen and stamp not in self._refusals:
                served = readable(version)
                if served is not None:
                    self.refusal(served, stamp)
                self._seen.add(stamp)
        self._has_begun = True

    def refusal(self, served: Served, stamp: Hashable) -> str | None:
        if stamp not in self._refusals:
            self._refusals[stamp] = self._guard.refusal(served)
            if self._refusals[stamp] is None:
                self._last_passed = stamp
        return self._refusals[stamp]

    def known_refusal(self, stamp: Hashable) -> str | None:
        return self._refusals.get(stamp)

    def fallbacks(self, stamps: Mapping[int, Hashable]) -> list[int]:
        """The last version to pass, for when a refit has undone it and all later ones fail."""
        return [version for version, stamp in stamps.items() if stamp == self._last_passed]

    def forget_all_but(self, stamps: Mapping[int, Hashable]) -> None:
        listed = set(stamps.values())
        self._seen &= listed
        self._refusals = {stamp: why for stamp, why in self._refusals.items() if stamp in listed}

    def keep(self, blobs: Blobs, version: int, stamp: Hashable) -> None:
        """Have the store keep the version being served, if it has passed and is still there."""
        if stamp in self._refusals and self._refusals[stamp] is None:
            self._guard.keep(blobs, version)
