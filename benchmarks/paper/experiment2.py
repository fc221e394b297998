"""Experiment 2: an extreme learning machine on MNIST, from 60,000 to 900,000 images."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator, lsqr
from threadpoolctl import threadpool_limits

from benchmarks.harness import table
from benchmarks.paper import mnist, page
from online_sqn import sketches, solve
from online_sqn.solvers.paper.stopping import Convergence

PAPER = {
    60_000: ("0.271 ± 0.046", "632 ± 219"),
    120_000: ("0.267 ± 0.045", "675 ± 227"),
    300_000: ("0.246 ± 0.035", "706 ± 194"),
    600_000: ("0.265 ± 0.044", "631 ± 196"),
    900_000: ("0.257 ± 0.036", "663 ± 180"),
}
"""SQN's relative error and iterations, from the paper's Table 1."""

METHODS = ["Pseudoinverse", "LSQR", "SQN", "One pass"]

TOL = 1e-4

READINGS = {
    "p = 50, stopping on either test": {"either_test": True},
    "p = 5": {"p": 5},
    "p = 1": {"p": 1},
}


@dataclass(frozen=True)
class Size:
    images: int = 60_000
    rotations: tuple[int, ...] = (1, 2, 5, 10, 15)
    hidden: int = 300
    seeds: int = 20


@dataclass(frozen=True)
class Run:
    seconds: float
    iterations: int
    error: float
    accuracy: float


@dataclass(frozen=True)
class Results:
    methods: dict[int, dict[str, list[Run]]]
    """By the number of training images, then by method."""
    readings: dict[str, list[Run]]
    """SQN on the fewest images, under other readings of what the paper leaves open."""


def pseudoinverse(H: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, int]:
    """H†Y by the SVD. Forming H† itself would take longer, and several more copies of H."""
    return np.linalg.lstsq(H, Y)[0], 1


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


def one_pass(H: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, int]:
    solution = solve(H, Y)
    return solution.x, solution.iterations


def sqn(H, Y, *, seed: int, p: int = 50, either_test: bool = False) -> tuple[np.ndarray, int]:
    tests = Convergence(TOL)
    callback = (lambda step: any(tests.check(step.x, step.f))) if either_test else None
    sketch = sketches.SparseRademacher(50, p)
    solution = solve(H, Y, sketch=sketch, max_iter=1000, tol=TOL, seed=seed, callback=callback)
    return solution.x, solution.iterations


class Trial:
    """One training set. Its first run must be the pseudoinverse, which the rest are judged by."""

    def __init__(self, H, Y, accuracy: Callable[[np.ndarray], float]) -> None:
        self._H, self._Y, self._accuracy, self._exact = H, Y, accuracy, None

    def run(self, solver, **options) -> Run:
        start = time.process_time()
        X, iterations = solver(self._H, self._Y, **options)
        seconds = time.process_time() - start
        if self._exact is None:
            self._exact = X
        error = np.linalg.norm(X - self._exact) / np.linalg.norm(self._exact)
        return Run(seconds, iterations, error, self._accuracy(X))


@threadpool_limits.wrap(1)
def run(size: Size, data: Path) -> Results:
    rng = np.random.default_rng(0)
    layer = mnist.Layer(size.hidden, rng)
    images, labels = (part[: size.images] for part in mnist.read(data / "mnist", "train"))
    test_images, test_labels = mnist.read(data / "mnist", "t10k")
    H, H_test = layer.rotated(images, max(size.rotations), rng), layer(test_images)
    Y = np.tile(2 * np.eye(10)[labels] - 1, (max(size.rotations), 1))
    del images, test_images

    def accuracy(X: np.ndarray) -> float:
        return np.mean((H_test @ X).argmax(axis=1) == test_labels)

    methods, readings, seeds = {}, {}, range(size.seeds)
    for m in (copies * size.images for copies in size.rotations):
        trial = Trial(H[:m], Y[:m], accuracy)
        methods[m] = {
            "Pseudoinverse": [trial.run(pseudoinverse)],
            "LSQR": [trial.run(global_lsqr)],
            "SQN": [trial.run(sqn, seed=seed) for seed in seeds],
            "One pass": [trial.run(one_pass) for _ in range(3)],
        }
        readings = readings or {
            name: [trial.run(sqn, seed=seed, **options) for seed in seeds]
            for name, options in READINGS.items()
        }
    return Results(methods, readings)


def values(runs: list[Run], name: str) -> np.ndarray:
    return np.array([getattr(run, name) for run in runs])


def plot_times(results: Results) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for method in METHODS:
        seconds = [values(by_method[method], "seconds") for by_method in results.methods.values()]
        low, median, high = np.percentile(seconds, [5, 50, 95], axis=1)
        axes.semilogy(list(results.methods), median, "o-", label=method)
        axes.fill_between(list(results.methods), low, high, alpha=0.2)
    axes.set(xlabel="training images", ylabel="CPU seconds")
    axes.legend(fontsize="small")
    return figure


def write(size: Size, results: Results, docs: Path) -> None:
    def spread(runs: list[Run], name: str, form: str) -> str:
        return f"{values(runs, name).mean():{form}} ± {values(runs, name).std():{form}}"

    def cell(runs: list[Run]) -> str:
        seconds, accuracy = np.median(values(runs, "seconds")), values(runs, "accuracy").mean()
        return f"{seconds:.1f} s, {accuracy:.1%}"

    speed, quality = [], []
    for m, runs in results.methods.items():
        speed.append([f"{m:,}", *(cell(runs[method]) for method in METHODS)])
        error, iterations = PAPER.get(m, ("", ""))
        exact = [f"{runs[method][0].error:.1e}" for method in ("LSQR", "One pass")]
        row = [f"{m:,}", iterations, spread(runs["SQN"], "iterations", ".0f")]
        row += [error, spread(runs["SQN"], "error", ".3f")]
        quality.append([*row, *exact])
    header = ["Images", "SQN iterations: paper", "Ours", "SQN error: paper", "Ours"]
    page.save(plot_times(results), docs / "images" / "paper-times.png")
    page.rewrite(
        docs / "paper.md",
        "experiment2",
        "Time to solve, given H, and accuracy on the 10,000 test images. Times are process CPU "
        f"time on one BLAS thread ({page.machine()}). SQN runs with {size.seeds} seeds, the pass 3 "
        "times and the others once; times are medians and accuracies are means.",
        table(["Images", *METHODS], speed),
        "Iterations, and relative error against the pseudoinverse, as mean ± standard deviation:",
        table([*header, "LSQR error", "One pass error"], quality),
    )
    readings = [
        [name, spread(runs, "iterations", ".0f"), spread(runs, "error", ".3f"), cell(runs)]
        for name, runs in results.readings.items()
    ]
    header = [f"SQN on {min(results.methods):,} images", "Iterations", "Error", "Time, accuracy"]
    page.rewrite(docs / "paper.md", "readings", table(header, readings))


if __name__ == "__main__":
    folders = page.folders(__doc__)
    write(Size(), run(Size(), folders.data), folders.docs)
