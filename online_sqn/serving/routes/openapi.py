"""The OpenAPI document."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any, TypeAlias

from online_sqn import limits
from online_sqn.serving.gateway import OPEN_PATHS
from online_sqn.serving.v2.tensors import DATATYPES

Json: TypeAlias = dict[str, Any]

_TEXT, _NUMBER, _WHOLE, _FLAG = ({"type": t} for t in ("string", "number", "integer", "boolean"))
_VALUE = {"type": ["number", "string", "boolean"]}
_LEVEL = {**_NUMBER, "exclusiveMinimum": 0, "exclusiveMaximum": 1}
_LEVELS = {
    "type": "array",
    "items": _LEVEL,
    "uniqueItems": True,
    "maxItems": limits.QUANTILE_LEVELS,
}
_BINARY: Json = {"application/octet-stream": {}}
_REFUSALS = {
    400: "The request cannot be read. The message names the row and the field.",
    401: "The token is missing or wrong.",
    403: "The request comes from a web page, and has no bearer token.",
    404: "There is no such model or version, or the server takes no rows.",
    408: "The body took too long to arrive.",
    413: "The request is past a limit.",
    415: "The Content-Encoding is neither gzip nor deflate.",
    422: "The Idempotency-Key came before with another body.",
    429: "The backlog is full, and no row was taken.",
    503: "There is no model yet, or the log cannot be written.",
}
_BODY_FAULTS = (400, 404, 408, 413, 415, 503)


def document(name: str, *, needs_token: bool) -> Json:
    paths = {"/predict": {"post": _predict()}, "/learn": {"post": _learn()}}
    paths |= _model_paths(name) | _server_paths()
    if needs_token:
        for path in paths.keys() - OPEN_PATHS:
            for operation in paths[path].values():
                operation["security"] = [{"token": []}]
                operation["responses"] |= _refusals(401)
    return {
        "openapi": "3.1.0",
        "info": {"title": "online-sqn", "version": version("online-sqn")},
        "paths": paths,
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _predict() -> Json:
    share = {**_NUMBER, "minimum": 0, "maximum": 1}
    return _operation("predict", "Predict rows.", _json(_named("Predictions")), *_BODY_FAULTS) | {
        "parameters": [
            _parameter("version", "query", _WHOLE, "A version other than the one being served."),
            _parameter("interval", "query", _LEVEL, "Add a regression's intervals, at this level."),
            _parameter("quantile", "query", _LEVELS, "Add a regression's quantiles, in order."),
            _parameter(
                "threshold", "query", share, "Of two classes, the positive one wins from here."
            ),
            _parameter("positive", "query", _TEXT, "The class that the threshold is for."),
            _parameter("explain", "query", _FLAG, "Add each column's contribution to the score."),
        ],
        "requestBody": _rows(),
    }


def _learn() -> Json:
    receipt = _json(_record(accepted=_WHOLE, optional={"duplicate": _FLAG, "warning": _TEXT}))
    summary = "Take labelled rows, or labels by id. It needs --learn or --log."
    key = _parameter("Idempotency-Key", "header", _TEXT, "A retry with the same key counts once.")
    operation = _operation("learn", summary, receipt, *sorted([403, 422, 429, *_BODY_FAULTS]))
    return operation | {"parameters": [key], "requestBody": _rows()}


def _rows() -> Json:
    rows = {"oneOf": [_named("Row"), _list(_named("Row"))]}
    formats: Json = {"application/jsonl": {}, "application/vnd.apache.arrow.stream": {}}
    return {"required": True, "content": _json(rows) | formats}


def _model_paths(name: str) -> dict[str, Json]:
    model = _parameter("name", "path", {**_TEXT, "enum": [name]}, "The model's name.")
    number = _parameter("version", "path", _WHOLE, "A version in the store.")
    length = _parameter(
        "Inference-Header-Content-Length", "header", _WHOLE, "Bytes of JSON before binary tensors."
    )
    body = {"required": True, "content": _json(_named("InferRequest")) | _BINARY}
    paths = {}
    for stem, prefix, given in (
        ("/v2/models/{name}", "model", [model]),
        ("/v2/models/{name}/versions/{version}", "version", [model, number]),
    ):
        described, state = _json(_named("Model")), _json(_record(name=_TEXT, ready=_FLAG))
        outputs = _json(_named("InferResponse")) | _BINARY
        metadata = _operation(f"{prefix}_metadata", "Inputs and outputs.", described, 400, 404, 503)
        ready = _operation(f"{prefix}_ready", "Whether it can predict.", state, 400, 404, 503)
        infer = _operation(f"{prefix}_infer", "Predict from tensors.", outputs, *_BODY_FAULTS)
        paths[stem] = {"get": metadata | {"parameters": given}}
        paths[f"{stem}/ready"] = {"get": ready | {"parameters": given}}
        paths[f"{stem}/infer"] = {
            "post": infer | {"parameters": [*given, length], "requestBody": body}
        }
    rows = {"required": True, "content": _json(_record(instances=_list({})))}
    predictions = _json(_named("Predictions"))
    predict = _operation("v1_predict", "Predict instances.", predictions, *_BODY_FAULTS)
    ready = _operation("v1_ready", "Whether it can predict.", state, 404, 503)
    names = _operation("v1_models", "The model's name.", _json(_record(models=_list(_TEXT))))
    return paths | {
        "/v1/models": {"get": names},
        "/v1/models/{name}": {"get": ready | {"parameters": [model]}},
        "/v1/models/{name}:predict": {
            "post": predict | {"parameters": [model], "requestBody": rows}
        },
    }


def _server_paths() -> dict[str, Json]:
    readiness = _json(_record(live=_FLAG, ready=_FLAG, optional={"warning": _TEXT}))
    ready = _operation("ready", "Whether there is a model to serve.", readiness)
    ready["responses"]["503"] = {"description": _REFUSALS[503], "content": readiness}
    server = _json(_record(name=_TEXT, version=_TEXT, extensions=_list(_TEXT)))
    operations = {
        "/v2": _operation("server_metadata", "The server's name and release.", server),
        "/v2/health/live": _operation("live", "Whether it runs.", _json(_record(live=_FLAG))),
        "/v2/health/ready": ready,
        "/metrics": _operation("metrics", "Prometheus metrics.", {"text/plain": {}}),
        "/openapi.json": _operation("openapi", "This document.", _json({"type": "object"})),
        "/": _operation("status", "The status page.", {"text/html": {}}),
    }
    return {path: {"get": operation} for path, operation in operations.items()}


def _schemas() -> Json:
    tensor: Json = {"name": _TEXT, "datatype": {"enum": list(DATATYPES)}, "shape": _list(_WHOLE)}
    size = _record(optional={"binary_data_size": _WHOLE})
    output = _record(name=_TEXT, optional={"parameters": _record(optional={"binary_data": _FLAG})})
    with_commas = {**_TEXT, "description": "Levels with commas between them."}
    parameters: Json = {
        "binary_data_output": _FLAG,
        "interval": _NUMBER,
        "quantile": {"oneOf": [_LEVEL, _LEVELS, with_commas]},
    }
    return {
        "Row": {"type": "object", "description": "Values by column. null is a missing value."},
        "Predictions": _record(
            version=_WHOLE,
            predictions=_list(_VALUE),
            optional={
                "probabilities": _list({"type": "object", "additionalProperties": _NUMBER}),
                "positive_class": _VALUE,
                "intervals": _list(_list(_NUMBER) | {"minItems": 2, "maxItems": 2}),
                "quantiles": _list(_list(_NUMBER)),
                "unknown_columns": _list(_TEXT),
                "missing_columns": _list(_TEXT),
                "out_of_range_columns": _list(_TEXT),
                "unseen_values": {"type": "object", "additionalProperties": _list(_TEXT)},
                "contributions": _list({"type": "object", "additionalProperties": _NUMBER}),
                "base": _list(_NUMBER),
                "explained_classes": _list(_VALUE),
                "recorded": _WHOLE,
                "warning": _TEXT,
            },
        ),
        "Tensor": _record(**tensor, optional={"data": _list({}), "parameters": size}),
        "InferRequest": _record(
            inputs=_list(_named("Tensor")),
            optional={
                "id": _TEXT,
                "outputs": _list(output),
                "parameters": _record(optional=parameters),
            },
        ),
        "InferResponse": _record(
            model_name=_TEXT,
            model_version=_TEXT,
            id=_TEXT,
            outputs=_list(_named("Tensor")),
        ),
        "Model": _record(
            name=_TEXT,
            versions=_list(_TEXT),
            platform=_TEXT,
            inputs=_list(_record(**tensor)),
            outputs=_list(_record(**tensor)),
        ),
        "Error": _record(error=_TEXT, optional={"recorded": _WHOLE, "warning": _TEXT}),
    }


def _operation(identifier: str, summary: str, content: Json, *refusals: int) -> Json:
    responses = {"200": {"description": "Success.", "content": content}} | _refusals(*refusals)
    return {"operationId": identifier, "summary": summary, "responses": responses}


def _refusals(*codes: int) -> Json:
    error = _json(_named("Error"))
    return {str(code): {"description": _REFUSALS[code], "content": error} for code in codes}


def _parameter(name: str, place: str, schema: Json, meaning: str) -> Json:
    needed = place == "path"
    return {"name": name, "in": place, "required": needed, "schema": schema, "description": meaning}


def _record(*, optional: Json | None = None, **required: Json) -> Json:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def _list(items: Json) -> Json:
    return {"type": "array", "items": items}


def _named(schema: str) -> Json:
    return {"$ref": f"#/components/schemas/{schema}"}


def _json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}
