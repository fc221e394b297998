"""How many threads SciPy's BLAS gets for one piece of work.

BLAS shares out even a few microseconds of work, and its threads wait for each other by spinning.
When another process has a core, each such call can then take a whole time slice. So small work
runs on one thread. The setting is the whole process's, and is put back when the work ends.
"""

import os
import re
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

TINY = 8192
"""BLAS itself keeps fewer floating-point operations than this on one thread."""

LARGE = 2e8
"""Some milliseconds of work: long enough to be worth the wait for other threads."""

LARGE_IN_A_COMMAND = 2e9
"""Copies of a command often run side by side, where threads pay off only on longer work."""

# cli/process.py starts BLAS with one thread, and leaves here how many large work may have.
_COMMAND_THREADS = int(os.environ.get("ONLINE_SQN_BLAS_THREADS") or 0)


def threads_for(operations: float) -> AbstractContextManager[None]:
    """Wrap BLAS and LAPACK calls that take about this many floating-point operations."""
    if operations < TINY:
        return _NO_CHANGE
    if not _COMMAND_THREADS:
        return _ONE if operations < LARGE else _ALL
    if operations >= LARGE_IN_A_COMMAND:
        return _ALL
    return _ONE if _requests.active else _NO_CHANGE


def with_threads_for(operations: float, routine: Callable[..., Any]) -> Callable[..., Any]:
    """A routine under `threads_for`. For tiny work it is the routine itself, which saves time."""
    if operations < TINY:
        return routine

    def call(*arguments: Any) -> Any:
        with threads_for(operations):
            return routine(*arguments)

    return call


class _ThreadRequests:
    """Requests nest, and overlap across Python's threads. The latest that is active holds."""

    def __init__(self) -> None:
        self.active: list[int | None] = []
        self._lock = threading.Lock()
        self._usual = self._current = 1

    def add(self, threads: int | None) -> None:
        with self._lock:
            if not self.active and (pool := _pool()):
                self._usual = self._current = pool.get_num_threads()
            self.active.append(threads)
            self._apply()

    def remove(self, threads: int | None) -> None:
        with self._lock:
            del self.active[~self.active[::-1].index(threads)]
            self._apply()

    def after_fork(self) -> None:
        """The threads that held the lock or made the requests are gone."""
        self._lock, self.active = threading.Lock(), []
        self._apply()

    def _apply(self) -> None:
        wanted = (self.active[-1] if self.active else None) or self._usual
        if wanted != self._current and (pool := _pool()):
            pool.set_num_threads(wanted)
            self._current = wanted


class _ThreadCount:
    def __init__(self, threads: int | None) -> None:
        """None stands for the number that BLAS had before any request."""
        self._threads = threads

    def __enter__(self) -> None:
        _requests.add(self._threads)

    def __exit__(self, *_: object) -> None:
        _requests.remove(self._threads)


_requests = _ThreadRequests()
_ONE, _ALL, _NO_CHANGE = _ThreadCount(1), _ThreadCount(_COMMAND_THREADS or None), nullcontext()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_requests.after_fork)


@cache
def _pool() -> Any:
    """SciPy's BLAS, or None if it cannot be controlled, as Apple's Accelerate cannot."""
    import scipy.linalg  # noqa: F401  Only a library that is loaded can be found.

    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    # A wheel keeps its own copy beside the package. Other builds share one with NumPy.
    own = [pool for pool in pools if re.search(r"scipy(\.libs|/\.dylibs)", pool.filepath)]
    return next(iter(own or pools), None)
