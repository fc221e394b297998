"""Test-then-train quality, row by row, beside River's best."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

from river import compose, forest, linear_model, optim, preprocessing, tree
from threadpoolctl import threadpool_limits

from benchmarks import streams
from benchmarks.harness import Result, figure, table
from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor

RATES = (0.003, 0.01, 0.03, 0.1)


class RepeatLast:
    """The naive baseline of a stream."""

    last = 0

    def predict_one(self, x):
        return self.last

    def learn_one(self, x, y):
        self.last = y


def scaled(model):
    return preprocessing.StandardScaler() | model


def with_intercept(model):
    """`SoftmaxRegression` has none of its own."""
    return scaled(compose.FuncTransformer(lambda x: {**x, "intercept": 1.0}) | model)


def peers(classifies):
    """The settings that each peer may choose its best from, for each data set."""
    if classifies:
        return {
            "`ARFClassifier`": [forest.ARFClassifier(seed=0)],
            "`HoeffdingTreeClassifier`": [
                tree.HoeffdingTreeClassifier(grace_period=rows) for rows in (50, 200)
            ],
            "`SoftmaxRegression`": [
                with_intercept(linear_model.SoftmaxRegression(optim.SGD(rate))) for rate in RATES
            ],
        }
    return {
        "`ARFRegressor`": [scaled(forest.ARFRegressor(seed=0))],
        "`BayesianLinearRegression`": [
            linear_model.BayesianLinearRegression(),
            preprocessing.TargetStandardScaler(scaled(linear_model.BayesianLinearRegression())),
        ],
        "`LinearRegression`": [
            scaled(linear_model.LinearRegression(optim.SGD(rate), intercept_lr=intercept))
            for rate in (0.0001, 0.0003, 0.001, *RATES)
            for intercept in (0.01, 0.1)
        ],
    }


def ours(classifies):
    kinds = (ELMClassifier, SQNClassifier) if classifies else (ELMRegressor, SQNRegressor)
    return {
        f"**`{kind.__name__}({'adapt=True' if adapt else ''})`**": [kind(adapt=adapt)]
        for kind in kinds
        for adapt in (False, True)
    }


def mean_error(model, stream, classifies):
    """Every row counts, the first too, for which a classifier has no answer."""
    total = 0.0
    for x, y in stream:
        predicted = model.predict_one(x)
        total += predicted != y if classifies else abs(predicted - y)
        model.learn_one(x, y)
    return total / len(stream)


def column(classifies, name):
    stream = (streams.CLASSIFICATION if classifies else streams.REGRESSION)[name]()
    numeric = streams.as_numbers(stream)
    with threadpool_limits(1):
        return {
            label: min(e for m in models if (e := mean_error(m, rows, classifies)) == e)
            for contenders, rows in (
                (ours(classifies), stream),
                (peers(classifies), numeric),
                ({"The last label": [RepeatLast()]}, stream),
            )
            for label, models in contenders.items()
        }


def run() -> Result:
    tables = []
    for classifies, names in ((True, streams.CLASSIFICATION), (False, streams.REGRESSION)):
        with ProcessPoolExecutor(2) as pool:
            columns = list(pool.map(partial(column, classifies), names))

        def cell(errors, label, classifies=classifies):
            return f"{100 * (1 - errors[label]):.1f}" if classifies else figure(errors[label])

        rows = [(label, *(cell(errors, label) for errors in columns)) for label in columns[0]]
        tables.append(table(("Accuracy, %" if classifies else "Mean absolute error", *names), rows))
    return Result(details=tables)
