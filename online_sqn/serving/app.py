"""The routes."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from prometheus_client.exposition import choose_encoder
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp

from online_sqn.monitoring.server import ServerMetrics
from online_sqn.serving.context import Context
from online_sqn.serving.gateway import Gateway, json_reply
from online_sqn.serving.routes.learn import LearnRoute, not_learning
from online_sqn.serving.routes.openapi import document
from online_sqn.serving.routes.predict import PredictRoute
from online_sqn.serving.routes.status import StatusRoute
from online_sqn.serving.routes.v1 import V1Routes
from online_sqn.serving.v2.routes import InferenceRoutes

Endpoint: TypeAlias = Callable[[Request], Awaitable[Response]]


def build_app(
    context: Context,
    metrics: ServerMetrics,
    name: str,
    token: str | None,
    learning: LearnRoute | None,
) -> ASGIApp:
    table = route_table(context, metrics, name, learning, needs_token=token is not None)
    routes = [Route(path, endpoint, methods=[method]) for _, method, path, endpoint in table]
    labels = {endpoint: label for label, _, _, endpoint in table}
    router = Router(routes, redirect_slashes=False)
    awaits_first_model = learning.awaits_first_model if learning else lambda: False
    return Gateway(router, labels, token, context.recorder, awaits_first_model)


def route_table(
    context: Context,
    metrics: ServerMetrics,
    name: str,
    learning: LearnRoute | None,
    *,
    needs_token: bool,
) -> list[tuple[str, str, str, Endpoint]]:
    """Each route's label in the metrics, its method, its path and its endpoint."""

    async def live(request: Request) -> Response:
        return json_reply({"live": True})

    async def ready(request: Request) -> Response:
        # The protocol's text calls this field "live", and KServe's client reads "ready".
        # A server that takes rows must get traffic in order to have a model at all.
        is_ready = context.catalog.current is not None or learning is not None
        # A stuck learner is no reason to take the predictions away too.
        warning = {} if learning is None else learning.warning()
        return json_reply({"live": True, "ready": is_ready, **warning}, 200 if is_ready else 503)

    async def scrape(request: Request) -> Response:
        await asyncio.to_thread(context.recent.findings)
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(metrics), headers={"Content-Type": content_type})

    async def describe(request: Request) -> Response:
        return json_reply(document(name, needs_token=needs_token))

    v2 = InferenceRoutes(context, name)
    v1 = V1Routes(context, v2)
    models = ("/v2/models/{name}", "/v2/models/{name}/versions/{version}")
    return [
        ("predict", "POST", "/predict", PredictRoute(context, learning).predict),
        ("learn", "POST", "/learn", learning.learn if learning else not_learning),
        ("health", "GET", "/v2/health/live", live),
        ("health", "GET", "/v2/health/ready", ready),
        *(("infer", "POST", f"{model}/infer", v2.infer) for model in models),
        *(("health", "GET", f"{model}/ready", v2.model_ready) for model in models),
        *(("metadata", "GET", model, v2.model_metadata) for model in models),
        ("infer", "POST", "/v1/models/{name}:predict", v1.predict),
        ("health", "GET", "/v1/models/{name}", v2.model_ready),
        ("metadata", "GET", "/v1/models", v1.models),
        ("metadata", "GET", "/v2", v2.server_metadata),
        ("metadata", "GET", "/openapi.json", describe),
        ("metrics", "GET", "/metrics", scrape),
        ("page", "GET", "/", StatusRoute(context, learning).page),
    ]
