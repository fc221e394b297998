"""GET /: the status page."""

from __future__ import annotations

import asyncio
import hashlib

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from online_sqn.monitoring.page.first_rows import Wanted
from online_sqn.monitoring.page.live import LivePage
from online_sqn.monitoring.page.requests import Requests
from online_sqn.monitoring.page.state import ServerState
from online_sqn.serving.context import Context
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.routes.learn import LearnRoute


class StatusRoute:
    def __init__(self, context: Context, learning: LearnRoute | None) -> None:
        self._learning = learning
        self._catalog = context.catalog
        self._traffic = context.traffic
        self._recent = context.recent
        self._page = LivePage(context.catalog.location)
        self._drawing = asyncio.Lock()

    async def page(self, request: Request) -> Response:
        if request.headers.get("accept") == "application/json":
            return json_reply({"status": "alive"})  # KServe's v1 liveness check.
        async with self._drawing:
            html = await asyncio.to_thread(self._draw)
        tag = f'"{hashlib.sha256(html).hexdigest()[:32]}"'
        headers = {"ETag": tag, "Cache-Control": "private, no-cache"}
        if request.headers.get("if-none-match") == tag:
            return Response(status_code=304, headers=headers)
        return HTMLResponse(html, headers=headers)

    def _draw(self) -> bytes:
        served = self._catalog.current
        return self._page.html(served.snapshot if served else None, self._state())

    def _state(self) -> ServerState:
        catalog = self._catalog
        learning = self._learning
        trouble = catalog.trouble
        return ServerState(
            serves_a_file=catalog.is_file,
            pinned=catalog.pinned,
            trouble=trouble and trouble.replace(f"{catalog.location.rstrip('/')}/", ""),
            refusal=catalog.refusal,
            moved=tuple(self._recent.findings()),
            has_lost_its_store=catalog.has_lost_its_store,
            requests=Requests.of(self._traffic.summary()),
            wanted=Wanted(learning.rules.target, learning.rules.id_column) if learning else None,
            learner_is_stuck=learning is not None and learning.learner_is_stuck,
        )
