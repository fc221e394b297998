"""Requests of one plain row, which take less time to predict than to hand to a thread."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import msgspec
import numpy as np

from online_sqn.serving.served import Served

MOST_BYTES = 2**15

_Waiting: TypeAlias = list[tuple[bytes, asyncio.Future[bytes | None]]]


class SingleRows:
    """Predicts together the rows that arrive in one turn of the event loop.

    No row waits for company, and yet under load the fixed cost of each NumPy call is shared.
    """

    def __init__(self) -> None:
        self._waiting: dict[Served, _Waiting] = {}

    @cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        """Kept, since asking for it costs a system call."""
        return asyncio.get_running_loop()

    def answer(self, served: Served, body: bytes) -> asyncio.Future[bytes | None]:
        """The reply, or None if the body is not one plain row."""
        if (waiting := self._waiting.get(served)) is None:
            waiting = self._waiting[served] = []
            self._loop.call_soon(self._answer_all, served)
        future: asyncio.Future[bytes | None] = self._loop.create_future()
        waiting.append((body, future))
        return future

    def _answer_all(self, served: Served) -> None:
        waiting = self._waiting.pop(served)
        replies: Sequence[bytes | None] = [None] * len(waiting)
        try:
            replies = answer_single_rows(served, [body for body, _ in waiting])
        finally:
            # After an error each request goes the long way, and so fails or succeeds alone.
            for (_, future), reply in zip(waiting, replies, strict=True):
                if not future.cancelled():
                    future.set_result(reply)


def answer_single_rows(served: Served, bodies: Sequence[bytes]) -> list[bytes | None]:
    encode = served.row_encoder.encode
    rows = {
        at: row for at, body in enumerate(bodies) if (row := encode(_single_row(body))) is not None
    }
    replies: list[bytes | None] = [None] * len(bodies)
    if rows:
        predictions = served.predictor.predict_encoded(np.array([*rows.values()], np.float64))
        fields = served.fields(predictions).items()
        for place, at in enumerate(rows):
            content: dict[str, object] = {"version": served.version}
            for name, values in fields:
                content[name] = [values[place]]
            replies[at] = msgspec.json.encode(content)
    return replies


def _single_row(body: bytes) -> object:
    try:
        value = msgspec.json.decode(body)
    except (ValueError, RecursionError):
        return None
    return value[0] if type(value) is list and len(value) == 1 else value
