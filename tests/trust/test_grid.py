"""A change of unit that stays inside the learned range."""

import numpy as np
import pytest

from online_sqn.model.columns.grid import step_of
from tests.serving.running import serving
from tests.trust.test_moved_inputs import learned, moved, records, trips


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("origin", "step"), [(0, 1), (32, 0.18), (-7.3, 1.15078), (0.99, 0.01)])
def test_the_step_is_found_although_no_two_values_are_neighbours(origin, step, dtype):
    steps = np.cumsum(np.random.default_rng(0).choice([5, 6, 11], 200))
    values = (origin + step * steps).astype(dtype).astype(np.float64)
    assert step_of(values) == pytest.approx(step, rel=1e-5)


def test_continuous_values_have_no_step():
    random = np.random.default_rng(0)
    assert not any(step_of(random.normal(size=count)) for count in [0, 1, *range(2, 300)])


def test_the_spacing_of_float32_is_no_step():
    latitudes = np.random.default_rng(0).normal(40.75, 0.03, 1000).astype(np.float32)
    assert not step_of(latitudes.astype(np.float64))


def readings(rows, seed):
    """In tenths of a degree Celsius, converted to Fahrenheit."""
    celsius = np.random.default_rng(seed).uniform(-18, 38, rows).round(1)
    return trips(rows, seed).assign(temp=(32 + 1.8 * celsius).round(2))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return learned(tmp_path_factory.mktemp("readings"), readings(5000, 0))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        pytest.param(lambda temp: (temp - 32) / 1.8, {"range": 1}, id="Celsius"),
        pytest.param(lambda temp: ((temp - 32) / 1.8).round(), {"range": 1}, id="whole Celsius"),
        pytest.param(lambda temp: temp, {}, id="a warm day"),
        pytest.param(lambda temp: 0 * temp + 71.234, {}, id="filled with a mean"),
    ],
)
def test_values_inside_the_range_are_named_if_they_have_left_the_grid(store, change, expected):
    rows = readings(1000, 1).query("temp > 60")
    with serving(store) as client:
        client.post("/predict", json=records(rows.assign(temp=change(rows.temp))))
        assert moved(client) == expected
        assert ("in steps of 0.18" in client.get("/").text) == bool(expected)


def test_values_that_are_only_rounded_otherwise_are_not_named(store):
    rows = readings(400, 2)
    with serving(store) as client:
        client.post("/predict", json=records(rows.assign(temp=rows.temp.round())))
        assert moved(client) == {}
