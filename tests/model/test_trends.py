"""A date's trend is carried only so far past the dates that it was fitted on."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import online_sqn
from online_sqn import SQNRegressor
from tests.support import tables

START = pd.Timestamp("2021-03-06")


def dated(days):
    return pd.DataFrame({"at": START + pd.to_timedelta(np.asarray(days, float), "D").round("s")})


def fitted(days, **options):
    """A model of a target that grows by 1 a day."""
    model = SQNRegressor(**options)
    model.learn_many(dated(days), np.asarray(days, float))
    return model


def predicted(model, days):
    return np.asarray(model.predict_many(dated(days)))


def test_a_trend_of_years_carries_through_the_next_and_then_stays_level():
    model = fitted(np.arange(731), l2=0)
    wanted = [-365, 800, 1095, 1095]
    np.testing.assert_allclose(predicted(model, [-5000, 800, 1095, 5000]), wanted, atol=1)


def test_a_trend_of_days_fades_to_its_mean():
    model = fitted(np.arange(0, 6, 0.02), l2=0)
    np.testing.assert_allclose(predicted(model, [6, 70]), [6, 3], atol=0.05)


def test_every_learned_date_keeps_its_fit_however_far_it_is_from_the_others():
    days = np.append(-400, np.arange(0, 20, 0.02))
    np.testing.assert_allclose(predicted(fitted(days, l2=0), days), days, atol=1e-5)


def test_merged_models_have_the_span_of_both():
    model = fitted(np.arange(100), l2=0)
    model.merge(fitted(np.arange(100, 200), l2=0))
    np.testing.assert_allclose(predicted(model, [290, 900]), [290, 299], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"l2": 1}, {"l2": 1, "half_life": 20}, {"adapt": True}])
@pytest.mark.parametrize("step", [0.05, 1])
def test_rows_batches_and_saved_models_agree(options, step, tmp_path):
    model = SQNRegressor(**options)
    for at, row in enumerate(dated(step * np.arange(80)).to_dict("records")):
        model.predict_one(row)
        model.learn_one(row, at + np.sin(at))
    later = dated(step * np.array([80, 100, 4000]))
    by_row = [model.predict_one(row) for row in later.to_dict("records")]
    assert max(by_row) < 200
    np.testing.assert_allclose(model.predict_many(later), by_row, rtol=1e-6)
    model.save(tmp_path / "model")
    served = tables.predictions(tmp_path / "model", tables.saved(later, tmp_path / "later.csv"))
    np.testing.assert_allclose(served.prediction, by_row, rtol=1e-6)
    np.testing.assert_allclose(online_sqn.load(tmp_path / "model").predict_many(later), by_row)


def test_a_model_of_an_older_format_has_no_limit_even_when_merged():
    old = fitted(np.arange(100), l2=0)
    inner = old._path.settled()
    inner.spec = replace(inner.spec, schema=replace(inner.spec.schema, limits_trends=False))
    new = fitted(np.arange(100, 200), l2=0)
    new.merge(old)
    for model in (old, new):
        assert predicted(model, [900]) == pytest.approx(900)


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_released_models_are_read_without_the_limit(folder):
    files = sorted((Path(__file__).parents[1] / "store" / folder).glob("*.safetensors"))
    assert files
    for file in files:
        assert not online_sqn.load(file)._path.settled().spec.schema.limits_trends
