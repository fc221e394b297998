"""Keeping a second worker off a model that only one may advance."""

from __future__ import annotations

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from online_sqn.errors import StoreError
from online_sqn.store.media.folder import FolderBlobs
from online_sqn.store.store import Store


def second_worker(store: Store, reason: str) -> StoreError:
    return StoreError(
        f"Another worker is learning into {store.location}. With {reason} the model depends on "
        "the order of all rows, so it takes one worker only. Stop the other one first."
    )


@contextmanager
def sole_worker(store: Store, reason: str) -> Iterator[None]:
    """Refuse a second worker at once. Where there are no file locks, publishing refuses it."""
    if sys.platform == "win32" or not isinstance(store.blobs, FolderBlobs):
        yield
        return
    import fcntl

    store.blobs.create("lock", b"")
    with (store.blobs.root / "lock").open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise second_worker(store, reason) from None
        yield
