"""KServe's v1 protocol, which its client speaks by default."""

from __future__ import annotations

from typing import Any

import numpy as np
from starlette.requests import Request
from starlette.responses import Response

from online_sqn.batch import Batch
from online_sqn.errors import DataError
from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.schema import Schema
from online_sqn.formats.columns import check_rows
from online_sqn.formats.json.values import parse_json
from online_sqn.formats.options import ReadOptions
from online_sqn.formats.records import from_records
from online_sqn.serving.context import Context
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.served import Answer, Served
from online_sqn.serving.v2.routes import InferenceRoutes, json_length_of, read_inputs


class V1Routes:
    def __init__(self, context: Context, v2: InferenceRoutes) -> None:
        self._context = context
        self._v2 = v2

    async def models(self, request: Request) -> Response:
        return json_reply({"models": [self._v2.name]})

    async def predict(self, request: Request) -> Response:
        context = self._context
        async with context.body(request) as body:
            served = await self._v2.served(request)
            answer = await context.compute(_answer, served, body, json_length_of(request, body))
        context.predicted(served, answer)
        return json_reply(answer.content)


def _answer(served: Served, body: bytes, json_length: int) -> Answer:
    asked = parse_json(body[:json_length])
    rows = asked.get("instances", asked.get("inputs")) if type(asked) is dict else None
    if type(rows) is not list:
        raise DataError('The body must be {"instances": [ROW, …]}.')
    if "instances" not in asked and rows and _is_tensor(rows[0]):
        # KServe's client sends an InferRequest to this route unless it is told to use v2.
        batch = read_inputs(body, json_length, served.schema)
    else:
        batch = _from_instances(rows, served.schema)
    return served.answer(batch)


def _is_tensor(value: object) -> bool:
    return type(value) is dict and value.keys() >= {"name", "shape", "datatype"}


def _from_instances(rows: list[Any], schema: Schema) -> Batch:
    """An instance is an object, or its values in the order of the model's columns."""
    check_rows(len(rows))
    records = []
    for at, row in enumerate(rows):
        if type(row) is not dict:
            values = _flattened(row, at)
            if len(values) != len(schema.used):
                raise DataError(
                    f"Row {at}: it has {len(values):,} values where {len(schema.used):,} are "
                    f"needed: {listing(schema.used)}."
                )
            row = dict(zip(schema.used, values, strict=True))
        records.append(row)
    return from_records(records, ReadOptions().for_model(schema))


def _flattened(row: Any, at: int) -> list[Any]:
    values: list[Any] = np.array(row, object).reshape(-1).tolist()
    if not {list, dict}.isdisjoint(map(type, values)):
        raise DataError(f"Row {at}: it must be an object, or an array of numbers and texts.")
    return values
