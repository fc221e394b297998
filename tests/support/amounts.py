"""Tables whose targets are counts or amounts, with the true means to judge by."""

import numpy as np
import pandas as pd

LEVELS = {"p": -1.0, "q": 0.0, "r": 1.0}


def _inputs(rows, seed):
    random = np.random.default_rng(seed)
    X = pd.DataFrame(random.normal(size=(rows, 2)), columns=["a", "b"])
    X["shop"] = random.choice(list(LEVELS), rows)
    return X, random


def true_means(X):
    return np.exp(0.8 * X.a - 0.4 * X.b + X.shop.map(LEVELS)).to_numpy()


def counts(rows, seed=0, level=1.0):
    X, random = _inputs(rows, seed)
    return X, random.poisson(level * true_means(X)).astype(float)


def amounts(rows, seed=0, sigma=0.6):
    """Lognormal about `true_means`."""
    X, random = _inputs(rows, seed)
    return X, true_means(X) * random.lognormal(-(sigma**2) / 2, sigma, rows)


def signed(rows, seed=0, noise=0.3):
    X, random = _inputs(rows, seed)
    return X, (X.a + np.sin(2 * X.b)).to_numpy() + noise * random.normal(size=rows)


def fitted(model, X, y, size=None):
    for start in range(0, len(X), size or len(X)):
        rows = slice(start, start + (size or len(X)))
        model.learn_many(X[rows], y[rows])
    return model


def row_by_row(model, X, y):
    """Each row's prediction, from before it was learned."""
    predictions = []
    for x, target in zip(X.to_dict("records"), y.tolist(), strict=True):
        predictions.append(model.predict_one(x))
        model.learn_one(x, target)
    return np.array(predictions)


def rmse(model, X, y):
    return float(np.sqrt(np.mean(np.square(np.asarray(model.predict_many(X)) - y))))


def spec_of(model):
    return model._path.current().spec
