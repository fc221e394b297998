"""The bytes of a file or a pipe, decompressed, in chunks."""

from __future__ import annotations

import io
import os
import re
import select
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any, cast

import pyarrow as pa

from online_sqn import limits
from online_sqn.errors import DataError, LimitError, SourceError

CHUNK_BYTES = 2**20

_LINGER = 0.05
_LONGEST_WAIT = 0.25
"""Seconds: a pipe's chunk ends at a pause of the first length, or when it is this old."""
_COMPRESSIONS = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<bzip2>BZh[1-9])|(?P<xz>\xfd7zX)|(?P<zstd>\x28\xb5\x2f\xfd)"
    rb"|(?P<zip>PK\x03\x04)"
)


class Stream(io.RawIOBase):
    """Chunks of bytes, which can also be peeked at or read as a file."""

    def __init__(self, chunks: Iterator[bytes], file: IO[bytes] | None = None) -> None:
        self._chunks = chunks
        self._unread = memoryview(b"")
        self._file = file
        self.taken = 0
        self.reread: Callable[[], Iterator[bytes]] | None = None
        """Gives the same chunks again from the start. A pipe has none."""

    def readable(self) -> bool:
        return True

    def peek(self, least: int) -> bytes:
        """All that has come so far, after waiting for `least` bytes or the end."""
        while len(self._unread) < least and (chunk := next(self._chunks, b"")):
            self._unread = memoryview(bytes(self._unread) + chunk)
        return bytes(self._unread)

    def is_at_end(self) -> bool:
        self._unread = self._unread or memoryview(next(self._chunks, b""))
        return not self._unread

    def read_some(self, most: int) -> bytes:
        if self.is_at_end():
            return b""
        part, self._unread = self._unread[:most], self._unread[most:]
        self.taken += len(part)
        is_whole = isinstance(part.obj, bytes) and len(part) == len(part.obj)
        return cast(bytes, part.obj) if is_whole else bytes(part)

    def read(self, size: int = -1) -> bytes:
        """Fewer bytes only at the end. Memory is taken as they come, whatever `size` claims."""
        found = io.BytesIO()
        while found.tell() < size and (part := self.read_some(size - found.tell())):
            found.write(part)
        return found.getvalue()

    def chunks(self) -> Iterator[bytes]:
        while chunk := self.read_some(CHUNK_BYTES):
            yield chunk

    @contextmanager
    def seekable_file(self) -> Iterator[IO[bytes]]:
        """For formats that are not read front to back. A pipe is copied to a temporary file."""
        if self._file is not None:
            self._file.seek(self.taken)
            yield self._file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(self, copy)
            copy.seek(0)
            yield copy


def is_regular(path: str) -> bool:
    """Whether the path can be read twice. Where /dev/stdin is a file, it may share its offset."""
    return path != "-" and not path.startswith(("/dev/stdin", "/dev/fd/")) and os.path.isfile(path)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name before the message of an error in it."""
    try:
        yield
    except DataError as error:
        raise type(error)(f"{name}: {error}") from None


@contextmanager
def open_stream(path: str) -> Iterator[Stream]:
    if is_regular(path):
        # A bomb is refused before its first rows are learned. This costs a valid file little.
        with _open(path) as (raw, stream):
            for _ in stream.chunks() if stream is not raw else ():
                if raw.taken * limits.EXPANSION > limits.DECOMPRESSED_BYTES:
                    break
    with _open(path) as (_, stream):
        yield stream


@contextmanager
def _open(path: str) -> Iterator[tuple[Stream, Stream]]:
    """The bytes as they are stored, and as they are meant."""
    with ExitStack() as stack:
        try:
            # Unbuffered, since a thread that waits inside sys.stdin's lock aborts Python at exit.
            file = stack.enter_context(io.FileIO(0 if path == "-" else path, closefd=path != "-"))
        except OSError as error:
            raise SourceError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        is_pipe = not stat.S_ISREG(os.fstat(file.fileno()).st_mode)

        def has_more(due: float) -> bool:
            if not is_pipe or os.name == "nt":
                return not is_pipe
            return time.monotonic() < due and bool(select.select([file], [], [], _LINGER)[0])

        def read(size: int) -> bytes:
            try:
                return os.read(file.fileno(), size)
            except OSError as error:
                raise SourceError(f"Cannot read {path}: {error.strerror}.") from None

        raw = Stream(_gather(read, has_more), file if is_regular(path) else None)
        magic = _COMPRESSIONS.match(raw.peek(4))
        if magic and magic.lastgroup == "zip":
            copy = stack.enter_context(raw.seekable_file())
            raw = Stream(iter(partial(copy.read, CHUNK_BYTES), b""), copy)
            magic = None if _is_document(copy) else magic
        if magic:
            expand = stack.enter_context(_decompressor(magic.lastgroup or "", raw))
            yield raw, Stream(_gather(expand, has_more))
        else:
            yield raw, raw


def _gather(read: Callable[[int], bytes], has_more: Callable[[float], bool]) -> Iterator[bytes]:
    """Full chunks from a fast source, and from a slow one what there is."""
    pending, due = bytearray(), 0.0
    try:
        while part := read(CHUNK_BYTES - len(pending)):
            if len(part) == CHUNK_BYTES:
                yield part
                continue
            due = due if pending else time.monotonic() + _LONGEST_WAIT
            pending += part
            if len(pending) >= CHUNK_BYTES or not has_more(due):
                yield bytes(pending)
                pending.clear()
    except DataError:
        yield from [bytes(pending)] if pending else []  # the rows before the damage are valid
        raise
    if pending:
        yield bytes(pending)


class _Available:
    """Lets a decompressor, which asks for whole blocks, go on with what a pipe has."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        return self._stream.read_some(size) if size > 16 else self._stream.read(size)


@contextmanager
def _decompressor(kind: str, raw: Stream) -> Iterator[Callable[[int], bytes]]:
    import bz2
    import gzip
    import lzma
    import zipfile
    import zlib

    damage = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
    expanded = 0

    def expand(size: int) -> bytes:
        nonlocal expanded
        try:
            part: bytes = read(size)
        except damage:
            raise DataError(f"the {kind} data is damaged or cut short. Copy it again.") from None
        expanded += len(part)
        check_expansion(expanded, stored or raw.taken)
        return part

    with ExitStack() as stack:
        stored = 0
        read: Any
        if kind == "zip":
            file = stack.enter_context(raw.seekable_file())
            member, stored = _only_member(file, stack)
            read = member.read1
        elif kind == "zstd":
            read = pa.CompressedInputStream(pa.PythonFile(raw, "r"), "zstd").read
        else:
            opener: Any = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}[kind]
            read = stack.enter_context(opener(_Available(raw))).read1
        yield expand


def _is_document(file: IO[bytes]) -> bool:
    """Whether a zip archive is one document, as a workbook is, and no wrapper around a file."""
    import zipfile

    try:
        with zipfile.ZipFile(file) as archive:
            return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())
    except (zipfile.BadZipFile, RuntimeError, ValueError, OSError):
        return False
    finally:
        file.seek(0)


def _only_member(file: IO[bytes], stack: ExitStack) -> tuple[Any, int]:
    import zipfile

    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [
            member
            for member in archive.infolist()
            if not member.filename.endswith("/") and not member.filename.startswith("__MACOSX/")
        ]
        if members[1:] and all(member.filename.endswith(".npy") for member in members):
            raise DataError("this is a NumPy .npz archive. Unpack it and name one .npy file.")
        if len(members) != 1:
            raise DataError(f"this zip archive holds {len(members)} files. Unpack it and name one.")
        return stack.enter_context(archive.open(members[0])), members[0].compress_size
    except DataError:
        raise
    except (zipfile.BadZipFile, RuntimeError, ValueError, OSError):
        raise DataError("this zip archive is damaged or encrypted. Unpack it first.") from None


def check_expansion(expanded: int, stored: int) -> None:
    if expanded > max(limits.DECOMPRESSED_BYTES, limits.EXPANSION * stored):
        raise LimitError(
            f"it expands past the limit of {limits.DECOMPRESSED_BYTES // 2**20} MiB and "
            f"{limits.EXPANSION} times its size. If that is meant, store it uncompressed."
        )
