"""`predict_one` and then `learn_one`, beside River's own estimators."""

from functools import partial

import numpy as np
from river import forest, linear_model

from benchmarks.harness import Comparison, Result, race
from online_sqn import ELMClassifier, SQNRegressor


def stream(rows, features, classifies):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, features))
    y = X @ random.standard_normal(features) / np.sqrt(features) + random.normal(0, 0.3, rows)
    names = [f"x{at}" for at in range(features)]
    dicts = [dict(zip(names, row, strict=True)) for row in X.tolist()]
    return list(zip(dicts, (y > 0 if classifies else y).tolist(), strict=True))


def test_then_train(make, rows):
    model = make()
    for x, y in rows:
        model.predict_one(x)
        model.learn_one(x, y)


def run() -> Result:
    comparisons = []
    for kind, peer, count, target in (
        (SQNRegressor, linear_model.BayesianLinearRegression, 50_000, 1),
        (ELMClassifier, forest.ARFClassifier, 50_000, 2),
        # The first rows are an ELM's dearest, and a forest's cheapest.
        (ELMClassifier, forest.ARFClassifier, 5_000, 2),
    ):
        for features in (10, 100):
            rows = stream(count, features, kind is ELMClassifier)
            seconds = race({k.__name__: partial(test_then_train, k, rows) for k in (kind, peer)}, 3)
            ours, theirs = (1e6 * s / count for s in seconds.values())
            work = f"`{kind.__name__}`, {features} features, {count:,} rows"
            comparisons.append(Comparison(work, f"`{peer.__name__}`", ours, theirs, "µs", target))
    return Result(comparisons)
