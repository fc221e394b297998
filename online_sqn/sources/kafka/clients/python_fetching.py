"""Changes to how kafka-python fetches. Each is made to one consumer, not to the library."""

from __future__ import annotations

import io
import threading
from contextlib import suppress
from typing import Any

_SIZE_BYTES = 4


def receive_in_large_pieces(manager: Any) -> None:
    """kafka-python takes 4 KiB from a socket at a time, and waits for the GIL after each."""
    build = manager._build_transport

    async def build_transport(*arguments: Any, **options: Any) -> Any:
        transport = await build(*arguments, **options)
        receive_rest = transport._sock_recv

        def receive() -> tuple[bytes, Exception | None]:
            parser, pieces = transport._protocol.parser, []
            if not isinstance(parser.receive_bytes, _Frames):
                parser.receive_bytes = _Frames(parser)
            with suppress(OSError):  # A failure that lasts is for `receive_rest` to report.
                while piece := transport._sock.recv(2**22):
                    pieces.append(piece)
            return (b"".join(pieces), None) if pieces else receive_rest()

        transport._sock_recv = receive
        return transport

    manager._build_transport = build_transport


class _Frames:
    """Cuts a connection's bytes into responses. kafka-python would copy each one six times."""

    def __init__(self, parser: Any) -> None:
        self._parser = parser
        self._pieces: list[bytes] = []
        self._lacking = _SIZE_BYTES

    def __call__(self, data: bytes) -> list[Any]:
        self._pieces.append(data)
        self._lacking -= len(data)
        responses = []
        while self._lacking <= 0:
            held = b"".join(self._pieces)
            size = int.from_bytes(held[:_SIZE_BYTES], signed=True)
            self._parser._validate_frame_size(size)
            if len(held) >= (end := _SIZE_BYTES + size):
                frame, held, end = io.BytesIO(held[:end]), held[end:], _SIZE_BYTES
                frame.seek(_SIZE_BYTES)
                responses.append(self._parser._process_response(frame))
            self._pieces, self._lacking = [held], end - len(held)
        return responses


def wait_without_raising(fetcher: Any) -> None:
    """kafka-python ends a wait for records by raising, and keeps the error in a reference cycle.

    Its traceback holds the callers' batches until the garbage collector runs, gigabytes later.
    """
    answered = threading.Event()

    def fetch_records(most: int, update_offsets: bool, timeout_ms: float) -> tuple[Any, bool]:
        answered.clear()
        records, more_buffered = fetcher.fetched_records(most, update_offsets)
        if not more_buffered:
            for request in fetcher.send_fetches():
                request.add_both(lambda _: answered.set())
        if not records:
            answered.wait(timeout_ms / 1000)
        return records, False

    fetcher.fetch_records = fetch_records
