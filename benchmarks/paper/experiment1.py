"""Experiment 1: SQN and stochastic Newton on a random regression. It makes its own data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import linalg
from threadpoolctl import threadpool_limits

from benchmarks.harness import table
from benchmarks.paper import page
from online_sqn import sketches, solve


@dataclass(frozen=True)
class Size:
    m: int = 50_000
    n: int = 1_000
    block: int = 625
    seeds: int = 10
    iterations: int = 200
    newton_iterations: int = 20_000
    psi: float = 1e-5


@dataclass(frozen=True)
class Results:
    """Errors are relative, one to an iteration. All but `sqn_errors` are for the first seed."""

    sqn_errors: np.ndarray
    newton_errors: np.ndarray
    errors_to_truth: dict[str, np.ndarray]
    gap: float
    """Between stochastic Newton's limit and the least-squares solution."""
    sketch_curves: dict[str, np.ndarray]
    """Rows of (row accesses, f(x_k) / f(x̂))."""


def problem(size: Size, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and x₀, for x_true = 1."""
    rng = np.random.default_rng([1, seed])
    A = rng.standard_normal((size.m, size.n))
    return A, A.sum(axis=1) + rng.standard_normal(size.m), rng.standard_normal(size.n)


def least_squares(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    # A's condition number is near 1, so the normal equations lose nothing.
    return linalg.solve(A.T @ A, A.T @ b, assume_a="pos")


def whitened(A: np.ndarray, b: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The problem with each wide block's rows made orthonormal, so that A_k† = A_kᵀ.

    That changes no Newton step. But each now equals a gradient step, which needs no
    factorisation, and Newton's limit x̃ = (PA)⁻¹Pb equals the least-squares solution.
    """
    rows = np.column_stack([A, b])
    for part in np.split(rows, range(block, len(rows), block)):
        factor = linalg.cholesky(linalg.blas.dsyrk(1.0, part[:, :-1]))
        part[:] = linalg.solve_triangular(factor, part, trans="T")
    return rows[:, :-1].copy(), rows[:, -1].copy()


def iterates(A: np.ndarray, b: np.ndarray, **options) -> np.ndarray:
    return np.array([step.x for step in solve(A, b, history=True, **options).history])


def relative(xs: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.linalg.norm(xs - reference, axis=-1) / np.linalg.norm(reference)


def compare_sketches(size: Size, A, b, x0, x_hat) -> dict[str, np.ndarray]:
    choices = {
        "block Kaczmarz": sketches.BlockKaczmarz(size.block),
        "Kaczmarz": sketches.Kaczmarz(size.block),
        "sparse random": sketches.SparseRandom(size.block, size.psi),
        "sparse Rademacher, p = ℓ": sketches.SparseRademacher(size.block),
        "sparse Rademacher, p = 1": sketches.SparseRademacher(size.block, p=1),
    }
    gram, least = A.T @ A, np.sum((A @ x_hat - b) ** 2)
    curves = {}
    for name, sketch in choices.items():
        options = {"sketch": sketch, "x0": x0, "seed": 0, "max_iter": size.iterations}
        history = solve(A, b, history=True, **options).history
        errors = np.array([step.x for step in history]) - x_hat
        excess = np.sum(errors @ gram * errors, axis=1)
        curves[name] = np.column_stack([[s.row_accesses for s in history], 1 + excess / least])
    return curves


@threadpool_limits.wrap(1)
def run(size: Size) -> Results:
    sketch = sketches.BlockKaczmarz(size.block)
    sqn_errors = []
    # Counting down leaves the first seed's problem in hand for the rest.
    for seed in reversed(range(size.seeds)):
        A, b, x0 = problem(size, seed)
        x_hat, options = least_squares(A, b), {"sketch": sketch, "x0": x0, "seed": seed}
        sqn = iterates(A, b, max_iter=size.iterations, **options)
        sqn_errors.insert(0, relative(sqn, x_hat))
    white = whitened(A, b, size.block)
    newton = iterates(*white, method="gradient", max_iter=size.newton_iterations, **options)
    literal = iterates(A, b, method="newton", max_iter=size.iterations, **options)
    np.testing.assert_allclose(newton[: len(literal)], literal, atol=1e-8)
    x_tilde, x_true = least_squares(*white), np.ones(size.n)
    return Results(
        sqn_errors=np.array(sqn_errors),
        newton_errors=relative(newton, x_tilde),
        errors_to_truth={"SQN": relative(sqn, x_true), "Newton": relative(newton, x_true)},
        gap=float(relative(x_tilde, x_hat)),
        sketch_curves=compare_sketches(size, A, b, x0, x_hat),
    )


def iterations_to(errors: np.ndarray, target: float) -> np.ndarray:
    """The first k at which each run's error is down to the target, or infinity."""
    reached = errors <= target
    return np.where(reached.any(axis=-1), reached.argmax(axis=-1) + 1, np.inf)


def plot_convergence(results: Results) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    sqn, newton, truth = figure.subplots(1, 3, sharey=True)
    for errors in results.sqn_errors:
        sqn.semilogy(np.arange(len(errors)) + 1, errors, "C0", linewidth=0.6)
    newton.semilogy(np.arange(len(results.newton_errors)) + 1, results.newton_errors, "C1")
    for name, errors in results.errors_to_truth.items():
        truth.loglog(np.arange(len(errors)) + 1, errors, label=name)
    sqn.set(title="SQN, to least squares", xlabel="iteration", ylabel="relative error")
    newton.set(title="Stochastic Newton, to its own limit", xlabel="iteration")
    truth.set(title="Both, to the true solution", xlabel="iteration")
    truth.legend()
    return figure


def plot_sketches(results: Results) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    by_access, by_iteration = figure.subplots(1, 2, sharey=True)
    for name, curve in results.sketch_curves.items():
        by_access.loglog(curve[:, 0], curve[:, 1] - 1)
        by_iteration.loglog(np.arange(len(curve)) + 1, curve[:, 1] - 1, label=name)
    by_access.set(xlabel="row accesses", ylabel="f(x) / least f − 1")
    by_iteration.set(xlabel="iteration")
    by_iteration.legend(fontsize="small")
    return figure


def write(size: Size, results: Results, docs: Path) -> None:
    def spread(target: float) -> str:
        counts = iterations_to(results.sqn_errors, target)
        return f"{np.median(counts):g} ({counts.min():g} to {counts.max():g})"

    newton = results.newton_errors
    reached = iterations_to(newton, 3.3e-3)
    newton_count = f"{reached:,.0f}" if np.isfinite(reached) else f"over {len(newton):,}"
    rows = [
        ["SQN: iterations to relative error 1e-2", "22", spread(1e-2)],
        ["SQN: iterations to relative error 3.3e-3", "175", spread(3.3e-3)],
        ["Newton: iterations to 3.3e-3 of its own limit x̃", "20,000", newton_count],
        ["‖x̃ − x̂‖ / ‖x̂‖", "0.00569", f"{results.gap:.3g}"],
    ]
    method = (
        f"SQN's iterations are the median and range over {size.seeds} seeds, each with its own "
        "problem; the rest use the first."
    )
    page.save(plot_convergence(results), docs / "images" / "paper-convergence.png")
    page.save(plot_sketches(results), docs / "images" / "paper-sketches.png")
    ends = [
        [name, f"{curve[-1, 0]:,.0f}", f"{curve[-1, 1]:.4f}"]
        for name, curve in results.sketch_curves.items()
    ]
    header = ["Sketch", f"Row accesses in {size.iterations} iterations", "f(x) / f(x̂) at the end"]
    page.rewrite(docs / "paper.md", "sketches", table(header, ends))
    page.rewrite(docs / "paper.md", "experiment1", table(["", "Paper", "Ours"], rows), method)


if __name__ == "__main__":
    docs = page.folders(__doc__).docs
    write(Size(), run(Size()), docs)
