"""Quality as served, and the label delay."""

import json
import random

import numpy as np
import pytest
from sklearn import metrics

from online_sqn.monitoring.measures import NUMBER_MEASURES
from tests.join.events import write_lines
from tests.join.scripted import EPOCH, Learner, Logs
from tests.support.cli import inspect, learn


def served(prediction, **more):
    return json.dumps({"version": 3, "prediction": prediction, **more})


def test_a_regression_is_scored_as_served_and_its_delays_are_counted():
    generator = np.random.default_rng(0)
    y = generator.normal(5, 2, size=400)
    predicted, delays = y + generator.normal(size=400), generator.choice([-3, 5, 30, 200], 400)
    rows = [(n, {"id": n, "x": n, "_served": served(predicted[n])}) for n in range(400)]
    labels = [(n + delays[n], {"id": n, "y": y[n]}) for n in range(400) if n % 4]
    labels.sort(key=lambda label: label[0])
    unscored = [None, "{", "[]", served(None), served("high"), served(1e300)]
    rows += [(400, {"id": f"u{n}", "x": 0, "_served": text}) for n, text in enumerate(unscored)]
    logs = Logs({"a/0": rows, "b/0": labels}, random.Random(0))
    learner = Learner(logs, wait=300, default=0.0, end=2**61)
    assert len(learner.to_end().rows) == 406

    stats, is_labelled = learner.stats, np.arange(400) % 4 > 0
    truth = np.where(is_labelled, y, 0)
    found = NUMBER_MEASURES.of(stats.served)
    assert stats.served.rows == 400
    assert found["mae"] == pytest.approx(metrics.mean_absolute_error(truth, predicted))
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(truth, predicted))
    assert NUMBER_MEASURES.of(stats.served, baseline=True)["rmse"] == pytest.approx(
        truth.std(), rel=0.1
    )
    assert (stats.served_version, stats.last_label) == (3, EPOCH + labels[-1][0])
    counts = [np.sum(delays[is_labelled] == delay) for delay in (-3, 5, 30, 200)]
    assert stats.delay_counts == (counts[0], 0, *counts[1:], 0, 0, 0, 0, 0, 0)
    assert stats.mean_delay == pytest.approx(delays[is_labelled].clip(0).mean())
    assert stats.share_never_labelled == 106 / 406


@pytest.mark.slow
@pytest.mark.parametrize("classes", [(0, 1), (False, True), ("no", "yes")])
def test_a_classifier_is_scored_as_served_and_the_answer_is_no_feature(tmp_path, classes):
    generator = np.random.default_rng(0)
    p = generator.uniform(0.05, 0.7, size=500)
    y, names = (generator.random(500) < p).tolist(), [json.dumps(c).strip('"') for c in classes]
    answers = [
        served(classes[share > 0.5], probabilities={names[0]: 1 - share, names[1]: share})
        for share in p.tolist()
    ]
    rows = [{"id": n, "x": p[n], "_served": answer} for n, answer in enumerate(answers)]
    labels = [{"id": n, "y": classes[y[n]]} for n in range(500)]
    path, store = write_lines(tmp_path / "log.jsonl", rows + labels), tmp_path / "store"
    outcome = learn(path, store, "--join-on=id", "--target=y", "--hidden=0")
    found = outcome.json["join"]["served"]
    assert found["accuracy"] == pytest.approx(metrics.accuracy_score(y, p > 0.5))
    assert found["log_loss"] == pytest.approx(metrics.log_loss(y, p))
    assert found["roc_auc"] == pytest.approx(metrics.roc_auc_score(y, p), abs=0.002)
    assert "_served" not in outcome.err + json.dumps(inspect(store))
