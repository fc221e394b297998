"""The versions that a server's guard relies on. Retention keeps them, so a restart finds them."""

from __future__ import annotations

import time
from contextlib import suppress

import msgspec

from online_sqn.store.media.base import Blobs

_FOLDER = "guards"
_ABANDONED_AFTER_SECONDS = 7 * 86_400


class GuardMark(msgspec.Struct, frozen=True):
    best: int
    served: int
    written: float
    """Unix seconds. A running server renews it."""


def write_mark(blobs: Blobs, guard: str, mark: GuardMark) -> None:
    blobs.replace(f"{_FOLDER}/{guard}.json", msgspec.json.encode(mark))


def read_mark(blobs: Blobs, guard: str) -> GuardMark | None:
    """None for a damaged one too. The guard then judges every version again."""
    with suppress(msgspec.MsgspecError):
        return msgspec.json.decode(blobs.read(f"{_FOLDER}/{guard}.json") or b"", type=GuardMark)
    return None


def guarded_versions(blobs: Blobs) -> set[int]:
    versions = set()
    for file in blobs.sizes(_FOLDER):
        mark = read_mark(blobs, file.removesuffix(".json"))
        if mark is not None and time.time() - mark.written < _ABANDONED_AFTER_SECONDS:
            versions |= {mark.best, mark.served}
    return versions
