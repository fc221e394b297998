"""What belongs to the whole process, and so is set by the command and never by the library."""

from __future__ import annotations

import gc
import logging
import math
import os
import signal
import sys
import threading
import warnings
from contextlib import suppress
from importlib.abc import MetaPathFinder
from pathlib import Path

from online_sqn.monitoring.control_codes import printable

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
# M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD of mallopt(3).
_MALLOC_SETTINGS = {-1: 2**27, -2: 2**26, -3: 2**23}


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        line = level + printable(record.getMessage())
        # Looked up each time, since a live progress line stands in for it.
        with suppress(OSError):
            print(line, file=sys.stderr, flush=True)


def set_up_logging() -> None:
    ours = logging.getLogger("online_sqn")
    ours.handlers, ours.propagate = [_Handler()], False
    ours.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: ours.warning("%s", message)


def set_up_threads() -> None:
    """Start BLAS with one thread, so that copies of the command do not fight for the cores.

    solvers/threads.py adds threads for large work: one for each core that a CPU limit leaves us.
    """
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if limit := cpu_limit():
        cores = min(limit, cores)
        # Arrow sizes its thread pool by this one.
        os.environ["OMP_NUM_THREADS"] = str(cores)
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    os.environ.setdefault("ONLINE_SQN_BLAS_THREADS", str(cores))
    # An idle thread spins for 2 to this power cycles before it sleeps. The default is 28.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")


def cpu_limit(cgroup: Path = Path("/sys/fs/cgroup")) -> int | None:
    """The whole cores that a container may use, at least one, or None if it has no limit."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(n) for file in files for n in (cgroup / file).read_text().split())
            if quota > 0:
                return max(math.floor(quota / period), 1)
    return None


class _WithoutPandas(MetaPathFinder):
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("The online-sqn command does not load pandas.", name=name)


def set_up_imports() -> None:
    """No command uses pandas, but pyarrow imports it if it can, and that is slow."""
    if "pandas" not in sys.modules:
        sys.meta_path.insert(0, _WithoutPandas())


def set_up_memory() -> None:
    """Call after the imports."""
    # Each message is a few objects, and would set off full collections.
    gc.freeze()
    gc.set_threshold(50_000)
    # glibc would return each batch's buffers to the kernel, and fault them in again for the next.
    if sys.platform == "linux":
        import ctypes

        with suppress(AttributeError):
            for parameter, size in _MALLOC_SETTINGS.items():
                ctypes.CDLL(None).mallopt(parameter, size)


def stop_on_signals() -> threading.Event:
    """SIGINT or SIGTERM asks the command to finish tidily. A second one ends it at once."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            os._exit(128 + number)
        stop.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop
