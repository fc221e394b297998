"""Quantiles that depend on the row, against the true distributions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from online_sqn import ELMRegressor, SQNRegressor, load
from online_sqn.errors import OptionError
from online_sqn.model.model import Model
from tests.support import tables
from tests.support.amounts import amounts, counts, fitted, signed, spec_of, true_means
from tests.support.cli import learn

LEVELS = [0.05, 0.5, 0.95]


def uneven(rows, seed=0):
    """The noise depends on a column that does not move the mean."""
    random = np.random.default_rng(seed)
    X = pd.DataFrame(random.uniform(size=(rows, 2)), columns=["a", "b"])
    return X, (2 * X.a + (0.1 + X.b) * random.normal(size=rows)).to_numpy()


def covered(model, X, y):
    lower, upper = np.asarray(model.predict_quantiles_many(X, [0.05, 0.95])).T
    return (lower <= y) & (y <= upper)


def by_quarter(is_covered, by):
    return [part.mean() for part in np.array_split(is_covered[np.argsort(by)], 4)]


@pytest.fixture(scope="module")
def skewed():
    return fitted(ELMRegressor(16), *amounts(4096))


@pytest.mark.parametrize("options", [{}, {"layer": "sampled"}], ids=str)
def test_uneven_noise_is_covered_evenly(options):
    model = fitted(ELMRegressor(16, **options), *uneven(4096))
    X, y = uneven(8000, seed=1)
    assert by_quarter(covered(model, X, y), X.b) == pytest.approx([0.9] * 4, abs=0.05)
    sigmas = [model.predict_dist_one({"a": 0.5, "b": b}).sigma for b in (0.2, 0.8)]
    assert sigmas == pytest.approx([0.3, 0.9], rel=0.2)


@pytest.mark.slow
def test_a_skewed_targets_quantiles_are_the_lognormals(skewed):
    X, y = amounts(8000, seed=1)
    expected = true_means(X)[:, None] * stats.lognorm.ppf(LEVELS, 0.6, scale=np.exp(-0.18))
    ratios = skewed.predict_quantiles_many(X, LEVELS).to_numpy() / expected
    assert np.median(ratios, axis=0) == pytest.approx([1, 1, 1], abs=0.1)
    assert by_quarter(covered(skewed, X, y), true_means(X)) == pytest.approx([0.9] * 4, abs=0.04)


def test_they_never_cross_whatever_the_row_or_the_order_of_the_levels(skewed):
    X, _ = amounts(200, seed=2)
    X = X.assign(a=X.a * np.logspace(0, 6, len(X)), b=X.b.where(X.index % 3 > 0))
    levels = np.r_[1e-12, np.linspace(0.001, 0.999, 97), 1 - 1e-12]
    shuffled = np.random.default_rng(0).permutation(levels)
    found = skewed.predict_quantiles_many(X, shuffled)[levels].to_numpy()
    assert np.isfinite(found).all()
    assert (np.diff(found, axis=1) >= 0).all()
    assert found.min() >= 0


def test_rows_frames_arrays_and_saved_files_agree(skewed, tmp_path):
    X, _ = amounts(5, seed=3)
    expected = skewed.predict_quantiles_many(X, LEVELS)
    assert list(expected.columns) == LEVELS
    singly = [skewed.predict_quantiles_one(x, LEVELS) for x in X.to_dict("records")]
    pd.testing.assert_frame_equal(pd.DataFrame(singly), expected)
    from_polars = skewed.predict_quantiles_many(pl.DataFrame(X.to_dict("list")), LEVELS)
    np.testing.assert_allclose(from_polars.to_numpy(), expected)
    assert skewed.predict_quantiles_many(X[:0], LEVELS).shape == (0, 3)
    skewed.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        load(tmp_path / "model").predict_quantiles_many(X, LEVELS), expected
    )
    flags = [f"--quantile={level}" for level in LEVELS]
    by_command = tables.predictions(tmp_path / "model", tables.saved(X, tmp_path / "x.csv"), *flags)
    np.testing.assert_allclose(by_command.iloc[:, -3:], expected)


@pytest.mark.parametrize("levels", [0.5, [0], [0.5, 0.5], ["0.5"], [float("nan")]], ids=str)
def test_bad_levels_are_refused(levels, skewed):
    with pytest.raises(OptionError, match="level"):
        skewed.predict_quantiles_one({"a": 0.0}, levels)


@pytest.mark.slow
def test_a_count_that_is_often_zero_has_zero_quantiles_and_a_true_interval(tmp_path):
    X, y = counts(4096, level=0.3)
    source = tables.saved(X.assign(y=y), tmp_path / "counts.csv")
    learn(source, tmp_path / "store", "--target", "y", "--task", "regression", "--hidden", 8)
    X, y = counts(8000, seed=1, level=0.3)
    new = tables.saved(X, tmp_path / "new.csv")
    found = tables.predictions(tmp_path / "store", new, "--interval", 0.9, "--quantile", 0.5)
    mostly_zero = 0.3 * true_means(X) < 0.4
    assert (found["quantile.0.5"][mostly_zero] == 0).mean() > 0.98
    assert ((found.lower <= y) & (y <= found.upper)).mean() == pytest.approx(0.9, abs=0.03)


def test_a_linear_models_are_the_textbooks():
    X, y = signed(300)
    model = fitted(SQNRegressor(l2=0), X[["a"]], y)
    design = np.column_stack([np.ones(300), X.a])
    solution, (squares,), *_ = np.linalg.lstsq(design, y)
    row = np.array([1, 2.0])
    variance = squares / 298 * (1 + row @ np.linalg.solve(design.T @ design, row))
    expected = stats.norm.ppf(LEVELS, row @ solution, np.sqrt(variance))
    found = model.predict_quantiles_one({"a": 2.0}, LEVELS)
    np.testing.assert_allclose(list(found.values()), expected, rtol=1e-4)


@pytest.mark.parametrize("rows", [0, 1, 30, 100])
def test_a_model_of_very_few_rows_has_them_too(rows):
    X, y = amounts(100)
    model = ELMRegressor(4)
    model.learn_many(X[:rows], y[:rows])
    lower, upper = model.predict_quantiles_one(
        {"a": 0.0, "b": 0.0, "shop": "q"}, [0.1, 0.9]
    ).values()
    assert 0 <= lower < upper < 100


@pytest.mark.slow
@pytest.mark.parametrize("later_noise", [0.1, 0.9])
def test_they_follow_a_change_in_the_noise_alone(later_noise):
    model = fitted(ELMRegressor(16), *signed(12_000))
    model.learn_many(*signed(3000, seed=1, noise=later_noise))
    X, y = signed(4000, seed=2, noise=later_noise)
    assert covered(model, X, y).mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["y", "b"])
def test_a_sorted_table_is_not_judged_by_its_end(by):
    X, y = uneven(32_768)
    order = np.argsort(y if by == "y" else X[by])
    model = fitted(ELMRegressor(16), X.iloc[order], y[order])
    X, y = uneven(8000, seed=1)
    assert by_quarter(covered(model, X, y), X.b) == pytest.approx([0.9] * 4, abs=0.05)


@pytest.mark.usefixtures("small_sample")
def test_a_renewed_model_that_a_merge_makes_final_is_not_held_to_its_last_rows():
    model = fitted(ELMRegressor(8), *signed(2100))
    final = model.clone()
    final._adopt(Model.empty(spec_of(model).with_final_layer()))
    model.merge(fitted(final, *signed(30_000, seed=1, noise=1.0)))
    assert covered(model, *signed(2000, seed=2, noise=1.0)).mean() > 0.85


def test_a_target_that_no_column_explains_gets_its_own_quantiles():
    X, _ = signed(2400)
    y = np.random.default_rng(1).exponential(size=len(X))
    found = fitted(ELMRegressor(8, layer="sampled"), X, y).predict_quantiles_many(X, LEVELS)
    assert found.median().tolist() == pytest.approx(stats.expon.ppf(LEVELS), rel=0.1, abs=0.03)


@pytest.mark.slow
def test_a_table_of_few_distinct_rows_is_covered():
    random = np.random.default_rng(0)
    shops = random.integers(3, size=12_000)
    X = pd.DataFrame({"shop": np.array(list("pqr"))[shops]})
    y = random.poisson(np.array([30, 100, 400])[shops]).astype(float)
    model = fitted(ELMRegressor(8), X[:8192], y[:8192])
    is_covered = covered(model, X[8192:], y[8192:])
    for shop in range(3):
        assert is_covered[shops[8192:] == shop].mean() == pytest.approx(0.9, abs=0.05)
