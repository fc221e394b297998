"""Text in any encoding and with any line ending, as UTF-8 in blocks of whole lines."""

from __future__ import annotations

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from online_sqn import limits
from online_sqn.batch import Fault, Reason
from online_sqn.errors import DataError
from online_sqn.formats.files.stream import Stream

log = logging.getLogger(__name__)

TOO_LONG = b"\xff"
"""Stands for a line past the limit. No UTF-8 text holds this byte."""
TOO_LONG_FAULT = Fault(
    Reason.TOO_LARGE, f"it is longer than the limit of {limits.MESSAGE_BYTES // 2**20} MiB."
)

_WIDE_ENCODINGS = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"(?:[^\0]\0){2}",
    "utf-16-be": rb"(?:\0[^\0]){2}",
}
_STRAY = re.compile("[\udc80-\udcff]")
_AS_CP1252 = {chr(0xDC00 + b): bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
# Western text has an accent here and there, and none of the bytes that cp1252 leaves out.
_NOT_WESTERN = re.compile("[\udc80-\udcff][^\0-\x7f]{2}|[\udc81\udc8d\udc8f\udc90\udc9d]")
_CONTROL = re.compile(rb"[\0\x02-\x08\x0e-\x19]")


def as_utf8(stream: Stream, encoding: str | None, name: str) -> Iterator[bytes]:
    head = stream.peek(4)
    marked = (name for name, mark in _WIDE_ENCODINGS.items() if re.match(mark, head))
    detected = next(marked, None)
    if encoding is None or codecs.lookup(encoding).name in ("utf-16", "utf-32"):
        encoding = detected or (encoding and f"{codecs.lookup(encoding).name}-le")
    raw = stream.chunks()
    chunks = _transcoded(raw, encoding) if encoding else _repaired(raw, name)
    return filter(None, map(_without_marks, chunks))


def _without_marks(chunk: bytes) -> bytes:
    # Searching for one byte is many times faster than for three.
    return chunk.replace(codecs.BOM_UTF8, b"") if codecs.BOM_UTF8[:1] in chunk else chunk


def _transcoded(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    try:
        for at, chunk in enumerate(chunks):
            text = decoder.decode(chunk).encode(errors="replace")
            if at == 0:
                _refuse_binary(text)
            yield text
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError:
        raise DataError(f"the text is not {encoding}. Check --encoding.") from None


def _repaired(chunks: Iterable[bytes], name: str) -> Iterator[bytes]:
    """UTF-8, in which any other byte is cp1252. No byte's meaning depends on the rows after it."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    for at, chunk in enumerate(chunks):
        if at == 0:
            _refuse_binary(chunk)
        if chunk.isascii() and not decoder.getstate()[0]:
            yield chunk
            continue
        text = decoder.decode(chunk)
        if _STRAY.search(text):
            if at == 0:
                _refuse_other_scripts(text)
            _announce_guess(name)
        yield _without_strays(text)
    yield _without_strays(decoder.decode(b"", final=True))


@lru_cache  # once, though a file is opened several times
def _announce_guess(name: str) -> None:
    log.warning("%s is not UTF-8, and is read as cp1252. Pass --encoding if that is wrong.", name)


def _without_strays(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        return _STRAY.sub(lambda match: _AS_CP1252[match[0]], text).encode()


def _refuse_binary(head: bytes) -> None:
    if len(_CONTROL.findall(head[:64])) > 3 or len(_CONTROL.findall(head[:1024])) > 50:
        raise DataError(
            "this is neither text nor a binary format that can be read. "
            "Check the file, --input-format and --encoding."
        )


def _refuse_other_scripts(text: str) -> None:
    lines = text.splitlines()
    foreign = sum(1 for line in lines if _NOT_WESTERN.search(line))
    if _NOT_WESTERN.search(lines[0]) or foreign >= max(3, len(lines) // 10):
        raise DataError(
            "the text is neither UTF-8 nor Western European. "
            "Pass --encoding, such as cp1251, gbk, cp932 or cp850."
        )


def line_blocks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks of whole lines, each of which ends in a line feed."""
    pending = bytearray()
    is_skipping = False
    for chunk in _line_feeds(chunks):
        first_end = chunk.find(b"\n")
        length = len(pending) + (len(chunk) if first_end < 0 else first_end)
        if length > limits.MESSAGE_BYTES and not is_skipping:
            pending.clear()
            is_skipping = True
            yield TOO_LONG + b"\n"
        if is_skipping:
            if first_end < 0:
                continue
            chunk, is_skipping = chunk[first_end + 1 :], False
        if end := chunk.rfind(b"\n") + 1:
            yield b"".join((pending, memoryview(chunk)[:end]))
            pending.clear()
        pending += chunk[end:]
    if pending:
        yield bytes(pending) + b"\n"


def _line_feeds(chunks: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in chunks:
        text = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
