"""Starting and stopping a server."""

from __future__ import annotations

import ipaddress
import logging
import re
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TypeAlias

from online_sqn.errors import OptionError, StoreError
from online_sqn.monitoring.listening import listen, url_of
from online_sqn.monitoring.server import ServerMetrics
from online_sqn.serving.feedback.options import Feedback
from online_sqn.serving.guard.guard import check_guard
from online_sqn.serving.guard.rows import GuardOptions
from online_sqn.serving.processes.supervisor import supervise
from online_sqn.serving.processes.worker import Service, http_server, run_worker
from online_sqn.serving.served import Served
from online_sqn.store.reading import is_file, load_snapshot
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


StartFeedback: TypeAlias = Callable[[ServerMetrics], AbstractContextManager[Feedback]]


def serve(
    location: str,
    host: str,
    port: int,
    *,
    workers: int,
    token: str | None,
    name: str,
    feedback: StartFeedback | None = None,
    set_up_process: Callable[[], None] | None = None,
    guard: GuardOptions | None = None,
) -> None:
    """Serve until SIGINT or SIGTERM, and then finish the requests in hand."""
    _check_options(token, name)
    has_versions = _check_location(location)
    if guard is not None:
        check_guard(guard, _any_model(location))
    metrics = ServerMetrics(workers)
    with listen(host, port, "--port") as listener:
        is_open = token is None and not _is_loopback(listener)
        if is_open and feedback is not None:
            raise OptionError(
                f"On {host}, anyone who can reach the port could teach the model. "
                "Set ONLINE_SQN_TOKEN, or listen on 127.0.0.1."
            )
        with feedback(metrics) if feedback else nullcontext() as started:
            log.info("Serving %s at %s", location, url_of(listener))
            if not has_versions:
                log.warning("%s holds no model yet. Waiting for its first snapshot.", location)
            if is_open:
                log.warning("Anyone who can reach this port can use the model. See --token.")
            service = Service(
                location, listener, metrics, name, token, started, set_up_process, guard
            )
            # A learner keeps this process to itself, or requests would wait for Python's lock.
            if workers == 1 and metrics.learner_is_up is None:
                run_worker(service, 0)
            else:
                if set_up_process is not None:
                    set_up_process()
                supervise(service, workers)


@contextmanager
def serving_in_background(
    location: str, host: str, port: int, feedback: StartFeedback | None = None
) -> Iterator[str]:
    """Serve from a thread of this process. Yields the server's URL."""
    metrics = ServerMetrics(1)
    with (
        listen(host, port, "--port") as listener,
        feedback(metrics) if feedback else nullcontext() as started,
        http_server(Service(location, listener, metrics, feedback=started), 0) as server,
    ):
        # The server closes the socket that it is given.
        thread = threading.Thread(target=server.run, args=[[listener.dup()]], daemon=True)
        thread.start()
        try:
            yield url_of(listener)
        finally:
            server.should_exit = True
            thread.join()


def _check_options(token: str | None, name: str) -> None:
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise OptionError("--token must be printable ASCII, with no spaces or line breaks.")
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", name, re.ASCII):
        raise OptionError(f'--name must be letters, digits, "-", "_" and ".", not {name!r}.')


def _check_location(location: str) -> bool:
    """Refuse what waiting will not mend. Returns whether there is anything to serve yet."""
    if is_file(location):
        load_snapshot(location)
        return True
    return bool(Store(location).versions())


def _any_model(location: str) -> Served | None:
    with suppress(StoreError):
        return Served(load_snapshot(location))
    return None


def _is_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback
