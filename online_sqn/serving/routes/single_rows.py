"""Requests of one plain row, which take less time to predict than to hand to a thread."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from functools import cached_property
from itertools import filterfalse
from typing import Any, TypeAlias

import msgspec
import numpy as np

from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS
from online_sqn.serving.served import COLUMNS_LISTED, Answer, Served, Threshold

MOST_BYTES = 2**15

_Waiting: TypeAlias = list[tuple[bytes, asyncio.Future[Answer | None]]]


class SingleRows:
    """Predicts together the rows that arrive in one turn of the event loop.

    No row waits for company, and yet under load the fixed cost of each NumPy call is shared.
    """

    def __init__(self) -> None:
        self._waiting: dict[tuple[Served, Threshold | None], _Waiting] = {}

    @cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        """Kept, since asking for it costs a system call."""
        return asyncio.get_running_loop()

    def answer(
        self, served: Served, body: bytes, threshold: Threshold | None = None
    ) -> asyncio.Future[Answer | None]:
        """The answer, or None if the body is not one plain row."""
        if (waiting := self._waiting.get((served, threshold))) is None:
            waiting = self._waiting[served, threshold] = []
            self._loop.call_soon(self._answer_all, served, threshold)
        future: asyncio.Future[Answer | None] = self._loop.create_future()
        waiting.append((body, future))
        return future

    def _answer_all(self, served: Served, threshold: Threshold | None) -> None:
        waiting = self._waiting.pop((served, threshold))
        answers: Sequence[Answer | None] = [None] * len(waiting)
        try:
            answers = answer_single_rows(served, [body for body, _ in waiting], threshold)
        finally:
            # After an error each request goes the long way, and so fails or succeeds alone.
            for (_, future), answer in zip(waiting, answers, strict=True):
                if not future.cancelled():
                    future.set_result(answer)


def answer_single_rows(
    served: Served, bodies: Sequence[bytes], threshold: Threshold | None = None
) -> list[Answer | None]:
    encode, cells = served.row_encoder.encode, list(map(_single_row, bodies))
    rows = {at: row for at, given in enumerate(cells) if (row := encode(given)) is not None}
    answers: list[Answer | None] = [None] * len(bodies)
    if rows:
        predictions = served.predictor.predict_encoded(np.array([*rows.values()], np.float64))
        fields, required = served.fields(predictions, threshold).items(), served.required_columns
        for index, at in enumerate(rows):
            content = served.heading(threshold)
            for name, values in fields:
                content[name] = [values[index]]
            if missing := list(filterfalse(cells[at].__contains__, required)):
                content["missing_columns"] = missing[:COLUMNS_LISTED]
            far = served.ranges.in_row(rows[at])
            if far and (sent := _as_sent(served, far, cells[at])):
                content["out_of_range_columns"] = sent[:COLUMNS_LISTED]
            answers[at] = Answer(content, cells[at], bool(missing))
    return answers


def _as_sent(served: Served, columns: list[str], cells: dict[str, Any]) -> list[str]:
    """Without those whose number is a 0 that stands for no cell, or for a mixed column's text."""
    has_values = served.predictor.inputs.has_values
    sent = (name for name in columns if name in cells)
    return [name for name in sent if not (has_values(name) and _is_a_word(cells[name]))]


def _is_a_word(cell: Any) -> bool:
    return isinstance(cell, str) and isinstance(rules_for(DEFAULTS).read(cell), str)


def _single_row(body: bytes) -> Any:
    try:
        value = msgspec.json.decode(body)
    except (ValueError, RecursionError):
        return None
    return value[0] if type(value) is list and len(value) == 1 else value
