import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from online_sqn.errors import DataError, LimitError, MergeError, OptionError
from online_sqn.solvers.recurrence import make_recurrence
from online_sqn.solvers.sqn import SQN
from tests.solvers.reference import batches, regression, ridge, woodbury_iterates

pytestmark = pytest.mark.filterwarnings("error")
both_precisions = pytest.mark.parametrize("precision", ["gram", "qr"])


def learned(A, b, size=7, **options):
    state = SQN(A.shape[1], **options)
    for batch in batches(A, b, size):
        state.update(*batch)
    return state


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
    "options", [{"n": 0}, {"n": 2.5}, {"lambda1": -1}, {"lambda1": np.nan}, {"precision": "lu"}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=f"^{next(iter(options))} must"):
        SQN(**{"n": 2} | options)


def test_a_width_past_the_limit_is_refused():
    with pytest.raises(LimitError, match="limit"):
        SQN(10**6)
