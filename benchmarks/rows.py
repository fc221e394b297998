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


def sparse_stream(rows, keys):
    random = np.random.default_rng(0)
    slopes, picks = random.standard_normal(keys), random.integers(keys, size=(rows, 10))
    return [
        ({f"word{at}": 1.0 for at in some}, slopes[list(set(some))].sum())
        for some in picks.tolist()
    ]


def per_row(contenders, rows):
    seconds = race(
        {name: partial(test_then_train, make, rows) for name, make in contenders.items()}, 3
    )
    return {name: 1e6 * each / len(rows) for name, each in seconds.items()}


def run() -> Result:
    comparisons = []
    linear = {"`SQNRegressor`": SQNRegressor}
    elms = {
        "`ELMClassifier`": ELMClassifier,
        '`ELMClassifier(layer="sampled")`': partial(ELMClassifier, layer="sampled"),
    }
    races = [
        *(
            (
                linear,
                linear_model.BayesianLinearRegression,
                f"{n} features",
                stream(50_000, n, False),
                1,
            )
            for n in (10, 100)
        ),
        *(
            (elms, forest.ARFClassifier, f"{n} features", stream(count, n, True), 2)
            for n, count in ((10, 50_000), (10, 5_000))
        ),
        *(
            (
                linear,
                linear_model.LinearRegression,
                f"10 of {n:,} keys",
                sparse_stream(count, n),
                0.1,
            )
            for n, count in ((500, 3_000), (100_000, 50_000))
        ),
    ]
    for ours, peer, shape, rows, target in races:
        found = per_row(ours | {"peer": peer}, rows)
        for name in ours:
            work = f"{name}, {shape}, {len(rows):,} rows"
            comparisons.append(
                Comparison(work, f"`{peer.__name__}`", found[name], found["peer"], "µs", target)
            )
    return Result(comparisons)
