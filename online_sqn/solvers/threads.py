"""How many threads SciPy's BLAS gets for one piece of work.

BLAS shares out even a few microseconds of work, and its threads wait for each other by spinning.
When another process has a core, each such call can then take a whole time slice. So small work
runs on one thread. The setting is the whole process's, and is put back when the work ends.
"""

import os
import re
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, ClassVar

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
        return nullcontext()
    if not _COMMAND_THREADS:
        return _ThreadRequest(1 if operations < LARGE else None)
    if operations >= LARGE_IN_A_COMMAND:
        return _ThreadRequest(_COMMAND_THREADS)
    return _ThreadRequest(1) if _ThreadRequest.active else nullcontext()


class _ThreadRequest:
    """For so many threads, or with None for the usual number.

    Requests nest, and overlap across Python's threads. The latest one that is active holds.
    """

    active: ClassVar[list["_ThreadRequest"]] = []
    _lock: ClassVar = threading.Lock()
    _usual = _current = 1

    def __init__(self, threads: int | None) -> None:
        self.threads = threads

    def __enter__(self) -> None:
        cls = type(self)
        with cls._lock:
            if not cls.active and (pool := _pool()):
                cls._usual = cls._current = pool.get_num_threads()
            cls.active.append(self)
            cls._apply()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self.active.remove(self)
            self._apply()

    @classmethod
    def _apply(cls) -> None:
        wanted = (cls.active[-1].threads if cls.active else None) or cls._usual
        if wanted != cls._current and (pool := _pool()):
            pool.set_num_threads(wanted)
            cls._current = wanted

    @classmethod
    def after_fork(cls) -> None:
        """The threads that held the lock or made the requests are gone."""
        cls._lock = threading.Lock()
        cls.active.clear()
        cls._apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_ThreadRequest.after_fork)


@cache
def _pool() -> Any:
    """SciPy's BLAS, or None if it cannot be controlled, as Apple's Accelerate cannot."""
    import scipy.linalg  # noqa: F401  Only a library that is loaded can be found.

    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    # A wheel keeps its own copy beside the package. Other builds share one with NumPy.
    own = [pool for pool in pools if re.search(r"scipy(\.libs|/\.dylibs)", pool.filepath)]
    return next(iter(own or pools), None)
