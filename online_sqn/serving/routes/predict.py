"""POST /predict: rows in, JSON out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from starlette.requests import Request
from starlette.responses import Response

from online_sqn.errors import OptionError
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import find_column
from online_sqn.formats.messages.decoder import decode_request
from online_sqn.quantile_levels import parsed_levels
from online_sqn.serving.context import Context
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.routes.learn import LearnRoute
from online_sqn.serving.routes.single_rows import MOST_BYTES, SingleRows
from online_sqn.serving.served import Answer, Served, Threshold
from online_sqn.serving.uncertainty import Uncertainty

_PARAMETERS = ("version", "interval", "quantile", "threshold", "positive", "explain")


class PredictRoute:
    def __init__(self, context: Context, learning: LearnRoute | None) -> None:
        self._context, self._learning = context, learning
        self._single_rows = SingleRows()

    async def predict(self, request: Request) -> Response:
        context = self._context
        query = _query(request) if request.scope["query_string"] else {}
        version = query.get("version")
        learning = self._learning if self._learning and self._learning.records(request) else None
        async with context.body(request) as body:
            if learning and version is None and context.catalog.current is None:
                return _no_model_yet(await learning.record(body, None), learning.warning())
            served = await context.served(version)
            uncertainty = _read_uncertainty(request, served) if query else None
            threshold = _read_threshold(query, served)
            answer = None
            explain = _read_flag(query, "explain") if query else False
            is_plain = uncertainty is None and served.recall is None and not explain
            if is_plain and len(body) <= MOST_BYTES:
                answer = await self._single_rows.answer(served, body, threshold)
            if answer is None:
                answer = await context.compute(
                    answer_rows, served, body, uncertainty, threshold, explain
                )
            context.predicted(served, answer)
            if learning:
                answer.content["recorded"] = await learning.record(body, answer)
                answer.content |= learning.warning()
            return json_reply(answer.content)


def _no_model_yet(recorded: int, warning: dict[str, str]) -> Response:
    """The first model can only come from rows that were recorded without one."""
    message = "There is no model yet. It is learned from the first rows that get their labels."
    return json_reply(
        {"error": message, "recorded": recorded, **warning}, 503, {"Retry-After": "1"}
    )


def _read_uncertainty(request: Request, served: Served) -> Uncertainty | None:
    interval = request.query_params.get("interval")
    level = None if interval is None else read_level(interval, served)
    quantiles = read_quantiles(request.query_params.getlist("quantile"), served)
    return Uncertainty.of(level, quantiles)


def read_quantiles(given: Sequence[str | float], served: Served) -> tuple[float, ...]:
    """The levels of the quantiles to give."""
    if given and served.class_names:
        raise OptionError('"quantile" is for a regression. This model gives probabilities.')
    try:
        return parsed_levels(given)
    except OptionError as error:
        raise OptionError(f'Parameter "quantile": {error}') from None


def read_level(given: object, served: Served) -> float:
    """The probability that an interval is to cover."""
    if served.class_names:
        raise OptionError('"interval" is for a regression. This model gives probabilities.')
    level = _number(str(given))
    if not (level > 0 and 1 + level < 2):
        raise OptionError(
            f'"interval" must be between 0 and 1, such as 0.95, not "{clip(str(given))}".'
        )
    return level


def _read_threshold(query: Mapping[str, str], served: Served) -> Threshold | None:
    given, named, names = query.get("threshold"), query.get("positive"), served.class_names
    if given is None:
        if named is not None:
            raise OptionError('"positive" has no effect without "threshold".')
        return None
    if (positive := served.positive_index) is None:
        has = f"has {len(names):,}: {listing(names)}" if names else "is a regression"
        raise OptionError(f'"threshold" is for a model of two classes. This one {has}.')
    if not 0 <= (probability := _number(given)) <= 1:
        raise OptionError(f'"threshold" must be from 0 to 1, such as 0.2, not "{clip(given)}".')
    if named is not None:
        if (name := find_column(named, names)) is None:
            raise OptionError(f'"positive" must be one of {listing(names)}, not "{clip(named)}".')
        positive = names.index(name)
    return Threshold(probability, positive)


def _read_flag(query: Mapping[str, str], name: str) -> bool:
    given = query.get(name, "false")
    if given.lower() not in ("true", "false", "1", "0"):
        raise OptionError(f'"{name}" must be true or false, not "{clip(given)}".')
    return given.lower() in ("true", "1")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _query(request: Request) -> Mapping[str, str]:
    for name in (query := request.query_params):
        if name not in _PARAMETERS:
            raise OptionError(f'There is no parameter "{clip(name)}". Use {listing(_PARAMETERS)}.')
    return query


def answer_rows(
    served: Served,
    body: bytes,
    uncertainty: Uncertainty | None,
    threshold: Threshold | None = None,
    explain: bool = False,
) -> Answer:
    batch = decode_request(body, served.read_options)
    return served.answer(batch, uncertainty, threshold, explain=explain)
