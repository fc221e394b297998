"""What every benchmark shares.

A benchmark is a module with `def run() -> Result`, listed in `__main__.py`. It checks that each
contender has done the work (the same solution, the same row count) before it reports a time.
`python -m benchmarks NAME` runs it alone, and `--print` leaves the docs as they are.
"""

from __future__ import annotations

import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
IMAGES = ROOT / "docs" / "images"
NOISE = 1.2

_REPORT_PEAK = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Comparison:
    """Our figure beside a peer's."""

    work: str
    peer: str
    ours: float
    theirs: float
    unit: str
    """Such as "s" or "µs". One that ends in "/s" is a rate, of which more is better."""
    target: float
    """The ratio that we aim for. It is printed to the terminal, and left out of the docs."""

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.unit.endswith("/s") else self.theirs / self.ours

    @property
    def ratio_text(self) -> str:
        """In bold only if it is further from 1 than the machine's noise takes it."""
        text = f"{figure(self.ratio)}×"
        return text if 1 / NOISE <= self.ratio <= NOISE else f"**{text}**"


@dataclass(frozen=True)
class Result:
    comparisons: Sequence[Comparison] = ()
    details: Sequence[str] = field(default_factory=tuple)
    """Markdown blocks that follow the comparisons: other tables, plots, measured remarks."""

    def markdown(self) -> str:
        rows = [
            (
                c.work,
                c.peer,
                f"{figure(c.ours)} {c.unit}",
                f"{figure(c.theirs)} {c.unit}",
                c.ratio_text,
            )
            for c in self.comparisons
        ]
        header = ("Work", "Peer", "Ours", "Theirs", "Speed")
        return "\n\n".join([table(header, rows)] * bool(rows) + list(self.details))

    def shortfalls(self) -> list[str]:
        return [
            f"Below the target of {c.target:g}×: {c.work}, at {figure(c.ratio)}× {c.peer}."
            for c in self.comparisons
            if c.ratio < c.target
        ]


def race(contenders: Mapping[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """Each contender's median seconds."""
    return medians({name: timed(work) for name, work in contenders.items()}, repeats)


def medians(measures: Mapping[str, Callable[[], float]], repeats: int = 5) -> dict[str, float]:
    """Contenders take turns, so that a slow spell of the machine falls on all of them."""
    samples: dict[str, list[float]] = {name: [] for name in measures}
    for _ in range(repeats):
        for name, measure in measures.items():
            gc.collect()
            # One BLAS's threads spin for a moment after their work, and would slow the next.
            time.sleep(0.2)
            samples[name].append(measure())
    return {name: statistics.median(values) for name, values in samples.items()}


def timed(work: Callable[[], object]) -> Callable[[], float]:
    def measure() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return measure


def peak_bytes(command: Sequence[str | Path], folder: Path = ROOT) -> int:
    """Run the command, and return the most memory that it held."""
    # Linux starts a child's `ru_maxrss` at its parent's peak, so a small process stands between.
    measured = [sys.executable, "-c", _REPORT_PEAK, *command]
    done = subprocess.run(measured, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return 1024 * int(done.stdout)


def figure(value: float) -> str:
    """Three significant digits."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:#.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)
