import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from online_sqn import SQNRegressor
from online_sqn.errors import PrecisionWarning
from online_sqn.solvers.paper.sqn import SQN
from tests.solvers.reference import batches, regression
from tests.support import nist

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _sum_each_batch_as_it_comes(monkeypatch):
    """These sets are so small that they would wait and be summed in one go, which rounds less."""
    monkeypatch.setattr("online_sqn.solvers.paper.sqn.WAITING_VALUES", 0)


def fit(A, b, precision, lambda1=0):
    state = SQN(A.shape[1], lambda1, precision=precision)
    for batch in batches(A, b, 5):
        state.update(*batch)
    return state.x


def through_sqn(X, y, has_intercept, precision):
    return fit(np.column_stack([np.ones(len(X)), X]) if has_intercept else X, y, precision)


def through_the_regressor(X, y, has_intercept, precision):
    if not has_intercept:
        # The regressor always fits one. Adding each row's negative makes it 0 and keeps the slope.
        X, y = np.vstack([X, -X]), np.concatenate([y, -y])
    model, frame = SQNRegressor(l2=0, precision=precision), pd.DataFrame(X).add_prefix("x")
    for batch in batches(frame, pd.Series(y), 5):
        model.learn_many(*batch)
    return [model.intercept] * has_intercept + [model.coefficients[name] for name in frame]


both_interfaces = pytest.mark.parametrize("interface", [through_sqn, through_the_regressor])


def digits(interface, name, precision):
    X, y, certified, has_intercept = nist.load(name)
    found = nist.digits(interface(X, y, has_intercept, precision), certified)
    print(f"\n{name}, {precision}, {interface.__name__}: {found:.1f} digits")
    return found


@both_interfaces
@pytest.mark.parametrize("name", nist.NAMES)
def test_qr_keeps_seven_digits_on_every_nist_set(interface, name):
    assert digits(interface, name, "qr") >= (11 if name == "Longley" else 7)


@both_interfaces
@pytest.mark.parametrize("name", [name for name in nist.NAMES if name != "Filip"])
def test_the_default_keeps_ten_digits_on_longley_and_five_wherever_it_is_silent(interface, name):
    assert digits(interface, name, "gram") >= (10 if name == "Longley" else 5)


@both_interfaces
def test_the_default_says_to_switch_on_filip(interface):
    with pytest.warns(PrecisionWarning, match='precision="qr"'):
        digits(interface, "Filip", "gram")


@pytest.mark.parametrize("lambda1", [0, 1e-9])
def test_nearly_dependent_columns_warn_and_qr_resolves_them(lambda1):
    A, _ = regression(n=3)
    A[:, 2] = A[:, 1] + 1e-6 * A[:, 2]
    with pytest.warns(PrecisionWarning):
        fit(A, A @ [1, 2, 3], "gram", lambda1)
    assert_allclose(fit(A, A @ [1, 2, 3], "qr"), [1, 2, 3], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["gram", "qr"])
@pytest.mark.parametrize("lambda1", [0, 1e-8])
@pytest.mark.parametrize("ones", [0, 1])
def test_dependent_columns_are_ordinary_input(precision, lambda1, ones):
    X, b = regression(m=600, n=3)
    one_hot = np.eye(3)[np.arange(600) % 3]
    constants = np.tile([ones, ones, 0.1, 0], (600, 1))
    A = np.column_stack([constants, 1e4 * X, 1e4 * X[:, 0], X.sum(axis=1), one_hot])
    x = fit(A, b, precision, lambda1)
    assert_allclose(A @ x, A @ np.linalg.lstsq(A, b)[0], atol=1e-7)
    assert np.abs(x).max() < 10


@pytest.mark.parametrize("precision", ["gram", "qr"])
def test_fewer_rows_than_columns_are_fitted_exactly(precision):
    A, b = regression(m=6, n=20)
    assert_allclose(A @ fit(A, b, precision), b)
    assert not fit(0 * A, b, precision).any()


@pytest.mark.parametrize("precision", ["gram", "qr"])
def test_timestamps_and_units_cost_no_digits(precision):
    X, b = regression(n=3)
    seconds = np.arange(120.0)
    expected = np.linalg.lstsq(np.column_stack([X, seconds, np.ones(120)]), b)[0]
    units = np.array([1e-30, 1, 1e30])
    x = fit(np.column_stack([X * units, 1.7e9 + seconds, np.ones(120)]), b, precision)
    assert_allclose(x[:4] * [*units, 1], expected[:4], rtol=1e-10)


def test_tiny_weights_give_the_same_fit_or_a_warning():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 2))
    y = X[:, 0] + random.normal(size=200)

    def predictions(weights):
        model = SQNRegressor()
        model.learn_many(X, y, weights)
        return model.predict_many(X)

    # The automatic penalty is rounded to a grid, so it does not scale exactly.
    assert_allclose(predictions(1e-150), predictions(1.0), atol=0.02)
    some_tiny = np.tile([1.0, 1e-200], 100)
    assert_allclose(predictions(some_tiny), predictions(some_tiny.round()), atol=0.05)
    with pytest.warns(PrecisionWarning, match="their squares underflow"):
        predictions(1e-200)
