"""Two changes to how kafka-python fetches. Each is made to one consumer, not to the library."""

from __future__ import annotations

import threading
from contextlib import suppress
from typing import Any


def receive_in_large_pieces(manager: Any) -> None:
    """kafka-python takes 4 KiB from a socket at a time, and waits for the GIL after each."""
    build = manager._build_transport

    async def build_transport(*arguments: Any, **options: Any) -> Any:
        transport = await build(*arguments, **options)
        receive_rest = transport._sock_recv

        def receive() -> tuple[bytes, Exception | None]:
            pieces = []
            with suppress(OSError):  # If the connection has failed, `receive_rest` says so.
                while piece := transport._sock.recv(2**20):
                    pieces.append(piece)
            rest, error = receive_rest()
            return b"".join([*pieces, rest]), error

        transport._sock_recv = receive
        return transport

    manager._build_transport = build_transport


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
