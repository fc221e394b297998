"""Several server processes on one port: starting them, replacing them and stopping them."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import threading
import time
from contextlib import suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait

from online_sqn.errors import OnlineSQNError
from online_sqn.serving.processes.worker import GRACE_SECONDS, STOP_SIGNALS, Service, run_worker

log = logging.getLogger(__name__)

# Not fork: Arrow, BLAS and the S3 client all keep threads.
_SPAWN = multiprocessing.get_context("spawn")

_SHORT_LIFE_SECONDS = 10
_SHORT_LIVES_ALLOWED = 5


class _Child:
    def __init__(self, service: Service, worker: int, short_lives: int = 0) -> None:
        self.worker = worker
        self.short_lives = short_lives
        self.started = time.monotonic()
        self.pipe, theirs = _SPAWN.Pipe()
        arguments = (service, worker, theirs, log.getEffectiveLevel())
        self.process = _SPAWN.Process(target=_run_child, args=arguments)
        # The child inherits this, so that Ctrl-C during its imports prints no traceback.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()

    def relay_log(self) -> bool:
        """Log the child's next record as our own. Returns False once it has ended."""
        try:
            record = self.pipe.recv()
        except (EOFError, OSError):
            self.pipe.close()
            self.process.join()
            return False
        logging.getLogger(record.name).handle(record)
        return True

    def successor(self, service: Service) -> _Child:
        short = time.monotonic() - self.started < _SHORT_LIFE_SECONDS
        ended = f"Worker {self.worker} ended with status {self.process.exitcode}"
        if short and self.short_lives >= _SHORT_LIVES_ALLOWED:
            raise OnlineSQNError(f"{ended}, as it has each time. Check the log and the memory.")
        log.warning("%s. Starting another.", ended)
        return _Child(service, self.worker, self.short_lives + 1 if short else 0)


def supervise(service: Service, workers: int) -> None:
    signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, _: signals.append(number))
    children: list[_Child] = []
    try:
        children.extend(_Child(service, worker) for worker in range(workers))
        while not signals:
            for child in _ended(children):
                if not signals:
                    children[child.worker] = child.successor(service)
    finally:
        service.listener.close()
        _stop(children)


def _ended(children: list[_Child]) -> list[_Child]:
    """Relay logs for a moment, and return the children that have ended meanwhile."""
    ready = wait([child.pipe for child in children if not child.pipe.closed], timeout=0.2)
    return [child for child in children if child.pipe in ready and not child.relay_log()]


def _stop(children: list[_Child]) -> None:
    for child in children:
        child.process.terminate()
    deadline = time.monotonic() + GRACE_SECONDS + 5
    while time.monotonic() < deadline and not all(child.pipe.closed for child in children):
        _ended(children)
    for child in children:
        child.process.kill()
        child.process.join()


class _PipeHandler(QueueHandler):
    def __init__(self, pipe: Connection) -> None:
        logging.Handler.__init__(self)
        self._pipe = pipe

    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            self._pipe.send(record)


def _run_child(service: Service, worker: int, pipe: Connection, level: int) -> None:
    def stop_when_orphaned() -> None:
        wait([pipe])
        os.kill(os.getpid(), signal.SIGTERM)

    logging.getLogger().addHandler(_PipeHandler(pipe))
    # All see the same store, so one voice is enough for what happens there.
    logging.getLogger("online_sqn").setLevel(level if worker == 0 else max(level, logging.ERROR))
    threading.Thread(target=stop_when_orphaned, daemon=True).start()
    run_worker(service, worker)
