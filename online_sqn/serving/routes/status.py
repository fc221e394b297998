"""GET /: the status page."""

from __future__ import annotations

import asyncio
import hashlib
from contextlib import suppress

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from online_sqn.errors import StoreError
from online_sqn.monitoring.page.render import render_page
from online_sqn.monitoring.page.versions import VersionLine, VersionLog
from online_sqn.serving.catalog import Catalog
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.served import Served
from online_sqn.store.store import Store


class StatusRoute:
    """The page is drawn once for each change, however many people are watching it."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._log = VersionLog(Store(catalog.location))
        self._drawing = asyncio.Lock()
        self._drawn_for: object = None
        self._html, self._tag = b"", ""

    async def page(self, request: Request) -> Response:
        if request.headers.get("accept") == "application/json":
            return json_reply({"status": "alive"})  # KServe's v1 liveness check.
        catalog = self._catalog
        async with self._drawing:
            served, trouble = catalog.current, catalog.trouble
            state = (served and served.snapshot.created, catalog.versions, catalog.pinned, trouble)
            if state != self._drawn_for:
                self._html = await asyncio.to_thread(self._draw, served, trouble)
                self._tag = f'"{hashlib.sha256(self._html).hexdigest()[:32]}"'
                self._drawn_for = state
        headers = {"ETag": self._tag, "Cache-Control": "private, no-cache"}
        if request.headers.get("if-none-match") == self._tag:
            return Response(status_code=304, headers=headers)
        return HTMLResponse(self._html, headers=headers)

    def _draw(self, served: Served | None, trouble: str | None) -> bytes:
        catalog = self._catalog
        versions: list[VersionLine] = []
        if served is not None and not catalog.is_file:
            with suppress(StoreError):  # `trouble` says so.
                versions = self._log.lines(served.snapshot)
        return render_page(
            catalog.location,
            served.snapshot if served else None,
            versions,
            pinned=catalog.pinned,
            live=True,
            trouble=trouble and trouble.replace(f"{catalog.location.rstrip('/')}/", ""),
        )
