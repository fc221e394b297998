"""The linear estimators."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import timedelta
from typing import Literal

import numpy as np
from river.utils.pretty import print_table

from online_sqn.estimators.base import Estimator, Row
from online_sqn.estimators.kinds import Kinds
from online_sqn.estimators.tasks import Classifier, Regressor
from online_sqn.features.inputs.item import Input
from online_sqn.model.sparse_block import key_of
from online_sqn.model.trends import with_trends_limited
from online_sqn.solvers.information import Precision


class Linear(Estimator):
    def __init__(
        self,
        *,
        l2: float | Literal["auto"] = "auto",
        half_life: float | None = None,
        adapt: bool = False,
        precision: Precision = "gram",
        history_by: Sequence[str] | str | None = None,
        time: str | None = None,
        horizon: str | float | timedelta | None = None,
        label_time: str | None = None,
        kinds: Kinds | None = None,
    ) -> None:
        self.l2 = l2
        self.half_life = half_life
        self.adapt = adapt
        self.precision = precision
        self.history_by = history_by
        self.time = time
        self.horizon = horizon
        self.label_time = label_time
        self.kinds = kinds
        self._start()

    def _coefficients_by_output(self) -> list[tuple[dict[str, float], float]]:
        """With the intercept. A classifier has an output for each class."""
        with self._lock:
            exact = self._path.current().exact_predictor()
        return list(map(exact.coefficients, range(exact.weights.shape[1])))


class SQNRegressor(Linear, Regressor):
    """Linear regression that equals the batch solution after every row.

    Parameters
    ----------
    loss
        "auto" is "squared". "poisson" has a log link, for counts and amounts. It is one Newton
        step from a fit to the first 65,536 rows, and its coefficients are on the log scale.
    l2
        The ridge penalty. A number multiplies the squared coefficients in the data's own units,
        as scikit-learn's `alpha` does. "auto" standardises the columns and picks the penalty
        with the highest marginal likelihood.
    half_life
        The number of rows after which a row has half its weight. None forgets nothing.
    adapt
        Whether to follow drift, with short-memory corrections that apply only while they help.
    precision
        "qr" keeps twice the digits on nearly dependent columns, and is slower.
    history_by
        Columns whose past labels each row gains as inputs, or "auto". "a+b" is one key of two
        columns. Rows must then come in about the order of their times.
    time
        The column of each row's time. By default it is the only date column, or else the order
        of the rows.
    horizon
        A row sees only labels at least this old: "7d", a `timedelta` or seconds.
    label_time
        A column that says when each label became known. It is no feature, and only learned rows
        need it.
    kinds
        How to read some columns, such as `{"store": "categorical"}`. A kind is "numeric",
        "categorical", "text", "date", "unix time" or "drop". The others are inferred.

    Examples
    --------
    >>> from online_sqn import SQNRegressor
    >>> model = SQNRegressor(l2=0)
    >>> for area, city, price in [(50, "Ghent", 200), (80, "Ghent", 290), (50, "Liège", 150)]:
    ...     model.learn_one({"area": area, "city": city}, price)
    >>> round(model.predict_one({"area": 100, "city": "Liège"}))
    300

    References
    ----------
    Chung, Chung, Slagel and Tenorio, "Stochastic Newton and Quasi-Newton Methods for Large
    Linear Least-squares Problems".
    """

    def __init__(
        self,
        *,
        loss: str = "auto",
        l2: float | Literal["auto"] = "auto",
        half_life: float | None = None,
        adapt: bool = False,
        precision: Precision = "gram",
        history_by: Sequence[str] | str | None = None,
        time: str | None = None,
        horizon: str | float | timedelta | None = None,
        label_time: str | None = None,
        kinds: Kinds | None = None,
    ) -> None:
        self.loss = loss
        super().__init__(
            l2=l2,
            half_life=half_life,
            adapt=adapt,
            precision=precision,
            history_by=history_by,
            time=time,
            horizon=horizon,
            label_time=label_time,
            kinds=kinds,
        )

    @property
    def coefficients(self) -> dict[str, float]:
        """By name, in the data's units. A category value is named "column=value".

        With `loss="poisson"` these and the intercept are on the log scale. But an id's or a word's
        is the share by which it changes the prediction, so 2 means three times as much.
        """
        with self._lock:
            return self._path.current().exact_predictor().coefficients()[0]

    @property
    def intercept(self) -> float:
        """The prediction for a row of zeros."""
        with self._lock:
            return self._path.current().exact_predictor().coefficients()[1]

    def debug_one(self, x: Row, decimals: int = 5) -> str:
        """A table of what each feature adds to the prediction for `x`.

        Parameters
        ----------
        x
            The features, by name.
        decimals
            Of each figure.
        """
        with self._lock:
            encoded, model = self._encode_row(x), self._path.settled()
            exact = model.exact_predictor()
            row = with_trends_limited(np.array([encoded], np.float64), exact.trends)[0]
            coefficients, intercept = exact.coefficients()
            for at in np.flatnonzero(np.isnan(row)).tolist():
                row[at] = 0 if at in exact.inputs.indicators else exact.imputed[at]
            terms = [
                (name, value, coefficients.get(name, 0.0))
                for name, value in zip(map(str, exact.inputs.items), row.tolist(), strict=True)
                if value or name in x
            ]
            for term, value in getattr(encoded, "terms", ()):
                name = str(key_of(Input(*term), exact.sparse.buckets if exact.sparse else 0))
                terms.append((str(Input(*term)), value, coefficients.get(name, 0.0)))
            terms.append(("Intercept", 1.0, intercept))
            is_logarithm = exact.spec.offset is not None
            explained = sum(value * weight for _, value, weight in terms)
            if is_logarithm and self.predict_one(x) > 0:
                terms.append(("Bound on the step", 1.0, math.log(self.predict_one(x)) - explained))
            elif self.adapt and not is_logarithm:
                terms.append(("Drift correction", 1.0, self.predict_one(x) - explained))
            terms.sort(key=lambda term: -term[1] * term[2])
            lines = [
                (name, *(f"{number:,.{decimals}f}" for number in (value, weight, value * weight)))
                for name, value, weight in terms
            ]
            headers = [
                "Name",
                "Value",
                "Weight",
                "Adds to the log" if is_logarithm else "Contribution",
            ]
            return str(print_table(headers, [list(column) for column in zip(*lines, strict=True)]))


class SQNClassifier(Linear, Classifier):
    """A linear least-squares classifier, with calibrated probabilities and any number of classes.

    Parameters
    ----------
    l2, half_life, adapt, precision, history_by, time, horizon, label_time, kinds
        As for `SQNRegressor`.

    Examples
    --------
    >>> from river import datasets, evaluate, metrics
    >>> from online_sqn import SQNClassifier
    >>> score = evaluate.progressive_val_score(
    ...     datasets.Phishing(), SQNClassifier(), metrics.Accuracy()
    ... )
    >>> score.get() > 0.88
    True
    """
