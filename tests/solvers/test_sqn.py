import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from online_sqn.errors import DataError, LimitError, MergeError, OptionError, PrecisionWarning
from online_sqn.solvers.paper import factorise, sqn
from online_sqn.solvers.paper.recurrence import make_recurrence
from online_sqn.solvers.paper.sqn import SQN
from tests.solvers.reference import batches, regression, ridge, woodbury_iterates

pytestmark = pytest.mark.filterwarnings("error")
both_precisions = pytest.mark.parametrize("precision", ["gram", "qr"])


@pytest.fixture(autouse=True, scope="module", params=[0, sqn.WAITING_VALUES], ids=["now", "later"])
def _when_small_batches_are_summed(request):
    with mock.patch.object(sqn, "WAITING_VALUES", request.param):
        yield


def learned(A, b, size=7, **options):
    state = SQN(A.shape[1], **options)
    for batch in batches(A, b, size):
        state.update(*batch)
    return state


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("size", [1, 5, 30])
@pytest.mark.parametrize("ones", [False, True])
def test_every_iterate_is_that_of_the_papers_woodbury_recurrence(precision, size, ones):
    A, b = regression(m=150, n=12)
    if ones:
        A[:, 3] = 1
    x0 = np.random.default_rng(1).standard_normal(12)
    samples, state = batches(A, b, size), SQN(12, lambda1=1e-5, x0=x0, precision=precision)
    for sample, expected in zip(samples, woodbury_iterates(samples, x0, 1e-5), strict=True):
        state.update(*sample)
        assert np.linalg.norm(state.x - expected) < 1e-6 * np.linalg.norm(expected)
    assert state.k == len(samples)


@given(
    precision=st.sampled_from(["gram", "qr"]),
    cuts=st.lists(st.integers(0, 40), max_size=5),
    ones_until=st.lists(st.integers(0, 60), min_size=2, max_size=2),
    size=st.integers(1, 15),
    lambda1=st.sampled_from([0, 1e-5, 3.0]),
)
def test_any_split_merges_to_the_ridge_solution(precision, cuts, ones_until, size, lambda1):
    A, b = regression(m=40, n=5, outputs=(2,))
    A += 3
    # Columns that start as ones and then stop being so change how the sums are shifted.
    A[: ones_until[0], 1] = 1
    A[: min(ones_until[1], 30), 3] = 1
    x0 = np.arange(10.0).reshape(5, 2)
    options = {"lambda1": lambda1, "x0": x0, "precision": precision}
    parts = zip(np.split(A, sorted(cuts)), np.split(b, sorted(cuts)), strict=True)
    states = [learned(*part, size, **options) for part in parts]
    merged = SQN(5, **options)
    for state in states:
        merged.merge(state)
    assert_allclose(merged.x, ridge(A, b, lambda1, x0), atol=1e-9)
    assert merged.k == sum(state.k for state in states)


@both_precisions
def test_a_merged_state_stays_independent(precision):
    A, b = regression()
    A[:, 0] = 1
    first, second = SQN(8, precision=precision), learned(A[:60], b[:60], precision=precision)
    first.merge(second)
    first.update(A[60:], b[60:])
    assert_allclose(first.x, ridge(A, b, 1e-5))
    assert_allclose(second.x, ridge(A[:60], b[:60], 1e-5))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (SQN(4), "differ in n"),
        (SQN(3, lambda1=1), "lambda1"),
        (SQN(3, precision="qr"), "precision"),
        (SQN(3, x0=[1, 0, 0]), "x0"),
        (SQN(3, x0=np.zeros((3, 2))), "right-hand sides"),
        (make_recurrence("newton", 3), "order of the rows"),
    ],
)
def test_unlike_states_do_not_merge(other, cause):
    with pytest.raises(MergeError, match=cause):
        learned(*regression(n=3)).merge(other)


@pytest.mark.parametrize("outputs", [(), (1,), (3,)])
def test_x_has_the_shape_that_b_implies(outputs):
    A, b = regression(outputs=outputs)
    x = learned(A, b).x
    assert x.shape == (8, *outputs)
    assert_allclose(x, ridge(A, b, 1e-5))


def test_x_starts_at_x0_and_cannot_be_changed_from_outside():
    x0 = np.array([1.0, 2.0])
    state = SQN(2, x0=x0)
    x0[0] = state.x[1] = 9
    assert_array_equal(state.x, [1, 2])
    state.update(np.empty((0, 2)), np.empty(0))
    assert_allclose(state.x, [1, 2])


@both_precisions
@pytest.mark.parametrize("lambda1", [0, 1e-30])
@pytest.mark.parametrize("ones", [False, True])
def test_x0_stands_in_the_directions_that_no_row_has_reached(precision, lambda1, ones):
    A, x0 = regression(m=3)[0] + 5, np.arange(8.0)
    if ones:
        A[:, 2] = 1
    assert_allclose(
        learned(A, A @ x0, lambda1=lambda1, x0=x0, precision=precision).x, x0, atol=1e-9
    )


@pytest.mark.slow
@both_precisions
def test_reading_x_along_the_way_never_leaves_it_stale(precision):
    A, b = regression(m=400, n=60, outputs=(2,))
    A[:150, 0] = A[:, 1] = 1
    A[250:, 1] = 2
    state, seen = learned(A[:100], b[:100], precision=precision), 100
    for k, batch in enumerate(batches(A[100:], b[100:], 4)):
        if k % 7 == 3:
            state.merge(learned(*batch, precision=precision))
        else:
            state.update(*batch)
        seen += 4
        if k % 5 and seen > 160:
            assert_allclose(state.x, ridge(A[:seen], b[:seen], 1e-5), atol=1e-9)


def test_reading_x_after_every_row_seldom_factorises():
    A, b = regression(m=600, n=40)
    state = learned(A[:100], b[:100])
    with mock.patch.object(factorise, "cholesky", wraps=factorise.cholesky) as cholesky:
        for row in zip(A[100:], b[100:], strict=True):
            state.update(*row)
            x = state.x
    assert 1 <= cholesky.call_count < 10
    assert_allclose(x, ridge(A, b, 1e-5))


def test_a_row_that_ruins_the_conditioning_is_noticed_between_factorisations():
    state = learned(*regression())
    assert state.x.any()
    state.update(np.full(8, 3e6), 1)
    with pytest.warns(PrecisionWarning):
        assert state.x.any()


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("ones", [False, True])
def test_very_sparse_rows_give_what_dense_ones_do(precision, ones):
    A = sparse.random_array((3000, 250), density=0.006, random_state=0).toarray()
    if ones:
        A[:, 5], A[:, 6] = 1, 2000 + np.arange(3000) % 20
    b = np.random.default_rng(0).standard_normal((3000, 2))
    state = learned(A[:2000], b[:2000], 2000, precision=precision)
    assert state.x.any()
    state.update(sparse.csr_array(A[2000:]), b[2000:], times=2)
    twice = np.r_[:3000, 2000:3000]
    assert_allclose(state.x, ridge(A[twice], b[twice], 1e-5), atol=1e-7)


@pytest.mark.slow
def test_small_sparse_and_dense_batches_mix_and_keep_the_digits_of_a_timestamp():
    rng = np.random.default_rng(0)
    A = sparse.random_array((3000, 250), density=0.006, random_state=0).toarray()
    A[:, 5], A[:, 6], b = 1, rng.integers(100, size=3000), rng.standard_normal(3000)
    expected, state = ridge(A, b, 0), SQN(250, lambda1=0)
    A[:, 6] += 1.7e9
    for k, (A_k, b_k) in enumerate(batches(A, b, 20)):
        state.update(sparse.csr_array(A_k) if k % 9 else A_k, b_k)
    assert_allclose(np.delete(state.x, 5), np.delete(expected, 5), atol=1e-10)


@pytest.mark.slow
def test_a_very_sparse_batch_is_never_made_dense():
    A, state = (
        sparse.random_array((20_000, 400), density=0.002, random_state=0),
        SQN(400, lambda1=0),
    )
    tracemalloc.start()
    try:
        state.update(A, A @ np.ones(400))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6e6
    assert_allclose(state.x, 1)


def test_single_rows_sparse_rows_and_long_batches_are_all_learned():
    A, b = regression(m=5000)
    state = SQN(8)
    state.update(A[0], b[0])
    state.update(sparse.csr_matrix(A[1:9]), b[1:9].tolist())
    state.update(np.asfortranarray(A[9:]), b[9:])
    assert_allclose(state.x, ridge(A, b, 1e-5))


@pytest.mark.parametrize(
    ("A_k", "b_k", "cause"),
    [
        ([[1, 2], [3, np.nan]], [1, 2], "nan at row 1, column 1"),
        (sparse.csc_array([[1, 0], [0, np.nan]]), [1, 2], "nan at row 1, column 1"),
        (sparse.csr_array([[1j, 2]]), [1], "complex"),
        ([1, 2, 3], [1], r"shape \(3,\)"),
        ([[1, 2]], [np.inf], "b_k holds inf"),
        ([[1, 1e200]], [1], "at most 1e"),
        ([[1, 2, 3]], [1], "2 columns"),
        ([[1, 2]], [1, 2], "1 rows"),
        ([[1, 2]], [[1, 2]], "right-hand sides"),
        ([["a", "b"]], [1], "real numbers"),
        ([[1j, 2]], [1], "complex"),
        ([[1, 2], [3]], [1, 2], "real numbers"),
        (np.ma.masked_equal([[1, 2]], 2), [1], "masked"),
    ],
)
def test_a_bad_batch_is_named_and_leaves_no_trace(A_k, b_k, cause):
    A, b = regression(n=2)
    state = learned(A, b, 60)
    with pytest.raises(DataError, match=cause):
        state.update(A_k, b_k)
    assert state.k == 2
    assert_array_equal(state.x, learned(A, b, 60).x)


@pytest.mark.parametrize(
    "options",
    [{"n": 0}, {"n": 2.5}, {"n": True}, {"lambda1": -1}, {"lambda1": np.nan}, {"precision": "lu"}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=f"^{next(iter(options))} must"):
        SQN(**{"n": 2} | options)


def test_a_width_past_the_limit_is_refused():
    with pytest.raises(LimitError, match="columns"):
        SQN(10**6)
    with pytest.raises(LimitError, match="right-hand sides"):
        SQN(1).update([[1]], np.ones((1, 10**6)))
