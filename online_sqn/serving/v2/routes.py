"""The Open Inference Protocol (KServe v2), with Triton's binary tensor extension."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from importlib.metadata import version as package_version
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import DataError, LimitError
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import Schema
from online_sqn.formats.json.values import parse_json
from online_sqn.model.predictions import Predictions
from online_sqn.serving.context import Context
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.routes.predict import read_level, read_quantiles
from online_sqn.serving.served import Answer, Served
from online_sqn.serving.uncertainty import Uncertainty
from online_sqn.serving.v2.layouts import to_batch
from online_sqn.serving.v2.tensors import InputTensor, Tensor, datatype_of, read_tensors, to_bytes

_JSON_LENGTH = "Inference-Header-Content-Length"
_USUAL_LEVEL = 0.95
_USUAL_QUANTILES = (0.05, 0.5, 0.95)


class _OutputParameters(Struct):
    binary_data: bool | None = None
    classification: int = 0


class _Output(Struct):
    name: str
    parameters: _OutputParameters | None = None


class _Parameters(Struct):
    binary_data_output: bool = False
    interval: float | str | None = None
    quantile: float | str | list[float] | None = None

    @property
    def quantile_levels(self) -> Sequence[str | float]:
        """The protocol's parameters are single values, so text may hold several, with commas."""
        if self.quantile is None:
            return []
        if isinstance(self.quantile, str):
            return self.quantile.split(",", limits.QUANTILE_LEVELS)
        return self.quantile if isinstance(self.quantile, list) else [self.quantile]


class _InferRequest(Struct):
    inputs: list[InputTensor]
    id: str | None = None
    parameters: _Parameters | None = None
    outputs: list[_Output] | None = None


class InferenceRoutes:
    def __init__(self, context: Context, name: str) -> None:
        self._context = context
        self.name = name
        self._release = package_version("online-sqn")

    async def server_metadata(self, request: Request) -> Response:
        extensions = ["binary_tensor_data"]
        return json_reply(
            {"name": "online-sqn", "version": self._release, "extensions": extensions}
        )

    async def model_metadata(self, request: Request) -> Response:
        served = await self.served(request)
        columns = served.schema.columns
        datatypes = {"number": "FP64", "mixed": "FP64"}
        inputs = [
            {"name": name, "datatype": datatypes.get(columns[name].kind, "BYTES"), "shape": [-1]}
            for name in dict.fromkeys((*served.schema.used, *served.history_columns))
        ]
        versions = sorted({*self._context.catalog.versions, served.version})
        return json_reply(
            {
                "name": self.name,
                "versions": list(map(str, versions)),
                "platform": "online_sqn",
                "inputs": inputs,
                "outputs": _output_metadata(served),
            }
        )

    async def model_ready(self, request: Request) -> Response:
        await self.served(request)
        return json_reply({"name": self.name, "ready": True})

    async def infer(self, request: Request) -> Response:
        async with self._context.body(request) as body:
            served = await self.served(request)
            json_length = json_length_of(request, body)
            answer, reply = await self._context.compute(self._answer, served, body, json_length)
        self._context.predicted(served, answer)
        return reply

    async def served(self, request: Request) -> Served:
        if (name := request.path_params["name"]) != self.name:
            raise HTTPException(404, f'There is no model "{clip(name)}". Ask for "{self.name}".')
        return await self._context.served(request.path_params.get("version"))

    def _answer(self, served: Served, body: bytes, json_length: int) -> tuple[Answer, Response]:
        asked = _read_request(body[:json_length])
        outputs, uncertainty = _choose_outputs(asked, served)
        batch = _rows_of(asked, memoryview(body)[json_length:], served.schema)
        features = served.features(batch, uncertainty)
        predictions = served.predictor.predict(features, deviations=uncertainty is not None)
        described, raw = [], []
        for name, is_binary in outputs.items():
            tensor = _output(name, served, predictions, uncertainty)
            entry: dict[str, Any] = {
                "name": name,
                "datatype": datatype_of(tensor),
                "shape": tensor.shape,
            }
            if is_binary:
                raw.append(to_bytes(tensor))
                described.append(entry | {"parameters": {"binary_data_size": len(raw[-1])}})
            else:
                described.append(entry | {"data": tensor.ravel().tolist()})
        content: dict[str, Any] = {"model_name": self.name, "model_version": str(served.version)}
        content["id"] = (asked.id or str(uuid.uuid4())).encode(errors="replace").decode()
        content["outputs"] = described
        reply = _binary_reply(content, raw) if raw else json_reply(content)
        return Answer(content, features), reply


def json_length_of(request: Request, body: bytes) -> int:
    """The bytes of JSON that come before any binary tensors."""
    if (header := request.headers.get(_JSON_LENGTH)) is None:
        return len(body)
    if not (
        header.isascii() and header.isdigit() and len(header) < 20 and int(header) <= len(body)
    ):
        raise DataError(f'{_JSON_LENGTH} is "{clip(header)}", in a body of {len(body):,} bytes.')
    return int(header)


def read_inputs(body: bytes, json_length: int, schema: Schema) -> Batch:
    """The rows of an inference request."""
    return _rows_of(_read_request(body[:json_length]), memoryview(body)[json_length:], schema)


def _rows_of(asked: _InferRequest, raw: memoryview, schema: Schema) -> Batch:
    return to_batch(read_tensors(asked.inputs, raw), schema)


def _read_request(text: bytes) -> _InferRequest:
    try:
        asked = msgspec.convert(parse_json(text), _InferRequest)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise DataError(f"The body is not an inference request. {error}.") from None
    if len(asked.inputs) > limits.COLUMNS:
        raise LimitError(f'"inputs" is past the limit of {limits.COLUMNS:,} tensors.')
    return asked


def _choose_outputs(
    asked: _InferRequest, served: Served
) -> tuple[dict[str, bool], Uncertainty | None]:
    """The outputs to give, each with whether it is binary, and the levels that they need."""
    parameters = asked.parameters or _Parameters()
    given, binary = parameters.interval, parameters.binary_data_output
    level = None if given is None else read_level(given, served)
    quantiles = read_quantiles(parameters.quantile_levels, served)
    offered = [output["name"] for output in _output_metadata(served)]
    if not asked.outputs:
        is_asked = {"interval": level is not None, "quantile": bool(quantiles)}
        usual = {name: binary for name in offered if is_asked.get(name, True)}
        return usual, Uncertainty.of(level, quantiles)
    chosen = {}
    for output in asked.outputs:
        if output.name not in offered:
            raise DataError(f'There is no output "{clip(output.name)}". Use {listing(offered)}.')
        own = output.parameters or _OutputParameters()
        if own.classification:
            raise DataError('"classification" is not supported. Ask for "probabilities".')
        chosen[output.name] = binary if own.binary_data is None else own.binary_data
    level = (level or _USUAL_LEVEL) if "interval" in chosen else None
    quantiles = (quantiles or _USUAL_QUANTILES) if "quantile" in chosen else ()
    return chosen, Uncertainty.of(level, quantiles)


def _output_metadata(served: Served) -> list[dict[str, Any]]:
    if count := len(served.class_names):
        labels = datatype_of(_classes(served))
        outputs = [
            ("prediction", labels, [-1]),
            ("probabilities", "FP64", [-1, count]),
            ("classes", labels, [count]),
        ]
    else:
        outputs = [
            ("prediction", "FP64", [-1]),
            ("interval", "FP64", [-1, 2]),
            ("quantile", "FP64", [-1, -1]),
        ]
    return [dict(zip(("name", "datatype", "shape"), output, strict=True)) for output in outputs]


def _output(
    name: str, served: Served, predictions: Predictions, uncertainty: Uncertainty | None
) -> Tensor:
    match name:
        case "classes":
            return _classes(served)
        case "probabilities":
            return predictions.probabilities
        case "interval":
            assert uncertainty is not None
            return uncertainty.intervals_of(predictions)
        case "quantile":
            assert uncertainty is not None
            return predictions.quantiles(uncertainty.quantiles)
    return _classes(served)[predictions.choices] if served.class_names else predictions.numbers


def _classes(served: Served) -> Tensor:
    """The labels in their own type if they share one, and otherwise as texts."""
    labels = served.predictor.classes
    types = set(map(type, labels))
    if types == {bool}:
        return np.array(labels)
    if types <= {int, float} and all(abs(label) < 2**53 for label in labels):
        return np.array(labels, np.int64 if types == {int} else np.float64)
    return np.array(served.class_names, object)


def _binary_reply(content: dict[str, Any], raw: list[bytes]) -> Response:
    head = msgspec.json.encode(content)
    headers = {_JSON_LENGTH: str(len(head))}
    return Response(b"".join([head, *raw]), 200, headers, "application/octet-stream")
