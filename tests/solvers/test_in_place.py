"""Adding rows without centring them, against NumPy's covariance."""

import numpy as np
import pytest

from online_sqn import SQNRegressor
from online_sqn.solvers.moments import Moments


def started(rows):
    moments = Moments.empty(rows.shape[1], "gram")
    moments.add_rows(rows.copy(), np.ones(len(rows)))
    return moments


@pytest.mark.parametrize("order", "CF")
def test_it_gives_the_moments_of_the_rows(order):
    rows = np.random.default_rng(0).normal(3, 1, (5000, 6))
    moments = started(rows[:100])
    assert moments.add_in_place(np.array(rows[100:, :4], order=order), rows[100:, 4:])
    np.testing.assert_allclose(moments.mean, rows.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(moments.spread.gram() / 4999, np.cov(rows.T), atol=1e-12)
    assert moments.count == 5000


@pytest.mark.parametrize("cells", [np.nan, 1.7e9, 0.3])
def test_a_gap_a_timestamp_or_a_constant_is_left_to_the_careful_way(cells):
    rows = np.random.default_rng(0).normal(size=(5000, 3))
    moments = started(rows[:100])
    rows[100:, 1] = cells
    assert not moments.add_in_place(rows[100:, :2].copy(), rows[100:, 2:])
    assert moments.count == 100


def test_large_batches_give_the_least_squares_fit():
    random = np.random.default_rng(0)
    X = random.normal(2, 1, (12_000, 5))
    y = X @ random.normal(size=5) + random.normal(size=len(X))
    model = SQNRegressor(l2=0)
    for rows in np.split(np.arange(len(X)), 4):
        model.learn_many(X[rows], y[rows])
    design = np.column_stack([X, np.ones(len(X))])
    np.testing.assert_allclose(
        model.predict_many(X), design @ np.linalg.lstsq(design, y)[0], atol=1e-10
    )
