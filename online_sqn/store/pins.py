"""The pin, and the holds that keep retention off a version while it is being pinned.

Pinning writes a hold and then looks for the version. Retention deletes a version and then looks for
holds. So one of them sees the other, and the earlier pin stays until the new one is safe.
"""

from __future__ import annotations

import re
import time
import uuid
from typing import NamedTuple

from online_sqn.errors import CorruptError
from online_sqn.store.media.base import Blobs

_PIN = "pin"
_HOLDS = "holds"
FORMER_HOLD = "pin-backup"
"""Formats 1 and 2 had the pinned version's copy here."""
_ABANDONED_AFTER_SECONDS = 3600


class Hold(NamedTuple):
    """A file with a copy of a snapshot."""

    name: str
    version: int
    taken: int
    """Unix seconds."""


class Pins:
    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs

    def pinned(self) -> int | None:
        data = self._blobs.read(_PIN)
        if data is None:
            return None
        if not data.strip().isdigit():
            raise CorruptError(f"{self._blobs.location}/{_PIN} is damaged. Pin again, or unpin.")
        return int(data)

    def holds(self) -> list[Hold]:
        matches = (re.fullmatch(r"(\d+)-(\d+)-\w+", file) for file in self._blobs.sizes(_HOLDS))
        return [Hold(f"{_HOLDS}/{m[0]}", int(m[1]), int(m[2])) for m in matches if m]

    def hold(self, version: int, snapshot: bytes) -> Hold:
        now = int(time.time())
        hold = Hold(f"{_HOLDS}/{version}-{now}-{uuid.uuid4().hex[:8]}", version, now)
        self._blobs.create(hold.name, snapshot)
        return hold

    def release(self, hold: Hold) -> None:
        self._blobs.delete(hold.name)

    def move_to(self, hold: Hold | None) -> None:
        """Pin the version of that hold, or with None unpin."""
        try:
            before = self.pinned()
        except CorruptError:
            before = None
        spent = [each for each in self.holds() if each.version == before and each != hold]
        if hold is None:
            self._blobs.delete(_PIN)
        else:
            self._blobs.replace(_PIN, b"%d\n" % hold.version)
        for each in spent:
            self.release(each)
        self._blobs.delete(FORMER_HOLD)

    def protected(self) -> dict[int, str]:
        """The versions that must stay, each with the file that has its copy."""
        holds = self.holds()
        pinned = self.pinned()
        copies = {} if pinned is None else {pinned: FORMER_HOLD}
        for hold in holds:
            if hold.version == pinned or time.time() - hold.taken < _ABANDONED_AFTER_SECONDS:
                copies[hold.version] = hold.name
            else:
                self.release(hold)
        return copies
