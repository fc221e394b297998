"""One server process."""

from __future__ import annotations

import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field

import pyarrow as pa
import uvicorn
from threadpoolctl import threadpool_limits

from online_sqn.monitoring.server import ServerMetrics, TrafficWindow
from online_sqn.serving.app import build_app
from online_sqn.serving.catalog import Catalog
from online_sqn.serving.context import Context
from online_sqn.serving.feedback.options import Feedback
from online_sqn.serving.guard.rows import GuardOptions
from online_sqn.serving.recent_rows import RecentRows
from online_sqn.serving.routes.learn import LearnRoute

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
GRACE_SECONDS = 20

# Longer than the 60 seconds of common load balancers, which would otherwise reuse a
# connection just as it closes.
_KEEP_ALIVE_SECONDS = 75


@dataclass(frozen=True)
class Service:
    """All that a process needs in order to serve."""

    location: str
    listener: socket.socket
    metrics: ServerMetrics
    name: str = "default"
    token: str | None = field(default=None, repr=False)
    feedback: Feedback | None = None
    set_up_process: Callable[[], None] | None = None
    """For each process to call after its imports."""
    guard: GuardOptions | None = None


@contextmanager
def http_server(service: Service, worker: int) -> Iterator[uvicorn.Server]:
    """A server that is ready to run, whose model follows the store."""
    recorder = service.metrics.recorder(worker)
    catalog = Catalog(service.location, recorder, service.guard)
    recent = RecentRows(catalog, service.metrics.moved, worker)
    context = Context(catalog, recorder, TrafficWindow(service.metrics), recent)
    feedback = service.feedback
    learning = LearnRoute(context, feedback, service.metrics) if feedback else None
    config = uvicorn.Config(
        build_app(context, service.metrics, service.name, service.token, learning),
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=GRACE_SECONDS,
    )
    with ExitStack() as stack:
        if learning is not None:
            stack.enter_context(closing(learning))
        stack.enter_context(catalog.following())
        stack.enter_context(context.traffic.sampling())
        stack.enter_context(recent.watching())
        yield uvicorn.Server(config)


def run_worker(service: Service, worker: int) -> None:
    """Take over this process until it is told to stop."""
    # Requests are small and come side by side, so BLAS threads would only contend.
    with threadpool_limits(1), http_server(service, worker) as server:

        def stop(*_: object) -> None:
            server.should_exit = True

        # Uvicorn raises the signal again once it has stopped. This makes that a clean exit.
        for number in STOP_SIGNALS:
            signal.signal(number, stop)
        pa.array([])  # Arrow imports pandas on first use, which no request should wait for.
        if service.set_up_process is not None:
            service.set_up_process()
        server.run([service.listener])
