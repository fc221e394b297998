"""Run benchmarks, each in a process of its own, and write their sections of the docs."""

import argparse
import compileall
import os
import subprocess
import sys
from importlib import import_module

from threadpoolctl import threadpool_info

from benchmarks.harness import ROOT
from benchmarks.paper.page import machine, rewrite

NAMES = (
    "tables",
    "long_streams",
    "history",
    "history_cost",
    "renewal",
    "amounts",
    "moa",
    "accuracy",
    "mnist",
    "ids",
    "long_run",
    "rows",
    "kafka",
    "join",
    "files",
    "threads",
    "serving",
    "moved",
    "scale",
    "solvers",
    "limited_memory",
)
ONLY_PRINTED = ("release",)
"""These run only when they are named."""
PAGE = ROOT / "docs" / "performance.md"
BLAS_SETTINGS = (
    "ONLINE_SQN_BLAS_THREADS",
    "OPENBLAS_CORETYPE",
    "OPENBLAS_L2_SIZE",
    "OPENBLAS_NUM_THREADS",
    "OPENBLAS_THREAD_TIMEOUT",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
)
"""Unset for every contender, so that each gets the kernel and the threads that a user would."""


def main() -> None:
    known = (*NAMES, *ONLY_PRINTED)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument("--print", action="store_true", help="leave the docs as they are")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)}")
    # BLAS reads these as it loads, so a run that has any starts again without them.
    environment = {key: value for key, value in os.environ.items() if key not in BLAS_SETTINGS}
    if len(options.names) != 1 or len(environment) != len(os.environ):
        for name in options.names or NAMES:
            flags = ["--print"] * options.print
            command = [sys.executable, "-m", "benchmarks", name, *flags]
            subprocess.run(command, env=environment, check=True)
        return
    (name,) = options.names
    # As pip does, and did for the peers. Else each timed process may compile our source anew.
    compileall.compile_dir(ROOT / "online_sqn", quiet=1)
    result = import_module(f"benchmarks.{name}").run()
    if options.print or name in ONLY_PRINTED:
        print(result.markdown(), conditions(), sep="\n\n")
    else:
        rewrite(PAGE, name, result.markdown(), conditions())
    for line in result.shortfalls():
        print(line)


def conditions() -> str:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    threads = max(pool["num_threads"] for pool in pools)
    kernels = " and ".join(sorted({pool.get("architecture") or pool["prefix"] for pool in pools}))
    return f"*{os.cpu_count()} cores of {machine()}; BLAS chose {threads} threads and {kernels}.*"


if __name__ == "__main__":
    main()
