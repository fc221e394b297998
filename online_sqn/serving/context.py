"""What the routes of one server process share."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from starlette.exceptions import HTTPException
from starlette.requests import Request

from online_sqn.errors import CorruptError, OptionError, StoreError
from online_sqn.features.columns.faults import clip
from online_sqn.monitoring.server import Recorder, TrafficWindow
from online_sqn.serving.bodies import Body
from online_sqn.serving.catalog import Catalog
from online_sqn.serving.recent_rows import RecentRows
from online_sqn.serving.served import Answer, Served
from online_sqn.store.store import GoneError

_Result = TypeVar("_Result")

_THREADS = 4
_LARGE_AT_ONCE = 2
_VERSION_DIGITS = 12


class Context:
    def __init__(
        self, catalog: Catalog, recorder: Recorder, traffic: TrafficWindow, recent: RecentRows
    ) -> None:
        self.catalog = catalog
        self.recorder = recorder
        self.traffic = traffic
        self.recent = recent
        # More threads than large bodies, so that small requests always find one.
        self._threads = ThreadPoolExecutor(_THREADS, "predict")
        self._turns = asyncio.Semaphore(_LARGE_AT_ONCE)

    def predicted(self, served: Served, answer: Answer) -> None:
        self.recorder.predicted(answer.rows, answer.incomplete_rows)
        self.recent.add(answer.asked, served.schema)

    def body(self, request: Request) -> Body:
        return Body(request, self._turns)

    async def compute(self, work: Callable[..., _Result], *arguments: Any) -> _Result:
        """Work off the event loop, which must stay free to answer health checks."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)

    async def served(self, version: str | None) -> Served:
        """The version that a request names, or else the current one."""
        if version is None:
            if (current := self.catalog.current) is None:
                message = "There is no model yet. It is served as soon as one is written."
                raise HTTPException(503, message, {"Retry-After": "1"})
            return current
        if not (version.isascii() and version.isdigit() and len(version) <= _VERSION_DIGITS):
            raise OptionError(f'"version" must be a whole number, not "{clip(version)}".')
        number = int(version)
        # The store's own messages hold its location, which is no business of a client's.
        try:
            return self.catalog.loaded(number) or await asyncio.to_thread(self.catalog.load, number)
        except GoneError:
            raise HTTPException(404, f"There is no version {number}. {self._on_offer()}") from None
        except CorruptError:
            raise HTTPException(404, f"Version {number} is damaged. {self._on_offer()}") from None
        except StoreError:
            raise HTTPException(503, f"Version {number} cannot be read now. Try again.") from None

    def _on_offer(self) -> str:
        current = self.catalog.current
        return (
            f"The one being served is {current.version}." if current else "There is no model yet."
        )
