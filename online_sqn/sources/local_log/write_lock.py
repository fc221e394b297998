"""A lock that keeps one connection's commit apart from another's checkpoint.

SQLite from 3.7.0 to 3.51.2, which most builds of Python use, has a race that its manual calls the
WAL-reset bug (https://sqlite.org/wal.html#walresetbug). If one connection commits just as another
starts a checkpoint, the commit may never reach the database file, which is then corrupt.

SQLite's own write lock does not prevent that: a commit releases it, and then runs its automatic
checkpoint. This lock is held until both are done. It is taken on every version of SQLite, since
processes that share a log need not have the same one.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class WriteLock:
    """An empty database, whose lock works on every platform and ends with its process."""

    def __init__(self, path: Path, wait_seconds: float) -> None:
        self._db = sqlite3.connect(
            path, wait_seconds, isolation_level=None, check_same_thread=False
        )
        # Otherwise each use would create and remove a journal file.
        self._db.execute("PRAGMA journal_mode = MEMORY")

    @contextmanager
    def held(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield
        finally:
            self._db.rollback()

    def close(self) -> None:
        self._db.close()
