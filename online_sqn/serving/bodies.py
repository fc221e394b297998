"""Reading a request's body within the limits, while it arrives."""

from __future__ import annotations

import asyncio
import zlib
from collections.abc import Iterator

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

from online_sqn import limits
from online_sqn.errors import DataError, LimitError
from online_sqn.features.columns.faults import clip

LARGE_BYTES = 2**20
"""A body is read past this size only when its turn comes, so that few are in memory at once."""

UPLOAD_SECONDS = 60.0

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class Body:
    """`async with` gives the bytes, and holds the turn of a large body until it is answered."""

    def __init__(self, request: Request, turns: asyncio.Semaphore) -> None:
        self._request = request
        self._turns = turns
        self._has_turn = False

    async def __aenter__(self) -> bytes:
        headers = dict(self._request.scope["headers"])
        _check_size(int(headers.get(b"content-length", 0)))
        encoding = headers.get(b"content-encoding", b"identity").strip().lower()
        inflater = None if encoding == b"identity" else _Inflater(encoding.decode("latin-1"))
        chunk, more = await self._receive()
        if not more and inflater is None and len(chunk) <= LARGE_BYTES:
            return chunk
        try:
            async with asyncio.timeout(UPLOAD_SECONDS) as deadline:
                return await self._gather(chunk, more, inflater, deadline)
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, TimeoutError):
                message = f"The body took more than {UPLOAD_SECONDS:g} seconds to arrive."
                raise HTTPException(408, message, {"Connection": "close"}) from None
            raise

    async def __aexit__(self, *_: object) -> None:
        if self._has_turn:
            self._turns.release()

    async def _receive(self) -> tuple[bytes, bool]:
        message = await self._request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        return message.get("body", b""), message.get("more_body", False)

    async def _gather(
        self, chunk: bytes, more: bool, inflater: _Inflater | None, deadline: asyncio.Timeout
    ) -> bytes:
        body, received = bytearray(), 0
        while True:
            _check_size(received := received + len(chunk))
            for piece in [chunk] if inflater is None else inflater.pieces(chunk):
                _check_size(len(body) + len(piece))
                body += piece
                if len(body) > LARGE_BYTES and not self._has_turn:
                    await self._take_turn(deadline)
                await asyncio.sleep(0)
            if not more:
                break
            chunk, more = await self._receive()
        if inflater is not None:
            inflater.finish()
        return bytes(body)

    async def _take_turn(self, deadline: asyncio.Timeout) -> None:
        # The wait is ours, so it does not count against the client.
        deadline.reschedule(None)
        self._has_turn = await self._turns.acquire()
        deadline.reschedule(asyncio.get_running_loop().time() + UPLOAD_SECONDS)


class _Inflater:
    """Expands a step at a time, so that a small chunk cannot take much memory or time."""

    def __init__(self, encoding: str) -> None:
        if encoding not in ("gzip", "x-gzip", "deflate"):
            message = f'Content-Encoding "{clip(encoding)}" is not supported. Use gzip or deflate.'
            raise HTTPException(415, message)
        self._encoding = encoding
        self._stream = zlib.decompressobj(_GZIP_OR_ZLIB)

    def pieces(self, chunk: bytes) -> Iterator[bytes]:
        piece = b""
        while chunk or (len(piece) == LARGE_BYTES and not self._stream.eof):
            if self._stream.eof:  # A gzip body may be several members in a row.
                self._stream = zlib.decompressobj(_GZIP_OR_ZLIB)
            try:
                piece = self._stream.decompress(chunk, LARGE_BYTES)
            except zlib.error:
                raise self._broken() from None
            chunk = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            yield piece

    def finish(self) -> None:
        if not self._stream.eof:
            raise self._broken()

    def _broken(self) -> DataError:
        return DataError(
            f"Content-Encoding says {self._encoding}, but the body is not valid as that."
        )


def _check_size(size: int) -> None:
    if size > limits.MESSAGE_BYTES:
        raise LimitError(
            f"The body is larger than the limit of {limits.MESSAGE_BYTES / 2**20:g} MiB, "
            "compressed or not. Send its rows in several requests."
        )
