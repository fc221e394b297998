"""The demo's application: it asks for predictions, and reports the outcomes a little later."""

from __future__ import annotations

import logging
import secrets
import time
import uuid
from collections import deque
from collections.abc import Collection, Mapping
from http.client import HTTPException
from threading import Event
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import msgspec

from online_sqn.errors import OptionError, SourceError
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.sources.base import Ledger
from online_sqn.sources.generators import GeneratorSource
from online_sqn.store.cursor import Cursor

log = logging.getLogger(__name__)

ID, TARGET = "id", "y"
LABEL_DELAY_SECONDS = 2.0
_ONE_UNLABELLED_IN = 20
_RETRIED = (429, 503)


def run_app(url: str, token: str | None, stream: str, stop: Event) -> None:
    """Take the rows of a generator through the server's loop, until `stop` is set."""
    server, source = _ServerClient(url, token, stop), GeneratorSource(stream, batch_size=100)
    # Past rows first, or every prediction would fail until the first labels had been learned.
    past: list[dict[str, Any]] = []
    while len(past) < WARM_UP_ROWS and not stop.is_set():
        past += _next_rows(source)
    server.post("/learn", past)
    server.wait_for_a_model()
    outcomes: deque[tuple[float, list[dict[str, Any]]]] = deque()
    while not stop.is_set():
        rows = _next_rows(source)
        labels = [{ID: row[ID], TARGET: row.pop(TARGET)} for row in rows]
        if server.post("/predict", rows).get("recorded"):
            del labels[::_ONE_UNLABELLED_IN]
            outcomes.append((time.monotonic() + LABEL_DELAY_SECONDS, labels))
        while outcomes and outcomes[0][0] <= time.monotonic():
            server.post("/learn", outcomes.popleft()[1])


def _next_rows(source: GeneratorSource) -> list[dict[str, Any]]:
    [chunk] = source.poll(_RandomStart())
    return [{ID: uuid.uuid4().hex, **chunk.batch.row(at)} for at in range(len(chunk.batch))]


class _ServerClient:
    def __init__(self, url: str, token: str | None, stop: Event) -> None:
        if not url.startswith(("http://", "https://")):
            raise OptionError("--send-to takes a server's URL, such as http://localhost:8000.")
        self._url, self._stop = url.rstrip("/"), stop
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._opener = build_opener(ProxyHandler({}))

    def post(self, path: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
        """Tries until it is answered, with one key, so that a retry counts once."""
        headers = self._headers | {"Idempotency-Key": uuid.uuid4().hex}
        request, has_warned = Request(self._url + path, msgspec.json.encode(rows), headers), False
        while True:
            status, reply = self._send(request)
            if "recorded" in reply or "accepted" in reply:
                return reply
            why = reply.get("error", "It records no rows. Start it with --join-on id.")
            if status not in _RETRIED:
                raise SourceError(f"{self._url}{path} answered {status}. {why}")
            if not has_warned:
                has_warned = True
                log.warning("Waiting for %s: %s", self._url, why)
            if self._stop.wait(1):
                return {}

    def wait_for_a_model(self) -> None:
        request = Request(f"{self._url}/v2/models/default/ready", headers=self._headers)
        while self._send(request)[0] in _RETRIED and not self._stop.wait(0.2):
            pass

    def _send(self, request: Request) -> tuple[int, dict[str, Any]]:
        """A server that cannot be reached counts as one that is unavailable."""
        try:
            try:
                reply = self._opener.open(request, timeout=60)
            except HTTPError as error:
                reply = error
            with reply:
                return reply.status, msgspec.json.decode(reply.read(), type=dict)
        except (OSError, HTTPException, msgspec.DecodeError) as error:
            return 503, {"error": f"{error}."}


class _RandomStart(Ledger):
    """A generator's ledger, by which no two runs send the same rows."""

    def published(self) -> Mapping[str, Cursor]:
        return {}

    def claim(self, partitions: Collection[str]) -> Mapping[str, Cursor]:
        return dict.fromkeys(partitions, Cursor(1_000_000 * secrets.randbelow(10**6)))

    def release(self, partitions: Collection[str]) -> None:
        pass
