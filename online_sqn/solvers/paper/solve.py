"""The paper's Algorithm 1: one loop for all three methods and every sketch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from online_sqn.errors import DataError, LimitError, OptionError
from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import Precision
from online_sqn.solvers.paper import checks
from online_sqn.solvers.paper.limited_memory import LimitedMemory
from online_sqn.solvers.paper.problem import Problem, Sketched, product
from online_sqn.solvers.paper.recurrence import Method, Recurrence, Step, diverged, make_recurrence
from online_sqn.solvers.paper.sketches.base import Seed, Sketch
from online_sqn.solvers.paper.sketches.kaczmarz import BlockKaczmarz, OnePass, tally
from online_sqn.solvers.paper.sqn import SQN
from online_sqn.solvers.paper.stopping import Convergence, StopReason

MAX_ITER = 1000

RUNAWAY = 100
"""A last residual this many times the size of the data has diverged, even if it is finite."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """One step of `solve`, as its `callback` and its `history` see it.

    Attributes
    ----------
    k
        The number of the iteration, from 1.
    x
        The iterate x_k.
    f
        f_k = ‖W_kᵀ(Ax_k - b)‖² / 2β, on the sample just learned.
    row_accesses
        The distinct rows of A that each W_i touches, summed over i ≤ k.

    Examples
    --------
    >>> from online_sqn import sketches, solve
    >>> solution = solve([[1], [1]], [2, 4], sketch=sketches.OnePass(1), history=True)
    >>> [(step.k, step.x.round(3)) for step in solution.history]
    [(1, array([2.])), (2, array([3.]))]
    """

    k: int
    x: Array
    f: float
    row_accesses: int


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns.

    Attributes
    ----------
    x
        The last iterate: a vector if b is one, and otherwise n × outputs.
    iterations
        The number of iterations taken.
    reason
        Why the run stopped: "end_of_pass", "max_iter", "converged" or "callback".
    row_accesses
        The distinct rows of A that each sample touched, summed over the iterations.
    history
        Every `Iterate` if `history=True` asked for them, and otherwise empty.

    Examples
    --------
    >>> from online_sqn import solve
    >>> solution = solve([[1], [1]], [2, 4])
    >>> solution.x.round(3), solution.iterations, solution.reason, solution.row_accesses
    (array([3.]), 1, 'end_of_pass', 2)
    """

    x: Array
    iterations: int
    reason: StopReason
    row_accesses: int
    history: list[Iterate] = field(repr=False)


def solve(
    A: Any,
    b: Any,
    *,
    method: Method = "sqn",
    sketch: Sketch | None = None,
    max_iter: int | None = None,
    tol: float = 0.0,
    seed: Seed = None,
    x0: Any = None,
    step: Step = 1.0,
    lambda1: float = 1e-5,
    lambda2: float = 0.0,
    cap: float | None = None,
    precision: Precision = "gram",
    memory: int | None = None,
    callback: Callable[[Iterate], object] | None = None,
    history: bool = False,
) -> Solution:
    """Minimise ‖Ax - b‖, looking at one sketch WᵀA of the rows at a time.

    Parameters
    ----------
    A
        m × n: an array, a SciPy sparse matrix, a memory map or an HDF5-style data set.
    b
        A vector, or m × outputs.
    method
        "sqn", "newton" or "gradient".
    sketch
        One of `online_sqn.sketches`. The default, one pass, makes SQN exact.
    max_iter
        The most iterations to take. By default the whole pass, or 1,000 of a random sketch.
    tol
        Stop once the paper's tests on the change in x and in f both hold. 0 never does.
    seed
        A whole number or a NumPy generator, for the sketch.
    x0
        The first iterate, zero by default.
    step
        A number c for α_k = c/k, or a function from k to α_k.
    lambda1, lambda2
        λ₁ and λ₂ in SQN's B_k = λ₂I + k(λ₁I + Σ AᵀW_iW_iᵀA)⁻¹.
    cap
        A bound on the eigenvalues of B_k.
    precision
        "qr" has SQN keep a triangular factor, for ill-conditioned problems.
    memory
        Run limited-memory SQN, which keeps this many of the latest samples in place of an n × n
        matrix. It approaches the solution over several passes, so give it a random sketch.
    callback
        A function that is given each `Iterate`, and returns True to stop.
    history
        Whether to keep each `Iterate`.

    Returns
    -------
    Solution
        The last iterate, and why the run stopped.

    Raises
    ------
    DataError
        A shape is wrong or a value is not finite.
    DivergenceError
        The step is too large for the data.

    Examples
    --------
    >>> import numpy as np
    >>> from online_sqn import sketches, solve
    >>> A = np.random.default_rng(0).standard_normal((1000, 3))
    >>> solution = solve(A, A @ [1, 2, 3], sketch=sketches.Kaczmarz(10), max_iter=5, seed=0)
    >>> solution.x.round(3), solution.reason, solution.row_accesses
    (array([1., 2., 3.]), 'max_iter', 50)
    """
    problem = Problem(A, b)
    sketch = OnePass() if sketch is None else sketch
    if not isinstance(sketch, Sketch):
        raise OptionError(f"sketch must be one such as sketches.Kaczmarz(100); got {sketch!r}.")
    if max_iter is not None:
        max_iter = checks.as_count("max_iter", max_iter, least=0)
    elif not isinstance(sketch, OnePass):
        max_iter = MAX_ITER
    if callback is not None and not callable(callback):
        raise OptionError(f"callback must be a function of one iterate; got {callback!r}.")
    tol = checks.as_number("tol", tol, zero=True)
    step = step if callable(step) else checks.as_number("step", step)
    lambda1 = checks.as_number("lambda1", lambda1, zero=True)
    lambda2 = checks.as_number("lambda2", lambda2, zero=True)
    checks.check_cells("x", problem.n, problem.outputs)
    start = np.empty((problem.n, problem.outputs))
    start[:] = checks.as_start(x0, *start.shape).reshape(problem.n, -1)

    state: SQN | Recurrence
    if memory is not None:
        if (method, cap, precision) != ("sqn", None, "gram"):
            raise OptionError(
                'memory is for method "sqn", and keeps no matrix for cap or precision to shape. '
                "Leave out memory, or those."
            )
        state = LimitedMemory(problem.n, step, memory=memory, lambda1=lambda1, lambda2=lambda2)
        state.x = start
    elif method == "sqn" and step == 1 and lambda2 == 0 and cap is None:
        state = SQN(problem.n, lambda1, x0=start, precision=precision)
    else:
        state = make_recurrence(
            method, problem.n, lambda1=lambda1, lambda2=lambda2, cap=cap, step=step,
            precision=precision,
        )  # fmt: skip
        state.x = start

    # Reading x is what costs a solve, so it is left alone when nobody is watching.
    watched = tol > 0 or history or callback is not None
    if isinstance(state, SQN) and isinstance(sketch, BlockKaczmarz) and max_iter and not watched:
        return _sum_each_block_once(state, tally(sketch, problem, max_iter, seed), problem)

    beta, convergence, iterates = sketch.beta(problem.m), Convergence(tol), []
    reason: StopReason | None = None
    row_accesses, largest_b, sample = 0, 0.0, problem.zero(0)
    for sample in islice(sketch.samples(problem.A, problem.b, seed=seed), max_iter):
        with _locating_bad_values(problem):
            state.update(sample.A, sample.b)
        row_accesses += sample.row_accesses
        largest_b = np.abs(sample.b).max(initial=largest_b)
        if not watched:
            continue
        x = state.x
        f = float(np.square(_residual(sample, x)).sum()) / (2 * beta)
        iterate = Iterate(state.k, x.reshape(problem.x_shape).copy(), f, row_accesses)
        if history:
            iterates.append(iterate)
        if callback is not None and _is_true(callback(iterate)):
            reason = "callback"
        elif tol and sample.row_accesses and all(convergence.check(x, f)):
            reason = "converged"
        if reason:
            break

    if isinstance(state, Recurrence):
        size = largest_b + abs(sample.A).sum(axis=1).max(initial=0) * np.abs(start).max()
        if np.abs(_residual(sample, state.x)).max(initial=0) > RUNAWAY * size:
            raise diverged(state.k)
    if reason is None:
        whole_pass = isinstance(sketch, OnePass) and row_accesses == problem.m
        reason = "end_of_pass" if whole_pass else "max_iter"
    return Solution(state.x.reshape(problem.x_shape), state.k, reason, row_accesses, iterates)


def _sum_each_block_once(
    state: SQN, drawn: Iterator[tuple[Sketched, int]], problem: Problem
) -> Solution:
    """A sum has no order, so a block that is drawn several times need be read only once."""
    row_accesses = 0
    for sample, times in drawn:
        with _locating_bad_values(problem):
            state.update(sample.A, sample.b, times=times)
        row_accesses += times * sample.row_accesses
    return Solution(state.x.reshape(problem.x_shape), state.k, "max_iter", row_accesses, [])


@contextmanager
def _locating_bad_values(problem: Problem) -> Iterator[None]:
    """A place in a sample means nothing to the caller: name the one in A or b."""
    try:
        yield
    except LimitError:
        raise
    except DataError:
        try:
            problem.check_finite()
        except DataError as located:
            raise located from None
        raise


def _residual(sample: Sketched, x: Array) -> Array:
    residual: Array = product(sample.A, x) - sample.b.reshape(len(sample.b), x.shape[1])
    return residual


def _is_true(answer: object) -> bool:
    """Only a real True stops the run, not whatever a one-line callback happens to return."""
    return isinstance(answer, bool | np.bool_) and bool(answer)
