"""Where rejected rows go, each as one JSON object with its reason and its place."""

from __future__ import annotations

import base64
import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import msgspec

from online_sqn.batch import Fault
from online_sqn.errors import OptionError
from online_sqn.sources.base import Chunk
from online_sqn.sources.opening import SourceOptions, is_topic
from online_sqn.store.media.base import MediumError
from online_sqn.store.store import Store

if TYPE_CHECKING:
    from online_sqn.sources.kafka import KafkaSink

MOST_BYTES = 64 * 2**20
"""The most that is kept in a store or a file. Past it, the oldest letters are deleted."""
MOST_FILES = 1_000
FOLDER = "dead-letters"
_UNSAVED_BYTES = 4 * 2**20
# Escaped as JSON, this still fits the 1 MB that a topic takes by default.
_CONTENT_BYTES = 128 * 2**10

_Save: TypeAlias = Callable[[Sequence[bytes]], None]


class DeadLetters:
    """Collects rejected rows in memory until `save` writes them to `location`."""

    def __init__(self, location: str, save: _Save) -> None:
        self.location = location
        self._save = save
        self._unsaved: list[bytes] = []
        self._bytes = 0

    def add(self, chunk: Chunk, row: int, fault: Fault, position: int, place: str) -> None:
        """Add the letter for one row of a chunk. `place` is its position in words."""
        letter = {
            "time": round(time.time(), 3),
            "reason": fault.reason,
            "message": fault.message,
            "place": place,
            "partition": chunk.partition,
            "position": position,
        }
        key = chunk.keys[row] if chunk.keys else None
        if key is not None:
            letter |= _bytes_fields("key", key)
        if fault.raw is not None:
            letter |= _bytes_fields("raw", fault.raw)
        elif row not in chunk.batch.faults:
            letter |= _row_fields(chunk.batch.row(row))
        encoded = msgspec.json.encode(letter)
        self._unsaved.append(encoded)
        self._bytes += len(encoded)

    @property
    def is_full(self) -> bool:
        """Whether the unsaved letters take so much memory that it is time to save them."""
        return self._bytes > _UNSAVED_BYTES

    def save(self) -> None:
        """Write the letters that were added. Returns only when they are durable."""
        if self._unsaved:
            self._save(self._unsaved)
            self._unsaved = []
            self._bytes = 0


@contextmanager
def open_dead_letters(
    location: str | None, store: Store, source: SourceOptions
) -> Iterator[DeadLetters]:
    """Open what `--dead-letter` names: a topic, a file, or by default a folder in the store."""
    if location is None:
        yield DeadLetters(f"{store.location}/{FOLDER}", partial(_to_store, store))
    elif is_topic(location):
        with source.sink("--dead-letter", location) as sink:
            yield DeadLetters(location, partial(_to_topic, sink))
    elif "://" in location:
        raise OptionError("--dead-letter takes a file or kafka://HOST:PORT/TOPIC.")
    else:
        path = Path(location)
        # Writing nothing shows at the start whether the file can be written.
        _to_file(path, [])
        yield DeadLetters(location, partial(_to_file, path))


def _to_store(store: Store, letters: Sequence[bytes]) -> None:
    microseconds = time.time_ns() // 1000
    name = f"{microseconds}-{uuid.uuid4().hex[:8]}.jsonl"
    store.blobs.create(f"{FOLDER}/{name}", _as_lines(letters))
    _delete_oldest(store)


def _delete_oldest(store: Store) -> None:
    """Keep the store's dead letters within `MOST_BYTES` and `MOST_FILES`."""
    newest_first = sorted(store.blobs.sizes(FOLDER).items(), reverse=True)
    total_bytes = 0
    for newer_files, (file, size) in enumerate(newest_first):
        total_bytes += size
        if total_bytes > MOST_BYTES or newer_files >= MOST_FILES:
            store.blobs.delete(f"{FOLDER}/{file}")
    store.blobs.tidy(FOLDER)


def _to_topic(sink: KafkaSink, letters: Sequence[bytes]) -> None:
    for letter in letters:
        sink.send(letter)
    sink.flush()


def _to_file(path: Path, letters: Sequence[bytes]) -> None:
    """Append to a file. A full one is rotated to `<path>.1`, so each gets half of `MOST_BYTES`."""
    full_size = MOST_BYTES / 2 - _UNSAVED_BYTES
    try:
        if path.is_file() and path.stat().st_size > full_size:
            path.replace(f"{path}.1")
        with path.open("ab") as file:
            file.write(_as_lines(letters))
            file.flush()
            if path.is_file():
                os.fsync(file.fileno())
    except OSError as error:
        raise MediumError(f"Cannot write dead letters to {path}: {error.strerror}.") from error


def _as_lines(letters: Sequence[bytes]) -> bytes:
    return b"".join(letter + b"\n" for letter in letters)


def _row_fields(row: Mapping[str, float | str | None]) -> dict[str, object]:
    """A letter's fields for a decoded row: its cells, or the start of their JSON if too long."""
    cells = {name: _json_safe(cell) for name, cell in row.items()}
    encoded = msgspec.json.encode(cells)
    if len(encoded) > _CONTENT_BYTES:
        return _bytes_fields("raw", encoded)
    return {"row": cells}


def _bytes_fields(name: str, data: bytes) -> dict[str, object]:
    """A letter's fields for bytes: text if they are UTF-8, or else base64. Long data is cut."""
    kept = data[:_CONTENT_BYTES]
    fields: dict[str, object] = {}
    try:
        fields[name] = kept.decode()
    except UnicodeDecodeError:
        fields[f"{name}_base64"] = base64.b64encode(kept).decode()
    if len(data) > _CONTENT_BYTES:
        fields["truncated"] = True
    return fields


def _json_safe(cell: float | str | None) -> float | str | None:
    """Turn an infinity into text, since JSON has no such number."""
    return str(cell) if cell in (float("inf"), float("-inf")) else cell
