"""GET /: the status page."""

from __future__ import annotations

import asyncio
import hashlib

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from online_sqn.monitoring.page.live import LivePage
from online_sqn.monitoring.server import TrafficWindow
from online_sqn.serving.catalog import Catalog
from online_sqn.serving.gateway import json_reply


class StatusRoute:
    def __init__(self, catalog: Catalog, traffic: TrafficWindow) -> None:
        self._catalog, self._traffic = catalog, traffic
        self._page = LivePage(catalog.location)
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
        catalog = self._catalog
        served, trouble = catalog.current, catalog.trouble
        return self._page.html(
            served.snapshot if served else None,
            pinned=catalog.pinned,
            trouble=trouble and trouble.replace(f"{catalog.location.rstrip('/')}/", ""),
            traffic=self._traffic.summary(),
        )
