"""POST /predict: rows in, JSON out."""

from __future__ import annotations

import math
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from online_sqn.errors import OptionError
from online_sqn.features.schema import clip
from online_sqn.formats.messages import decode_request
from online_sqn.model.predictor import Predictions
from online_sqn.serving.context import Context
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.served import Served

_ONE_ROW_BYTES = 2**15
_QUICK_WIDTH = 2048
_UNKNOWN_COLUMNS_SHOWN = 20


class PredictRoute:
    def __init__(self, context: Context) -> None:
        self._context = context

    async def predict(self, request: Request) -> Response:
        context = self._context
        version, interval = _query(request) if request.scope["query_string"] else (None, None)
        async with context.body(request) as body:
            served = await context.served(version)
            level = None if interval is None else read_level(interval, served)
            if (predictions := _predict_one_row(served, body, level)) is not None:
                rows, reply = 1, json_reply(_content(served, predictions, level))
            else:
                rows, reply = await context.compute(_answer, served, body, level)
        context.recorder.predicted(rows)
        return reply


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


def _predict_one_row(served: Served, body: bytes, level: float | None) -> Predictions | None:
    """A plain row takes less time to predict here than to hand to a thread."""
    # An interval costs the square of the width.
    if len(body) > _ONE_ROW_BYTES or (level and len(served.predictor.origin) > _QUICK_WIDTH):
        return None
    try:
        row = msgspec.json.decode(body)
    except (ValueError, RecursionError):
        return None
    if type(row) is list and len(row) == 1:
        row = row[0]
    if type(row) is not dict or (encoded := served.row_encoder.encode(row)) is None:
        return None
    return served.predictor.predict_encoded(encoded, deviations=level is not None)


def _answer(served: Served, body: bytes, level: float | None) -> tuple[int, Response]:
    batch = decode_request(body)
    content = _content(served, served.predict(batch, deviations=level is not None), level)
    if unknown := served.schema.match(batch).unknown:
        content["unknown_columns"] = unknown[:_UNKNOWN_COLUMNS_SHOWN]
    return len(batch), json_reply(content)


def _content(served: Served, predictions: Predictions, level: float | None) -> dict[str, Any]:
    content: dict[str, Any] = {"version": served.version, "predictions": predictions.values()}
    if names := served.class_names:
        shares = predictions.probabilities.tolist()
        content["probabilities"] = [dict(zip(names, row, strict=True)) for row in shares]
    if level is not None:
        lower, upper = predictions.interval(level)
        content["intervals"] = list(zip(lower.tolist(), upper.tolist(), strict=True))
    return content
