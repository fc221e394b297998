"""The log itself: one SQLite database, which any number of processes on one machine may share.

One transaction holds a request's rows and its idempotency key, so a crash keeps both or neither.
A commit is on disk before any reader can see it, so no snapshot holds a row that the log may lose.
Rows are numbered from 0, as a partition's messages are, and are stored in blocks of JSON Lines.
"""

from __future__ import annotations

import re
import sqlite3
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from crc32c import crc32c

from online_sqn.errors import SourceError
from online_sqn.sources.local_log.write_lock import WriteLock
from online_sqn.store.media.folder import FolderBlobs

FOLDER = "log"
KEY_SECONDS = 24 * 3_600
"""How long an idempotency key is remembered."""

_FILE = "rows.sqlite"
_FORMAT = 1
_BLOCK_ROWS, _BLOCK_BYTES = 1_024, 2**20
_BUSY_SECONDS = 20
_SETTINGS = (
    "auto_vacuum = FULL",
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",
    "secure_delete = ON",
    f"journal_size_limit = {8 * 2**20}",
)
_TABLES = (
    # Bytes count from the log's first row, so the backlog is one subtraction.
    "TABLE log (id TEXT, next_offset INT, written_bytes INT, read_bytes INT)",
    "TABLE blocks (first INTEGER PRIMARY KEY, time REAL, end_bytes INT, checksum INT, data BLOB)",
    "TABLE requests (key TEXT PRIMARY KEY, digest BLOB, rows INT, time REAL) WITHOUT ROWID",
    "INDEX requests_by_time ON requests (time)",
)
_INDEXES = ("blocks_by_time ON blocks (time)", "blocks_by_bytes ON blocks (end_bytes)")
"""Earlier releases did not make these, and keep them up to date all the same."""


class Entry(NamedTuple):
    """The rows of one request, each a line of JSON."""

    rows: Sequence[bytes]
    key: str | None = None
    """Of all the entries with this key, only the first is written."""
    digest: bytes = b""
    """Of the request's body, to tell a retry from another request with the same key."""
    promised: bool = False
    """Its client has already been answered, so it is written even if the backlog is full."""


class Outcome(Enum):
    WRITTEN = auto()
    DUPLICATE = auto()
    KEY_REUSED = auto()
    FULL = auto()


class Receipt(NamedTuple):
    outcome: Outcome
    rows: int = 0
    """Those that the log has from this request, or from the one that it repeats."""


class LogBlock(NamedTuple):
    first: int
    """The offset of its first row."""
    time: float
    end_bytes: int
    rows: list[bytes]

    @property
    def end(self) -> int:
        return self.first + len(self.rows)


class LocalLog:
    """A connection to the log of a store, which it creates if need be. For one thread at a time."""

    def __init__(self, store: str, max_backlog: float = float("inf")) -> None:
        """`max_backlog` is the bytes that may wait for the reader."""
        self.folder = Path(store) / FOLDER
        self._max_backlog = max_backlog
        # SQLite syncs its own files, but not the names of the folders above them.
        FolderBlobs(self.folder).create("lock", b"")
        with self._explained():
            self._write_lock = WriteLock(self.folder / "write-lock", _BUSY_SECONDS)
            self._db = sqlite3.connect(
                self.folder / _FILE, _BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            # Setting auto_vacuum is a commit too.
            with self._write_lock.held():
                for setting in _SETTINGS:
                    self._db.execute(f"PRAGMA {setting}")
        with self._transaction():
            self._create_tables()
            self.id: str = self._db.execute("SELECT id FROM log").fetchone()[0]

    @staticmethod
    def is_in(store: str) -> bool:
        return (Path(store) / FOLDER / _FILE).is_file()

    @property
    def partition(self) -> str:
        return f"log-{self.id}/0"

    def close(self) -> None:
        # Only the last connection runs a checkpoint as it closes, so this needs no lock.
        self._db.close()
        self._write_lock.close()

    def append(self, entries: Sequence[Entry]) -> list[Receipt]:
        """Returns once they are on disk."""
        receipts, rows = [], list[bytes]()
        with self._transaction():
            now, backlog = time.time(), self._backlog()
            self._db.execute("DELETE FROM requests WHERE time < ?", [now - KEY_SECONDS])
            for entry in entries:
                if (earlier := self._earlier(entry)) is not None:
                    receipts.append(earlier)
                elif backlog >= self._max_backlog and not entry.promised:
                    receipts.append(Receipt(Outcome.FULL))
                else:
                    if entry.key is not None and entry.rows:
                        request = (entry.key, entry.digest, len(entry.rows), now)
                        self._db.execute("INSERT INTO requests VALUES (?, ?, ?, ?)", request)
                    rows += entry.rows
                    backlog += sum(map(len, entry.rows))
                    receipts.append(Receipt(Outcome.WRITTEN, len(entry.rows)))
            self._write(rows, now)
        return receipts

    def is_full(self) -> bool:
        with self._explained():
            return self._backlog() >= self._max_backlog

    def extent(self) -> range:
        """The offsets that it holds."""
        with self._explained():
            query = "SELECT (SELECT min(first) FROM blocks), next_offset FROM log"
            start, end = self._db.execute(query).fetchone()
        return range(end if start is None else start, end)

    def offset_at(self, moment: float) -> int:
        """That of the first row written at that time or later, or else the end."""
        return self._first_block("time >= ? ORDER BY time, first", moment)

    def offset_of_last(self, size: int) -> int:
        """Where the blocks begin that hold its last `size` bytes."""
        return self._first_block(
            "end_bytes > (SELECT written_bytes FROM log) - ? ORDER BY end_bytes", size
        )

    def _first_block(self, condition: str, value: float) -> int:
        block = f"SELECT first FROM blocks WHERE {condition} LIMIT 1"
        with self._explained():
            found = self._db.execute(f"SELECT coalesce(({block}), next_offset) FROM log", [value])
            return int(found.fetchone()[0])

    def read(self, offset: int, rows: int, size: int) -> list[LogBlock]:
        """Whole blocks, from the one that holds `offset`, up to that many rows or bytes."""
        blocks: list[LogBlock] = []
        query = (
            "SELECT * FROM blocks WHERE first >= (SELECT max(first) FROM blocks WHERE first <= ?1)"
            " AND ?1 < (SELECT next_offset FROM log) ORDER BY first"
        )
        with self._explained():
            cursor = self._db.execute(query, [offset])
            for first, moment, end_bytes, checksum, data in cursor:
                if crc32c(data) != checksum:
                    raise sqlite3.DatabaseError(f"the rows from {first} on fail their checksum")
                blocks.append(LogBlock(first, moment, end_bytes, data.split(b"\n")))
                if (size := size - len(data)) <= 0 or blocks[-1].end >= offset + rows:
                    break
            cursor.close()
        return blocks

    def mark_read(self, end_bytes: int) -> None:
        """The backlog begins after the block with these `end_bytes`."""
        with self._transaction():
            self._db.execute("UPDATE log SET read_bytes = max(read_bytes, ?)", [end_bytes])

    def trim(self, offset: int) -> None:
        """Remove the blocks that lie wholly before `offset`."""
        if offset <= self.extent().start:
            return
        with self._transaction():
            self._db.execute(
                "DELETE FROM blocks WHERE first < (SELECT CASE WHEN ?1 >= next_offset THEN ?1"
                " ELSE (SELECT max(first) FROM blocks WHERE first <= ?1) END FROM log)",
                [offset],
            )

    def rewrite(self, block: LogBlock) -> None:
        """Put these rows in the place of the block's own. There must be as many."""
        data = b"\n".join(block.rows)
        with self._transaction():
            query = "UPDATE blocks SET checksum = ?, data = ? WHERE first = ?"
            self._db.execute(query, [crc32c(data), data, block.first])

    def erase_old_pages(self) -> None:
        """Rows that were rewritten stay in the files until this is called."""
        with self._explained(), self._write_lock.held():
            is_busy, _, _ = self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        if is_busy:
            raise SourceError(f"The log in {self.folder} is too busy to erase. Try again.")

    def _backlog(self) -> int:
        return int(self._db.execute("SELECT written_bytes - read_bytes FROM log").fetchone()[0])

    def _earlier(self, entry: Entry) -> Receipt | None:
        query = "SELECT digest, rows FROM requests WHERE key = ?"
        if entry.key is None or not (found := self._db.execute(query, [entry.key]).fetchone()):
            return None
        if found[0] != entry.digest:
            return Receipt(Outcome.KEY_REUSED)
        return Receipt(Outcome.DUPLICATE, found[1])

    def _write(self, rows: list[bytes], now: float) -> None:
        offset, written = self._db.execute("SELECT next_offset, written_bytes FROM log").fetchone()
        for part in _in_blocks(rows):
            data = b"\n".join(part)
            written += len(data)
            block = (offset, now, written, crc32c(data), data)
            self._db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", block)
            offset += len(part)
        if rows:
            self._db.execute("UPDATE log SET next_offset = ?, written_bytes = ?", [offset, written])

    def _create_tables(self) -> None:
        (found,) = self._db.execute("PRAGMA user_version").fetchone()
        if found > _FORMAT:
            raise SourceError(f"{self.folder} was written by a newer online-sqn. Upgrade this one.")
        if not found:
            for table in _TABLES:
                self._db.execute(f"CREATE {table}")
            self._db.execute("INSERT INTO log VALUES (?, 0, 0, 0)", [uuid.uuid4().hex[:12]])
            self._db.execute(f"PRAGMA user_version = {_FORMAT}")
        for index in _INDEXES:
            self._db.execute(f"CREATE INDEX IF NOT EXISTS {index}")

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._explained(), self._write_lock.held(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise SourceError(
                f"Cannot use the log in {self.folder}: {error}. "
                "It needs a local disk with free space."
            ) from error
        except sqlite3.DatabaseError as error:
            raise SourceError(
                f"The log in {self.folder} is damaged: {error}. Move that folder away to start a "
                "new log. The model keeps the rows that are in its snapshots."
            ) from error


def is_log_partition(name: str) -> bool:
    return re.fullmatch(r"log-[0-9a-f]{12}/0", name) is not None


def _in_blocks(rows: list[bytes]) -> Iterator[list[bytes]]:
    start = size = 0
    for end, row in enumerate(rows, 1):
        size += len(row)
        if size >= _BLOCK_BYTES or end - start >= _BLOCK_ROWS or end == len(rows):
            yield rows[start:end]
            start, size = end, 0
