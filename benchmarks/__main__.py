"""Run benchmarks, each in a process of its own, and write their sections of the docs."""

import argparse
import os
import subprocess
import sys
from importlib import import_module

from threadpoolctl import threadpool_info

from benchmarks.harness import ROOT
from benchmarks.paper.page import machine, rewrite

NAMES = ("solvers", "mnist", "rows", "kafka", "serving", "scale", "accuracy")
PAGE = ROOT / "docs" / "performance.md"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--print", action="store_true", help="leave the docs as they are")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)}")
    if len(options.names) != 1:
        for name in options.names or NAMES:
            flags = ["--print"] * options.print
            subprocess.run([sys.executable, "-m", "benchmarks", name, *flags], check=True)
        return
    (name,) = options.names
    section = import_module(f"benchmarks.{name}").run().markdown()
    if options.print:
        print(section)
    else:
        rewrite(PAGE, name, section)
        threads = max(pool["num_threads"] for pool in threadpool_info())
        cores = f"{os.cpu_count()} cores of {machine()}"
        rewrite(PAGE, "machine", f"Measured with {threads} BLAS threads on {cores}.")


if __name__ == "__main__":
    main()
