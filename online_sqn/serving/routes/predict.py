"""POST /predict: rows in, JSON out."""

from __future__ import annotations

import math

from starlette.requests import Request
from starlette.responses import Response

from online_sqn.errors import OptionError
from online_sqn.features.columns.schema import clip
from online_sqn.formats.messages.decoder import decode_request
from online_sqn.serving.context import Context
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.routes.learn import LearnRoute
from online_sqn.serving.routes.single_rows import MOST_BYTES, SingleRows
from online_sqn.serving.served import Answer, Served


class PredictRoute:
    def __init__(self, context: Context, learning: LearnRoute | None) -> None:
        self._context, self._learning = context, learning
        self._single_rows = SingleRows()

    async def predict(self, request: Request) -> Response:
        context = self._context
        version, interval = _query(request) if request.scope["query_string"] else (None, None)
        learning = self._learning if self._learning and self._learning.records(request) else None
        async with context.body(request) as body:
            if learning and version is None and context.catalog.current is None:
                return _no_model_yet(await learning.record(body, None))
            served = await context.served(version)
            level = None if interval is None else read_level(interval, served)
            answer = None
            if level is None and len(body) <= MOST_BYTES:
                answer = await self._single_rows.answer(served, body)
            if answer is None:
                answer = await context.compute(answer_rows, served, body, level)
            context.recorder.predicted(answer.rows, answer.incomplete_rows)
            if learning:
                answer.content["recorded"] = await learning.record(body, answer.content)
            return json_reply(answer.content)


def _no_model_yet(recorded: int) -> Response:
    """The first model can only come from rows that were recorded without one."""
    message = "There is no model yet. It is learned from the first rows that get their labels."
    return json_reply({"error": message, "recorded": recorded}, 503, {"Retry-After": "1"})


def read_level(given: object, served: Served) -> float:
    """The probability that an interval is to cover."""
    if served.class_names:
        raise OptionError('"interval" is for a regression. This model gives probabilities.')
    try:
        level = float(str(given))
    except ValueError:
        level = math.nan
    if not (level > 0 and 1 + level < 2):
        raise OptionError(
            f'"interval" must be between 0 and 1, such as 0.95, not "{clip(str(given))}".'
        )
    return level


def _query(request: Request) -> tuple[str | None, str | None]:
    query = request.query_params
    for name in query:
        if name not in ("version", "interval"):
            raise OptionError(f'There is no parameter "{clip(name)}". Use version or interval.')
    return query.get("version"), query.get("interval")


def answer_rows(served: Served, body: bytes, level: float | None) -> Answer:
    return served.answer(decode_request(body), level)
