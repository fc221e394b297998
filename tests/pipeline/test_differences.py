"""The intervals for a difference agree with textbook ones, and cover the truth."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal, stats
from sklearn.metrics import roc_auc_score

from online_sqn.pipeline.evaluating import auc_difference
from online_sqn.pipeline.evaluating.auc_difference import AucDifference
from online_sqn.pipeline.evaluating.differences import PairedErrors
from online_sqn.pipeline.evaluating.scored import Scored
from online_sqn.pipeline.scoring.row_errors import Errors, regression_errors

TRIALS = 400


def differences(first, second, weights, *, classifies=False, batches=1):
    paired = PairedErrors(classifies)
    for rows in np.array_split(np.arange(len(weights)), batches):
        own, other = (Errors(each.error[rows], each.loss[rows]) for each in (first, second))
        paired.add(own, other, weights[rows])
    return paired.differences()


def auc_interval(truth, first, second, weights):
    scored = [
        Scored(SimpleNamespace(probabilities=scores[:, None]), np.where(truth, 0, 1), weights)
        for scores in (first, second)
    ]
    ranked = AucDifference([0, 0])
    ranked.add(scored)
    own, other = (roc_auc_score(truth, each, sample_weight=weights) for each in (first, second))
    return ranked.around(own - other)


def noise(random, rows, correlation=0.0):
    """Standard normal, with this correlation between one row and the next."""
    shocks = random.standard_normal(rows + 200) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)[200:]


def weights_of(random, rows, spread):
    return random.lognormal(0, spread, rows)


def regression_trial(random, rows, correlation, spread):
    first = regression_errors(noise(random, rows, correlation), 0)
    second = regression_errors(1.1 * noise(random, rows, correlation), 0)
    found = differences(first, second, weights_of(random, rows, spread))
    return {"rmse": (found["rmse"], -0.1), "mae": (found["mae"], -0.1 * np.sqrt(2 / np.pi))}


def classification_trial(random, rows, correlation, spread):
    """A row's margin is normal, with the mean 1 under one model and 0.8 under the other."""
    shared = noise(random, rows, correlation)
    margins = [mean + 0.8 * shared + 0.6 * noise(random, rows, correlation) for mean in (1, 0.8)]
    errors = [Errors(margin < 0, np.logaddexp(0, -margin)) for margin in margins]
    weights = weights_of(random, rows, spread)
    found = differences(*errors, weights, classifies=True)
    points, masses = np.polynomial.hermite_e.hermegauss(40)
    gaps = np.logaddexp(0, -1 - points) - np.logaddexp(0, -0.8 - points)
    truth = noise(random, rows, correlation) > 0.5
    scores = [np.where(truth, margin, -margin) for margin in margins]
    cdf = stats.norm.cdf
    return {
        "log_loss": (found["log_loss"], np.average(gaps, weights=masses)),
        "accuracy": (found["accuracy"], cdf(1) - cdf(0.8)),
        "roc_auc": (auc_interval(truth, *scores, weights), cdf(2**0.5) - cdf(0.8 * 2**0.5)),
    }


def coverage(trial, *arguments, trials=TRIALS):
    """By measure, the share of the intervals given that hold the true difference."""
    random = np.random.default_rng(0)
    hits = {}
    for _ in range(trials):
        for name, (found, true) in trial(random, *arguments).items():
            if found.lower is not None:
                hits.setdefault(name, []).append(found.lower <= true <= found.upper)
    return {name: float(np.mean(each)) for name, each in hits.items()}


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "spread"), [(0, 0), (0, 1), (0.9, 0)])
@pytest.mark.parametrize(("trial", "measures"), [(regression_trial, 2), (classification_trial, 3)])
def test_intervals_cover_the_true_difference(trial, measures, correlation, spread):
    shares = coverage(trial, 3000, correlation, spread)
    assert list(shares.values()) == pytest.approx([0.95] * measures, abs=0.035)


def test_an_interval_over_rows_would_fail_on_those_correlated_rows():
    random = np.random.default_rng(0)
    pairs = [np.abs([noise(random, 3000, 0.9), noise(random, 3000, 0.9)]) for _ in range(100)]
    assert np.mean([stats.ttest_rel(*pair).pvalue > 0.05 for pair in pairs]) < 0.7


@pytest.mark.parametrize("batches", [1, 7, 300])
def test_equal_blocks_give_scipys_interval_over_their_means(batches):
    random = np.random.default_rng(0)
    first, second = (regression_errors(noise(random, 32 * 64), 0) for _ in range(2))
    found = differences(first, second, np.full(32 * 64, 1e-3), batches=batches)["mae"]
    means = [each.error.reshape(32, 64).mean(axis=1) for each in (first, second)]
    assert found[1:] == pytest.approx(stats.ttest_rel(*means).confidence_interval())


def test_too_little_evidence_gives_no_interval():
    random = np.random.default_rng(0)

    def lower(first, second, weights):
        errors = (regression_errors(each, 0) for each in (first, second))
        return differences(*errors, weights)["mae"].lower

    gaps = noise(random, 1000)
    ones = np.ones(1000)
    assert lower(gaps[:30], 2 * gaps[:30], ones[:30]) is not None
    assert lower(gaps[:29], 2 * gaps[:29], ones[:29]) is None
    assert lower(gaps, gaps + (np.arange(1000) % 120 == 0), ones) is None
    assert lower(gaps, gaps * (1 + 1e-13), ones) is None
    assert lower(gaps, 2 * gaps, np.r_[1e100, ones[1:]]) is None


def test_the_interval_for_roc_auc_is_delongs_over_blocks(monkeypatch):
    random = np.random.default_rng(0)
    truth = np.arange(320) % 4 == 0
    scores = [(truth * shift + noise(random, 320)).round(1) for shift in (1, 0.5)]
    pairs = [np.sign(each[truth][:, None] - each[~truth]) / 2 for each in scores]
    gaps = pairs[0] - pairs[1]
    placements = np.empty(320)
    placements[truth] = gaps.mean(axis=1) * 4
    placements[~truth] = gaps.mean(axis=0) * 4 / 3
    means = placements.reshape(40, 8).mean(axis=1) - gaps.mean()
    found = auc_interval(truth, *scores, np.ones(320))
    assert found[1:] == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval())

    assert auc_interval(truth[:100], *(each[:100] for each in scores), np.ones(100)).lower is None
    monkeypatch.setattr(auc_difference, "MOST_ROWS", 319)
    assert auc_interval(truth, *scores, np.ones(320)).lower is None
