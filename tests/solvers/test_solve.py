import tracemalloc
from itertools import islice

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from online_sqn import sketches
from online_sqn.errors import DataError, DivergenceError, LimitError, OptionError
from online_sqn.solvers.paper.solve import solve
from tests.solvers import reference
from tests.solvers.reference import regression, ridge

pytestmark = pytest.mark.filterwarnings("error")

every_sketch = pytest.mark.parametrize(
    "sketch",
    [
        sketches.BlockKaczmarz(25),
        sketches.Kaczmarz(10),
        sketches.OnePass(25),
        sketches.GeneralizedKaczmarz(np.eye(120)[::-1], 25),
        sketches.Hadamard(10),
        sketches.SparseRademacher(10),
        sketches.SparseRandom(10, 0.01),
        sketches.SparseRandom.achlioptas(10),
    ],
    ids=lambda sketch: type(sketch).__name__,
)


@pytest.mark.slow
def test_on_the_papers_example_sqn_and_newton_tend_to_their_different_limits():
    mu, nu = 0.5, 4.0
    A, b = [[mu, 0], [0, 1], [1, -1]], [1, 1, nu]
    x_hat = np.array([2 * mu + nu + 1, mu - mu**2 * nu + mu**2 + 1]) / (2 * mu**2 + 1)
    x_tilde = np.array([1 + nu + 3 / mu, 3 - nu + 1 / mu]) / 4
    options = {"sketch": sketches.BlockKaczmarz(1), "seed": 0}
    assert np.linalg.norm(x_hat - x_tilde) > 1
    assert_allclose(solve(A, b, max_iter=50_000, **options).x, x_hat, atol=0.03)
    newton = solve(A, b, method="newton", step=2, max_iter=15_000, **options)
    assert_allclose(newton.x, x_tilde, atol=0.05)


@pytest.mark.parametrize("precision", ["gram", "qr"])
def test_the_default_is_one_exact_pass(precision):
    A, b = regression(m=5000, outputs=(3,))
    solution = solve(A, b, lambda1=0, precision=precision)
    assert_allclose(solution.x, np.linalg.lstsq(A, b)[0])
    assert (solution.reason, solution.row_accesses) == ("end_of_pass", 5000)


@pytest.mark.slow
@every_sketch
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("sqn", {"lambda1": 0.5}),
        ("sqn", {"lambda1": 0.5, "step": lambda k: 0.5 / k}),
        ("sqn", {"lambda1": 0.5, "lambda2": 1e-4}),
        ("sqn", {"cap": 0.3}),
        ("newton", {}),
        ("gradient", {"step": 1e-3}),
    ],
)
def test_the_history_is_that_of_algorithm_one(sketch, method, options):
    A, b = regression(outputs=(2,))
    x0 = np.ones((8, 2))
    samples = list(islice(sketch.samples(A, b, seed=3), 12))
    expected = reference.iterates(method, [sample[:2] for sample in samples], x0, **options)
    options = options | {"method": method, "sketch": sketch, "max_iter": 12, "seed": 3, "x0": x0}
    solution = solve(A, b, history=True, **options)
    for step, sample, x in zip(solution.history, samples, expected, strict=True):
        assert_allclose(step.x, x, atol=1e-8)
        assert step.f == pytest.approx(
            np.sum((sample.A @ x - sample.b) ** 2) / 2 / sketch.beta(120)
        )
    unwatched = solve(A, b, **options)
    assert_allclose(unwatched.x, x, atol=1e-8)
    assert unwatched.iterations == step.k == len(samples)
    assert unwatched.row_accesses == step.row_accesses == sum(s.row_accesses for s in samples)


@pytest.mark.slow
@every_sketch
def test_sqn_nears_the_least_squares_solution_with_every_sketch(sketch):
    A, b = regression()
    assert_allclose(solve(A, b, sketch=sketch, max_iter=400, seed=0).x, ridge(A, b, 0), atol=0.08)


@pytest.mark.slow
@every_sketch
def test_every_kind_of_array_gives_the_same_answer(sketch, tmp_path):
    A, b = regression(outputs=(2,))
    A = (3 * A).round()
    np.save(tmp_path / "A.npy", A.astype(np.int8))
    options = {"sketch": sketch, "max_iter": 10, "seed": 0}
    expected = solve(A, b, **options).x
    with h5py.File(tmp_path / "problem.h5", "w") as file:
        file["A"], file["b"] = A, b
        for kind in [
            (A.tolist(), b.tolist()),
            (np.asfortranarray(A, np.float32), b),
            (sparse.coo_matrix(A), b),
            (sparse.csc_array(A), sparse.csr_array(b)),
            (pd.DataFrame(A), pd.DataFrame(b)),
            (pl.DataFrame(A), pa.table({"y": b[:, 0], "z": b[:, 1]})),
            (A.astype(">f2"), b.astype(object)),
            (np.load(tmp_path / "A.npy", mmap_mode="r"), b),
            (file["A"], file["b"]),
        ]:
            assert_allclose(solve(*kind, **options).x, expected, atol=1e-10)


@every_sketch
@pytest.mark.parametrize("options", [{}, {"step": 0.9}, {"method": "newton"}])
def test_a_sparse_matrix_gives_the_history_of_the_dense_one(sketch, options):
    A, b = regression()
    options = options | {"sketch": sketch, "max_iter": 5, "seed": 0, "history": True}
    dense, compressed = (solve(form, b, **options).history for form in (A, sparse.csr_matrix(A)))
    for expected, step in zip(dense, compressed, strict=True):
        assert_allclose([*step.x, step.f], [*expected.x, expected.f], atol=1e-7)


def test_numpy_scalars_serve_as_options():
    A, b = regression(m=500)
    plain = solve(A, b, sketch=sketches.SparseRademacher(100), max_iter=3, seed=0)
    sketch, step = sketches.SparseRademacher(np.int8(100)), lambda k: np.where(k, 1 / k, 0)
    assert_allclose(solve(A, b, sketch=sketch, step=step, max_iter=np.uint8(3), seed=0).x, plain.x)


@pytest.mark.parametrize("sketch", [sketches.OnePass(), sketches.Hadamard(30)])
def test_an_array_on_disk_is_never_loaded_whole(sketch, tmp_path):
    with h5py.File(tmp_path / "problem.h5", "w") as file:
        A = file.create_dataset("A", (600_000, 30), "f8", fillvalue=1.0)
        b = file.create_dataset("b", (600_000,), "f8", fillvalue=6.0)
        tracemalloc.start()
        try:
            x = solve(A, b, sketch=sketch, max_iter=2, seed=0).x
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < A.nbytes / 3
    assert x.sum() == pytest.approx(6)


def criteria_met(history, tol):
    """Whether each of the paper's two tests holds, at each k with two moving averages."""
    f = np.array([step.f for step in history])
    for k in range(11, len(history) + 1):
        x, previous = history[k - 1].x, history[k - 2].x
        change, size = (np.abs(v).sum(axis=1).max() for v in (previous - x, x))
        before, now = f[k - 11 : k - 1].mean(), f[k - 10 : k].mean()
        yield k, change < np.sqrt(tol) * (1 + size), abs(before - now) < tol * (1 + before)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "tol"), [(1, 1e-3), (1e-5, 1e-6)], ids=["f last", "x last"])
def test_it_stops_where_both_of_the_papers_tests_first_hold(scale, tol):
    A, b = regression(m=500, outputs=(3,))
    options = {"sketch": sketches.Kaczmarz(10), "max_iter": 400, "seed": 0, "lambda1": 0}
    met = list(criteria_met(solve(scale * A, scale * b, history=True, **options).history, tol))
    either, both = (next(k for k, *held in met if rule(held)) for rule in (any, all))
    solution = solve(scale * A, scale * b, tol=tol, **options)
    assert (solution.iterations, solution.reason) == (both, "converged")
    assert either < both


@pytest.mark.parametrize("method", ["sqn", "newton", "gradient"])
def test_a_sample_with_no_rows_is_not_taken_for_convergence(method):
    A, b = regression()
    sketch = sketches.SparseRandom(2, 1e-9)
    solution = solve(A, b, method=method, sketch=sketch, max_iter=30, tol=1e-4, seed=0)
    assert (solution.reason, solution.row_accesses) == ("max_iter", 0)


def test_a_callback_stops_the_run_by_returning_true_and_nothing_else():
    A, b = regression()
    options = {"sketch": sketches.Kaczmarz(10), "max_iter": 9, "seed": 0}
    stopped = solve(A, b, callback=lambda step: step.k == 4, **options)
    assert (stopped.iterations, stopped.reason) == (4, "callback")
    assert solve(A, b, callback=lambda step: step.k, **options).iterations == 9


def test_no_iterations_give_x0():
    A, b = regression()
    assert_array_equal(solve(A, b, x0=np.arange(8), max_iter=0).x, np.arange(8))


@pytest.mark.parametrize("max_iter", [1, 8, 1000], ids=["overshooting", "finite", "overflowing"])
def test_divergence_is_an_error(max_iter):
    A, b = regression()
    with pytest.raises(DivergenceError, match="smaller step"):
        solve(9 * A, b, method="gradient", sketch=sketches.Kaczmarz(50), max_iter=max_iter, seed=0)


@every_sketch
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_value_is_named_by_its_place_in_the_problem(sketch, value):
    A, b = regression()
    A[77, 2] = value
    with pytest.raises(DataError, match=f"A holds {value} at row 77, column 2"):
        solve(A, b, sketch=sketch, seed=0)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"A": np.ones(120)}, DataError, "must be a matrix"),
        ({"A": np.ones((0, 8))}, DataError, "must be a matrix"),
        ({"A": np.full((120, 8), "a")}, DataError, "real numbers"),
        ({"b": np.ones(7)}, DataError, "120 rows"),
        ({"x0": np.ones(7)}, DataError, "x0 has shape"),
        ({"x0": np.ones((8, 2))}, DataError, "x0 has shape"),
        ({"method": "adam"}, OptionError, "method must"),
        ({"sketch": "kaczmarz"}, OptionError, "sketch must"),
        ({"max_iter": -1}, OptionError, "max_iter must"),
        ({"step": np.ones(3)}, OptionError, "step must"),
        ({"lambda2": np.ones(3)}, OptionError, "lambda2 must"),
        ({"lambda1": -1, "method": "newton"}, OptionError, "lambda1 must"),
        ({"callback": 3}, OptionError, "callback must"),
        ({"sketch": sketches.SparseRademacher(10**12)}, LimitError, "fewer rows"),
        ({"sketch": sketches.SparseRandom(10**12, 0.5)}, LimitError, "fewer rows"),
        (
            {"A": sparse.eye_array(10**6), "b": np.ones(10**6), "method": "newton"},
            LimitError,
            "fewer rows",
        ),
        ({"tol": -1}, OptionError, "tol must"),
        ({"seed": -1}, OptionError, "seed must"),
        ({"step": lambda k: -1}, OptionError, r"step\(1\) must"),
    ],
)
def test_a_bad_argument_is_named(options, error, cause):
    A, b = regression()
    with pytest.raises(error, match=cause):
        solve(**{"A": A, "b": b} | options)
