"""What every request passes through: the token, errors as JSON, and metrics."""

from __future__ import annotations

import base64
import hmac
import logging
from collections.abc import Awaitable, Callable, Mapping
from time import perf_counter
from typing import Any

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.monitoring.server import Recorder

log = logging.getLogger(__name__)

OPEN_PATHS = frozenset({"/v2/health/live", "/v2/health/ready", "/metrics"})

_CLIENT_LEFT = 499
_PREDICTING_ROUTES = ("predict", "infer")


def json_reply(
    content: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    return Response(msgspec.json.encode(content), status, headers, "application/json")


class Gateway:
    def __init__(
        self,
        router: ASGIApp,
        labels: Mapping[Any, str],
        token: str | None,
        recorder: Recorder,
        awaits_first_model: Callable[[], bool],
    ) -> None:
        """`labels` gives each of the router's endpoints its label in the metrics."""
        self._awaits_first_model = awaits_first_model
        self._router = router
        self._labels = labels
        self._token = None if token is None else token.encode()
        self._recorder = recorder

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, status = perf_counter(), 500
        # Asked first, since the model may come while the request is being refused.
        is_before_model = self._awaits_first_model()

        def send_noting_status(message: Message) -> Awaitable[None]:
            nonlocal status
            status = message.get("status", status)
            return send(message)

        # With this set, the router raises its 404 and 405 and does not answer in plain text.
        scope["app"] = self
        try:
            if self._token is not None and scope["path"] not in OPEN_PATHS:
                _check_token(scope, self._token)
            await self._router(scope, receive, send_noting_status)
        except ClientDisconnect:
            status = _CLIENT_LEFT
        except Exception as error:
            await _refusal(error)(scope, receive, send_noting_status)
        route = self._labels.get(scope.get("endpoint"), "other")
        self._recorder.request(route, status, perf_counter() - start)
        if is_before_model and status == 503 and route in _PREDICTING_ROUTES:
            self._recorder.before_model()


def _check_token(scope: Scope, token: bytes) -> None:
    """A browser cannot send a bearer token, so it may give the token as a password."""
    scheme, _, given = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
    scheme, given = scheme.lower(), given.strip()
    if scheme == b"basic":
        try:
            given = base64.b64decode(given).partition(b":")[2]
        except ValueError:
            given = b""
    if scheme not in (b"bearer", b"basic") or not hmac.compare_digest(given, token):
        challenge = "Basic" if scope["path"] == "/" else "Bearer"
        raise HTTPException(
            401,
            "The token is missing or wrong. Send the header Authorization: Bearer TOKEN.",
            {"WWW-Authenticate": f'{challenge} realm="online-sqn"'},
        )


def _refusal(error: Exception) -> Response:
    headers = None
    if isinstance(error, HTTPException):
        status, message, headers = error.status_code, error.detail, error.headers
        if message in ("Not Found", "Method Not Allowed"):
            message = f"{message.capitalize()}. /openapi.json lists the routes."
    elif isinstance(error, DataError | OptionError):
        status, message = 413 if isinstance(error, LimitError) else 400, str(error)
    else:
        log.error("A request failed: %r", error, exc_info=error)
        status, message = 500, "The server failed to answer. Its log says why."
    # A message can quote half of a surrogate pair, which is not UTF-8.
    message = message.encode(errors="replace").decode()
    return json_reply({"error": message[:1].upper() + message[1:]}, status, headers)
