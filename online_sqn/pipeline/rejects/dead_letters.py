"""Where rejected rows go, each as one JSON object with its reason and its place."""

from __future__ import annotations

import base64
import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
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
MOST_FILES = 1_000
_FOLDER = "dead-letters"
_UNSAVED_BYTES = 4 * 2**20
# Escaped as JSON, this still fits the 1 MB that a topic takes by default.
_CONTENT_BYTES = 128 * 2**10

_Save: TypeAlias = Callable[[Sequence[bytes]], None]


class DeadLetters:
    def __init__(self, location: str, save: _Save) -> None:
        self.location = location
        self._save = save
        self._unsaved: list[bytes] = []
        self._bytes = 0

    def add(self, chunk: Chunk, row: int, fault: Fault, position: int, place: str) -> None:
        letter = {
            "time": round(time.time(), 3),
            "reason": fault.reason,
            "message": fault.message,
            "place": place,
            "partition": chunk.partition,
            "position": position,
        }
        if chunk.keys and (key := chunk.keys[row]) is not None:
            letter |= _content("key", key)
        if fault.raw is not None:
            letter |= _content("raw", fault.raw)
        elif row not in chunk.batch.faults:
            cells = {k: _finite(v) for k, v in chunk.batch.row(row).items()}
            whole = msgspec.json.encode(cells)
            letter |= {"row": cells} if len(whole) <= _CONTENT_BYTES else _content("raw", whole)
        self._unsaved.append(msgspec.json.encode(letter))
        self._bytes += len(self._unsaved[-1])

    @property
    def is_full(self) -> bool:
        return self._bytes > _UNSAVED_BYTES

    def save(self) -> None:
        """Returns once all that was added is durable."""
        if self._unsaved:
            self._save(self._unsaved)
            self._unsaved, self._bytes = [], 0


@contextmanager
def open_dead_letters(
    location: str | None, store: Store, source: SourceOptions
) -> Iterator[DeadLetters]:
    if location is None:
        yield DeadLetters(f"{store.location}/{_FOLDER}", partial(_to_store, store))
    elif is_topic(location):
        with source.sink("--dead-letter", location) as sink:
            yield DeadLetters(location, partial(_to_topic, sink))
    elif "://" in location:
        raise OptionError("--dead-letter takes a file or kafka://HOST:PORT/TOPIC.")
    else:
        _to_file(Path(location), [])
        yield DeadLetters(location, partial(_to_file, Path(location)))


def _to_store(store: Store, letters: Sequence[bytes]) -> None:
    name = f"{time.time_ns() // 1000}-{uuid.uuid4().hex[:8]}.jsonl"
    store.blobs.create(f"{_FOLDER}/{name}", b"\n".join([*letters, b""]))
    total = 0
    for count, (file, size) in enumerate(sorted(store.blobs.sizes(_FOLDER).items(), reverse=True)):
        total += size
        if total > MOST_BYTES or count >= MOST_FILES:
            store.blobs.delete(f"{_FOLDER}/{file}")
    store.blobs.tidy(_FOLDER)


def _to_topic(sink: KafkaSink, letters: Sequence[bytes]) -> None:
    for letter in letters:
        sink.send(letter)
    sink.flush()


def _to_file(path: Path, letters: Sequence[bytes]) -> None:
    try:
        if path.is_file() and path.stat().st_size > MOST_BYTES / 2 - _UNSAVED_BYTES:
            path.replace(f"{path}.1")
        with path.open("ab") as file:
            file.write(b"\n".join([*letters, b""]))
            file.flush()
            if path.is_file():
                os.fsync(file.fileno())
    except OSError as error:
        raise MediumError(f"Cannot write dead letters to {path}: {error.strerror}.") from error


def _content(name: str, data: bytes) -> dict[str, object]:
    cut = {"truncated": True} if len(data) > _CONTENT_BYTES else {}
    try:
        return {name: data[:_CONTENT_BYTES].decode(), **cut}
    except UnicodeDecodeError:
        return {f"{name}_base64": base64.b64encode(data[:_CONTENT_BYTES]).decode(), **cut}


def _finite(cell: float | str | None) -> float | str | None:
    """JSON has no infinity."""
    return str(cell) if cell in (float("inf"), float("-inf")) else cell
