"""The paper's Experiment 1 beside its Woodbury recurrence and a direct solve; and a wide solve."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
from scipy import linalg

from benchmarks.harness import Comparison, Result, figure, race, table
from benchmarks.paper.experiment1 import Size, problem, relative
from online_sqn import SQN, sketches, solve
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.solution import Penalty, Ridge

LAMBDA1 = 1e-5
REPEATS = 3
FULL = Size()


def woodbury(samples: Iterable, x: np.ndarray) -> np.ndarray:
    """Algorithm 1 with the paper's update of B_k, ordered so that no product is n × n × n."""
    B = np.eye(len(x)) / LAMBDA1
    for k, (A, b, _) in enumerate(samples, start=1):
        # With this B₀, the formula for k = 1 is the general one with 1 in place of k - 1.
        before = max(k - 1, 1)
        AB = A @ B
        B -= AB.T @ np.linalg.solve(before * np.eye(len(A)) + AB @ A.T, AB)
        B *= k / before
        x = x - B @ (A.T @ (A @ x - b)) / k
    return x


def streamed(samples: Iterable, x0: np.ndarray) -> np.ndarray:
    state = SQN(len(x0), LAMBDA1, x0=x0)
    for A, b, _ in samples:
        state.update(A, b)
    return state.x


def race_to_one_answer(contenders: dict[str, Callable], tolerance: float) -> dict[str, float]:
    """Median seconds, provided that every contender's x is that of the first."""
    answers = []
    seconds = race(
        {name: lambda work=work: answers.append(work()) for name, work in contenders.items()},
        REPEATS,
    )
    np.testing.assert_array_less(relative(np.array(answers), answers[0]), tolerance)
    return seconds


def choosing_the_penalty(columns: int) -> Comparison:
    rng = np.random.default_rng(0)
    # Rectified units of a few inputs, as a hidden layer gives: their spectrum is wide.
    inputs = rng.standard_normal((3 * columns, 30))
    units = np.maximum(inputs @ rng.standard_normal((30, columns)), 0)
    target = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] + rng.standard_normal(len(inputs))
    moments = Moments.empty(columns + 1, "gram")
    moments.add_rows(np.column_stack([units, target]), np.ones(len(units)))
    penalty, gram = Penalty(None, np.ones(columns, bool)), moments.spread.gram()
    ridge = Ridge(moments, penalty)
    system = np.asfortranarray(gram[:-1, :-1] + np.diag(ridge.penalties))
    direct = linalg.cho_solve(linalg.cho_factor(system), gram[:-1, -1])
    np.testing.assert_array_less(relative(ridge.x[:, 0], direct), 1e-8)
    seconds = race(
        {
            "ours": lambda: Ridge(moments, penalty),
            "cholesky": lambda: linalg.cho_factor(system, check_finite=False),
        },
        2 * REPEATS - 1,
    )
    work = f"Choosing the penalty and solving, {columns:,} columns"
    return Comparison(work, "one Cholesky factorisation", *seconds.values(), "s", target=1 / 8)


def run(size: Size = FULL) -> Result:
    A, b, x0 = problem(size, seed=0)
    sketch = sketches.BlockKaczmarz(size.block)
    options = {"sketch": sketch, "max_iter": size.iterations, "seed": 0, "x0": x0}

    def samples() -> Iterable:
        return islice(sketch.samples(A, b, seed=0), size.iterations)

    iterating = race_to_one_answer(
        {
            "solve": lambda: solve(A, b, **options).x,
            "streamed": lambda: streamed(samples(), x0),
            "watched": lambda: solve(A, b, history=True, **options).x,
            "woodbury": lambda: woodbury(samples(), x0),
        },
        tolerance=1e-5,
    )
    exact = race_to_one_answer(
        {
            "gram": lambda: solve(A, b, lambda1=0).x,
            "qr": lambda: solve(A, b, lambda1=0, precision="qr").x,
            "lstsq": lambda: np.linalg.lstsq(A, b)[0],
        },
        tolerance=1e-10,
    )
    recurrence, direct = iterating["woodbury"], exact["lstsq"]
    variants = [
        ("`SQN.update` on every drawn block, then `x`", iterating["streamed"], recurrence),
        ("`history=True`: every iterate", iterating["watched"], recurrence),
        ('One exact pass, `precision="qr"`', exact["qr"], direct),
    ]
    return Result(
        [
            Comparison(
                f"Experiment 1, {size.iterations} iterations",
                "the paper's Woodbury recurrence in NumPy",
                iterating["solve"],
                recurrence,
                "s",
                target=8,
            ),
            Comparison(
                "Experiment 1, one exact pass",
                "`numpy.linalg.lstsq`",
                exact["gram"],
                direct,
                "s",
                target=3,
            ),
            choosing_the_penalty(3 * size.n),
        ],
        [
            f"A is {size.m:,} × {size.n:,}, in blocks of {size.block} rows, and times are medians "
            f"of {REPEATS} runs. `solve` computes only the last iterate, and reads a block once "
            "however often it is drawn. The recurrence can do neither. The first two rows below "
            "give up those savings, and are compared with the recurrence. The third keeps a "
            "triangular factor in place of the Gram matrix, and is compared with `lstsq`.",
            table(
                ("Work", "Ours", "Speed"),
                [(work, f"{figure(t)} s", f"{figure(peer / t)}×") for work, t, peer in variants],
            ),
        ],
    )
