"""Experiment 2: an extreme learning machine on MNIST, from 60,000 to 900,000 images."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator, lsqr

from benchmarks.paper import mnist, page
from online_sqn import sketches
from online_sqn.solvers.solve import solve

PAPER = {
    60_000: ("0.27 ± 0.05", "632 ± 219"),
    120_000: ("0.27 ± 0.05", "675 ± 227"),
    300_000: ("0.25 ± 0.04", "706 ± 194"),
    600_000: ("0.26 ± 0.04", "631 ± 196"),
    900_000: ("0.26 ± 0.04", "663 ± 180"),
}
"""SQN's relative error and iterations, from the paper's Table 1."""

METHODS = ["Pseudoinverse", "LSQR", "SQN", "One pass"]


@dataclass(frozen=True)
class Size:
    images: int = 60_000
    rotations: tuple[int, ...] = (1, 2, 5, 10, 15)
    hidden: int = 300
    seeds: int = 10


@dataclass(frozen=True)
class Run:
    seconds: float
    iterations: int
    error: float
    accuracy: float


Results = dict[int, dict[str, list[Run]]]
"""By the number of training images, then by method."""


def pseudoinverse(H: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, int]:
    return np.linalg.pinv(H) @ Y, 1


def global_lsqr(H: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, int]:
    """Gl-LSQR is LSQR on all right-hand sides stacked into one vector."""
    outputs = Y.shape[1]
    stacked = LinearOperator(
        (Y.size, H.shape[1] * outputs),
        matvec=lambda x: (x.reshape(outputs, -1) @ H.T).ravel(),
        rmatvec=lambda r: (r.reshape(outputs, -1) @ H).ravel(),
        dtype=float,
    )
    x, _, iterations, *_ = lsqr(stacked, Y.T.ravel(), atol=1e-6, btol=1e-6, iter_lim=50)
    return x.reshape(outputs, -1).T, iterations


def ours(H: np.ndarray, Y: np.ndarray, **options) -> tuple[np.ndarray, int]:
    solution = solve(H, Y, **options)
    return solution.x, solution.iterations


def compare(H, Y, accuracy: Callable[[np.ndarray], float], seeds: int) -> dict[str, list[Run]]:
    def timed(solver, **options):
        start = time.perf_counter()
        return *solver(H, Y, **options), time.perf_counter() - start

    sqn = {"sketch": sketches.SparseRademacher(50), "max_iter": 1000, "tol": 1e-4}
    outcomes = [
        [timed(pseudoinverse)],
        [timed(global_lsqr)],
        [timed(ours, seed=seed, **sqn) for seed in range(seeds)],
        [timed(ours) for _ in range(3)],
    ]
    exact = outcomes[0][0][0]
    return {
        method: [
            Run(seconds, k, np.linalg.norm(X - exact) / np.linalg.norm(exact), accuracy(X))
            for X, k, seconds in runs
        ]
        for method, runs in zip(METHODS, outcomes, strict=True)
    }


def run(size: Size, data: Path) -> Results:
    rng = np.random.default_rng(0)
    layer = mnist.Layer(size.hidden, rng)
    images, labels = (part[: size.images] for part in mnist.read(data / "mnist", "train"))
    test_images, test_labels = mnist.read(data / "mnist", "t10k")
    H, H_test = layer.rotated(images, max(size.rotations), rng), layer(test_images)
    Y = np.tile(2 * np.eye(10)[labels] - 1, (max(size.rotations), 1))

    def accuracy(X: np.ndarray) -> float:
        return np.mean((H_test @ X).argmax(axis=1) == test_labels)

    counts = [copies * size.images for copies in size.rotations]
    return {m: compare(H[:m], Y[:m], accuracy, size.seeds) for m in counts}


def values(runs: list[Run], name: str) -> np.ndarray:
    return np.array([getattr(run, name) for run in runs])


def plot_times(results: Results) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for method in METHODS:
        seconds = [values(by_method[method], "seconds") for by_method in results.values()]
        low, median, high = np.percentile(seconds, [5, 50, 95], axis=1)
        axes.semilogy(list(results), median, "o-", label=method)
        axes.fill_between(list(results), low, high, alpha=0.2)
    axes.set(xlabel="training images", ylabel="seconds")
    axes.legend(fontsize="small")
    return figure


def write(size: Size, results: Results, docs: Path) -> None:
    def spread(runs: list[Run], name: str, form: str) -> str:
        return f"{values(runs, name).mean():{form}} ± {values(runs, name).std():{form}}"

    def cell(runs: list[Run]) -> str:
        seconds, accuracy = np.median(values(runs, "seconds")), values(runs, "accuracy").mean()
        return f"{seconds:.2f} s, {accuracy:.1%}"

    speed, quality = [], []
    for m, runs in results.items():
        speed.append([f"{m:,}", *(cell(runs[method]) for method in METHODS)])
        error, iterations = PAPER.get(m, ("", ""))
        sqn, (lsqr_run,), (one_pass, *_) = runs["SQN"], runs["LSQR"], runs["One pass"]
        row = [f"{m:,}", iterations, spread(sqn, "iterations", ".0f")]
        row += [error, spread(sqn, "error", ".2f")]
        quality.append([*row, f"{lsqr_run.error:.1e}", f"{one_pass.error:.1e}"])
    header = ["Images", "SQN iterations: paper", "Ours", "SQN error: paper", "Ours"]
    page.save(plot_times(results), docs / "images" / "paper-times.png")
    page.rewrite(
        docs / "paper.md",
        "experiment2",
        f"Time to solve, and accuracy on the 10,000 test images ({page.machine()}). SQN runs with "
        f"{size.seeds} seeds, the pass 3 times and the others once. Times are medians and "
        "accuracies are means.",
        page.table(["Images", *METHODS], speed),
        "Iterations, and relative error against the pseudoinverse, as mean ± standard deviation:",
        page.table([*header, "LSQR error", "One pass error"], quality),
    )


if __name__ == "__main__":
    folders = page.folders(__doc__)
    write(Size(), run(Size(), folders.data), folders.docs)
