import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal

from online_sqn.errors import DivergenceError, OptionError
from online_sqn.solvers.paper.recurrence import make_recurrence
from tests.solvers import reference
from tests.solvers.reference import batches, regression

pytestmark = pytest.mark.filterwarnings("error")

SETTINGS = [
    ("gradient", {"step": 0.02}),
    ("newton", {}),
    ("newton", {"step": lambda k: k**-0.6}),
    ("sqn", {}),
    ("sqn", {"step": 0.7, "lambda1": 0.1}),
    ("sqn", {"lambda2": 1e-3, "lambda1": 1.0}),
    ("sqn", {"cap": 2.0}),
    ("sqn", {"cap": 0.05, "lambda2": 1e-3}),
]
every_setting = pytest.mark.parametrize(("method", "options"), SETTINGS)


def assert_same_state(one, other):
    assert one.keys() == other.keys()
    for name in one:
        assert_array_equal(one[name], other[name], err_msg=name)


@every_setting
@pytest.mark.parametrize("size", [2, 7, 40], ids=["woodbury", "wide", "tall"])
def test_every_iterate_follows_the_papers_definition(method, options, size):
    samples = batches(*regression(n=12, outputs=(2,)), size)
    state = make_recurrence(method, 12, **options)
    state.x = x0 = np.ones((12, 2))
    expected = reference.iterates(method, samples, x0, **options)
    for sample, x in zip(samples, expected, strict=True):
        state.update(*sample)
        assert_allclose(state.x, x, atol=1e-6)
    assert state.k == len(samples)


@pytest.mark.parametrize("size", [2, 40])
def test_qr_gives_the_same_iterates(size):
    samples = batches(*regression(n=12, outputs=(1,)), size)
    state = make_recurrence("sqn", 12, step=0.7, lambda1=0.1, precision="qr")
    expected = reference.iterates("sqn", samples, np.zeros((12, 1)), step=0.7, lambda1=0.1)
    for sample, x in zip(samples, expected, strict=True):
        state.update(*sample)
        assert_allclose(state.x, x, atol=1e-8)


@pytest.mark.parametrize("precision", ["gram", "qr"])
@pytest.mark.parametrize("duplicate", [False, True])
def test_with_no_penalty_every_iterate_fits_as_least_squares_does(precision, duplicate):
    A, b = regression(m=40, n=12, outputs=(1,))
    if duplicate:
        A[:, 0] = A[:, 1]
    state = make_recurrence("sqn", 12, lambda1=0, precision=precision)
    for k, sample in enumerate(batches(A, b, 2), start=1):
        state.update(*sample)
        seen = A[: 2 * k]
        assert_allclose(seen @ state.x, seen @ np.linalg.lstsq(seen, b[: 2 * k])[0], atol=1e-8)


def test_large_values_do_not_ruin_the_woodbury_update():
    A, b = regression(m=400, n=12, outputs=(1,))
    state = make_recurrence("sqn", 12)
    for sample in batches(1e6 * A, b, 1):
        state.update(*sample)
    assert_allclose(1e6 * state.x, np.linalg.lstsq(A, b)[0], atol=1e-6)


@pytest.mark.parametrize("shape", [(4, 9), (9, 4)])
def test_newton_takes_the_pseudoinverse_of_a_rank_deficient_batch(shape):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
    b = rng.standard_normal((shape[0], 1))
    state = make_recurrence("newton", shape[1])
    state.update(A, b)
    assert_allclose(state.x, np.linalg.pinv(A) @ b)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [*SETTINGS, ("sqn", {"lambda1": 0})])
@pytest.mark.parametrize("size", [1, 9])
def test_saving_after_every_step_changes_no_bit(method, options, size):
    A, b = regression(m=60, n=12, outputs=(3,))
    steady, resumed = (make_recurrence(method, 0, **options) for _ in range(2))
    for k, (A_k, b_k) in enumerate(batches(A, b, size)):
        n, outputs = (9, 2) if k < 3 else (12, 3)
        for state in (steady, resumed):
            state.grow(n, outputs)
            state.update(A_k[:, :n], b_k[:, :outputs])
        saved = safetensors.numpy.save(resumed.to_arrays())
        resumed = make_recurrence(method, 0, **options)
        resumed.restore(safetensors.numpy.load(saved))
    assert_same_state(resumed.to_arrays(), steady.to_arrays())


@pytest.mark.parametrize(("method", "options"), [s for s in SETTINGS if "cap" not in s[1]])
def test_growing_is_the_same_as_having_seen_zeros(method, options):
    A, b = regression(n=12, outputs=(3,))
    A[:20, 9:] = b[:20, 2:] = 0
    grown, whole = make_recurrence(method, 9, **options), make_recurrence(method, 12, **options)
    for k, (A_k, b_k) in enumerate(batches(A, b, 2)):
        if k == 10:
            grown.grow(12, 3)
        grown.update(A_k[:, : len(grown.x)], b_k[:, : 2 if k < 10 else 3])
        whole.update(A_k, b_k)
    assert_allclose(grown.x, whole.x, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "options"), [("gradient", {}), ("newton", {}), ("sqn", {}), ("sqn", {"cap": 9.0})]
)
def test_a_step_that_diverges_leaves_no_trace(method, options):
    A, b = regression()
    state = make_recurrence(method, 8, step=lambda k: 1e-3 if k == 1 else 1e308, **options)
    state.update(A[:60], b[:60])
    before = state.to_arrays()
    with pytest.raises(DivergenceError, match="smaller step"):
        state.update(A[60:], 100 * b[60:])
    assert_same_state(state.to_arrays(), before)


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("adam", {}, "method must"),
        ("sqn", {"step": 0}, "step must"),
        ("sqn", {"lambda2": -1}, "lambda2 must"),
        ("sqn", {"cap": 1, "lambda2": 2}, "above lambda2"),
        ("newton", {"cap": 1}, "does not have"),
    ],
)
def test_a_bad_option_is_named(method, options, cause):
    with pytest.raises(OptionError, match=cause):
        make_recurrence(method, 3, **options)
