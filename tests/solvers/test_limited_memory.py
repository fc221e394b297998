import tracemalloc
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from benchmarks import limited_memory as benchmark
from online_sqn import sketches, solve
from online_sqn.errors import DataError, LimitError, OptionError
from tests.solvers import reference
from tests.solvers.reference import regression, ridge

pytestmark = pytest.mark.filterwarnings("error")


def sparse_regression(m=300, n=60, outputs=(2,)):
    A, b = regression(m, n, outputs)
    return A * (np.random.default_rng(1).random(A.shape) < 0.08), b


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "sketch",
    [sketches.BlockKaczmarz(14), sketches.OnePass(14), sketches.SparseRademacher(6, p=2)],
    ids=lambda sketch: type(sketch).__name__,
)
@pytest.mark.parametrize(
    ("memory", "options"),
    [(1, {}), (3, {}), (3, {"lambda1": 0}), (2, {"lambda1": 0.5, "lambda2": 1e-3, "step": 0.7})],
)
def test_every_iterate_is_that_of_the_dense_formula(form, sketch, memory, options):
    A, b = sparse_regression()
    x0 = np.ones((60, 2))
    samples = [sample[:2] for sample in islice(sketch.samples(A, b, seed=0), 22)]
    expected = reference.limited_memory_iterates(samples, x0, memory, **options)
    options = options | {"sketch": sketch, "max_iter": 22, "seed": 0, "x0": x0, "history": True}
    for step, x in zip(solve(form(A), b, memory=memory, **options).history, expected, strict=True):
        assert np.linalg.norm(step.x - x) < 1e-6 * np.linalg.norm(x)


def test_a_memory_that_holds_every_block_is_sqn():
    A, b = regression()
    x = solve(A, b, sketch=sketches.OnePass(5), memory=24, lambda1=0.1).x
    assert_allclose(x, ridge(A, b, 0.1), atol=1e-7)


@pytest.mark.slow
def test_it_tends_to_the_least_squares_solution_and_not_to_newtons_limit():
    A, b = [[0.5, 0], [0, 1], [1, -1]], [1, 1, 4]
    solution = solve(A, b, sketch=sketches.BlockKaczmarz(1), memory=1, max_iter=4000, seed=0)
    assert_allclose(solution.x, [4, 0.5], atol=0.15)


@pytest.mark.slow
def test_the_units_of_the_columns_need_no_tuning():
    A, b = regression(m=2000, n=30)
    units = np.logspace(-3, 3, 30)
    x = solve(A * units, b, sketch=sketches.Kaczmarz(10), memory=2, max_iter=600, seed=0).x
    assert_allclose(x * units, ridge(A, b, 0), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("ids", [False, True])
def test_per_row_access_it_is_ahead_of_the_gradient_method_at_its_best_step(ids, monkeypatch):
    monkeypatch.setattr(benchmark, "STEPS", 2.0 ** np.arange(-7, 4))
    size = benchmark.Size(m=2000, n=1000, block=40)
    A, b = benchmark.problem(size, ids)
    best = np.linalg.lstsq(A.toarray(), b)[0]
    ours = benchmark.errors(A, benchmark.iterates(A, b, size, memory=2)[0], best)
    for schedule in (float, lambda c: lambda _: c):
        assert (ours <= benchmark.best_gradient(A, b, size, best, schedule)[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"memory": 3}, {"method": "gradient", "step": lambda _: 0.1}])
def test_a_wide_sparse_problem_is_never_made_dense(options):
    size = benchmark.Size(m=10_000, n=100_000)
    A, b = benchmark.problem(size, ids=False)
    tracemalloc.start()
    try:
        x = solve(A, b, **options).x
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6
    assert np.linalg.norm(A @ x - b) < 0.6 * np.linalg.norm(b)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("lambda1", [0, 1e-5])
def test_empty_blocks_and_columns_leave_x0_and_the_problem_alone(form, lambda1):
    A, b = sparse_regression(outputs=())
    A[:40], A[:, 7] = 0, 0
    given = form(A.copy())
    x = solve(given, b, sketch=sketches.OnePass(10), memory=2, lambda1=lambda1, x0=np.ones(60)).x
    assert x[7] == 1
    assert np.isfinite(x).all()
    assert abs(given - form(A)).max() == 0


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"memory": 0}, OptionError, "memory must"),
        ({"memory": 1.5}, OptionError, "memory must"),
        ({"method": "newton"}, OptionError, "Leave out memory"),
        ({"cap": 1}, OptionError, "Leave out memory"),
        ({"precision": "qr"}, OptionError, "Leave out memory"),
        ({"b": np.full(120, np.nan)}, DataError, "b holds nan at row 0"),
        ({"A": sparse.eye_array(120, 20_000), "memory": None}, LimitError, "memory=2"),
    ],
)
def test_a_bad_argument_is_named(options, error, cause):
    A, b = regression()
    with pytest.raises(error, match=cause):
        solve(**{"A": A, "b": b, "memory": 2} | options)


def test_a_dense_memory_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("online_sqn.limits.WIDTH", 20)
    with pytest.raises(LimitError, match="A memory of 6 dense blocks"):
        solve(*regression(), sketch=sketches.OnePass(10), memory=9)
