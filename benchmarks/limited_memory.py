"""Limited-memory SQN beside the gradient method at its best step, on a wide sparse problem."""

import multiprocessing
import re
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from benchmarks.harness import Result, figure, table
from online_sqn import sketches, solve
from online_sqn.errors import DivergenceError

MEMORY = 2
PASSES = (1, 2, 5, 10)
STEPS = 2.0 ** np.arange(-7, 4.5, 0.5)


@dataclass(frozen=True)
class Size:
    m: int = 200_000
    n: int = 100_000
    entries: int = 10
    block: int = 2_000


FULL = Size()
PROBLEMS = {"Normal values in random columns": False, "Ones in columns of Zipf frequency": True}


def problem(size: Size, ids: bool) -> tuple[sparse.csr_array, np.ndarray]:
    """x and the noise are standard normal. With `ids`, column j is as likely as 1/(j + 100)."""
    rng = np.random.default_rng(0)
    frequency = 1 / (np.arange(size.n) + 100) if ids else np.ones(size.n)
    columns = rng.choice(size.n, size.m * size.entries, p=frequency / frequency.sum())
    values = np.ones(len(columns)) if ids else rng.standard_normal(len(columns))
    starts = np.arange(size.m + 1) * size.entries
    A = sparse.csr_array((values, columns, starts), (size.m, size.n))
    A.sum_duplicates()
    return A, A @ rng.standard_normal(size.n) + rng.standard_normal(size.m)


def iterates(A, b, size: Size, **options) -> tuple[np.ndarray, float]:
    """x after each number of `PASSES` in row accesses, and the seconds that all of them took."""
    xs, marks = [], [passes * size.m for passes in PASSES]
    start = time.perf_counter()
    solve(
        A,
        b,
        sketch=sketches.BlockKaczmarz(size.block),
        max_iter=marks[-1] // size.block,
        seed=0,
        callback=lambda iterate: iterate.row_accesses in marks and xs.append(iterate.x),
        **options,
    )
    return np.array(xs), time.perf_counter() - start


def limited(size: Size, ids: bool) -> tuple[np.ndarray, float, float]:
    """Also the peak megabytes of the process, which should be a new one."""
    xs, seconds = iterates(*problem(size, ids), size, memory=MEMORY)
    # Unlike ru_maxrss, this leaves out what the parent process held.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return xs, seconds, int(peak) * 1024 / 1e6


def errors(A, xs: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Relative errors of x, and of Ax, as two rows."""
    pairs = ((xs - best, best), ((A @ (xs - best).T).T, A @ best))
    return np.array([np.linalg.norm(gap, axis=1) / np.linalg.norm(whole) for gap, whole in pairs])


def best_gradient(A, b, size: Size, best: np.ndarray, schedule) -> tuple[np.ndarray, float, float]:
    """The errors, seconds and c of the step in `STEPS` that ends with the least error in Ax."""
    runs = []
    for c in STEPS:
        try:
            xs, seconds = iterates(A, b, size, method="gradient", step=schedule(c))
        except DivergenceError:
            break
        runs.append((errors(A, xs, best), seconds, c))
    winner = min(runs, key=lambda run: run[0][1, -1])
    assert STEPS[0] < winner[2] < STEPS[-1], "the best step may lie outside the grid"
    return winner


def run(size: Size = FULL) -> Result:
    rows, peaks = [], []
    for name, ids in PROBLEMS.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            xs, seconds, peak = pool.apply(limited, (size, ids))
        A, b = problem(size, ids)
        best = lsqr(A, b, atol=1e-7, btol=1e-7)[0]
        results = {f"`memory={MEMORY}`": (errors(A, xs, best), seconds)}
        for label, schedule in (("", lambda c: lambda _: c), ("/k", float)):
            *result, c = best_gradient(A, b, size, best, schedule)
            results[f"gradient, step {c:.2g}{label}"] = result
        for method, (found, seconds) in results.items():
            cells = [f"{of_Ax:.3f} ({of_x:.3f})" for of_x, of_Ax in found.T]
            rows.append([name, method, *cells, f"{figure(seconds)} s"])
        peaks.append(peak)
    header = ["A", "Method", *(f"{count} × m rows" for count in PASSES), "Time"]
    method = (
        f"A is {size.m:,} × {size.n:,} with {size.entries} entries in each row, read in random "
        f"blocks of {size.block:,} rows. Each cell is the relative error of Ax (and of x, in "
        "brackets) against the least-squares solution, after reading that many rows; m is the "
        "number of rows in A. The gradient method runs with a constant step and with a step of "
        "c/k, each tuned for the lowest final error on a grid of ratio √2. Its time leaves out the "
        "tuning. Limited-memory SQN has its default settings. Its process peaks "
        f"at {max(peaks):,.0f} MB, with the problem included."
    )
    return Result(details=[method, table(header, rows)])
