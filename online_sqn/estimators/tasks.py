"""What regressors, and what classifiers, add to the shared estimator."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from river import base

from online_sqn.batch import Fault, Reason
from online_sqn.errors import DataError
from online_sqn.estimators.base import Estimator, Row
from online_sqn.estimators.frames import cells_of
from online_sqn.features.columns.labels import as_read
from online_sqn.features.losses.regression import RegressionLoss
from online_sqn.model.predictions import Predictions
from online_sqn.model.row_by_row.rows import plain_number
from online_sqn.quantile_levels import checked_levels

if TYPE_CHECKING:
    from river import proba


class Regressor(Estimator, base.MiniBatchRegressor):
    _task = "regression"
    _loss: RegressionLoss

    def predict_one(self, x: Row) -> float:
        """The predicted target of one row.

        Parameters
        ----------
        x
            The features, by name.
        """
        with self._lock:
            scores, _, _ = self._path.predict(self._encode_row(x))
            return self._loss.value_of_one(scores)

    def predict_dist_one(self, x: Row) -> proba.Gaussian:
        """A Gaussian about the prediction: the noise at `x`, plus the model's own uncertainty.

        Parameters
        ----------
        x
            The features, by name.
        """
        from river import proba

        with self._lock:
            predictions = self._distribution(x)
        assert predictions.deviations is not None
        scores = predictions.scores[0]
        mean = predictions.numbers.item()
        if predictions.spread is None:
            variance = self._loss.variance_of_one(scores, predictions.deviations.item() ** 2)
        else:
            variance = predictions.variances().item()
        gaussian: proba.Gaussian = proba.Gaussian._from_state(n=1, m=mean, var=variance, ddof=0)
        return gaussian

    def predict_many(self, X: Any) -> Any:
        """A series of the frame's own library, or an array for an array.

        Parameters
        ----------
        X
            A frame, an array or a sparse matrix, as for `learn_many`.
        """
        table, predictions = self._predict_table(X)
        return table.series(predictions.numbers)

    def predict_quantiles_one(self, x: Row, quantiles: Iterable[float]) -> dict[float, float]:
        """For each level, the value that the row's target stays below with that probability.

        Parameters
        ----------
        x
            The features, by name.
        quantiles
            Levels between 0 and 1, such as `[0.05, 0.5, 0.95]`.
        """
        levels = checked_levels(quantiles)
        with self._lock:
            predictions = self._distribution(x)
        return dict(zip(levels, predictions.quantiles(levels)[0].tolist(), strict=True))

    def predict_quantiles_many(self, X: Any, quantiles: Iterable[float]) -> Any:
        """A frame with a column for each level, or an array for an array.

        Parameters
        ----------
        X
            A frame, an array or a sparse matrix, as for `learn_many`.
        quantiles
            Levels between 0 and 1, such as `[0.05, 0.5, 0.95]`.
        """
        levels = checked_levels(quantiles)
        table, predictions = self._predict_table(X, deviations=True)
        return table.columns(predictions.quantiles(levels), levels)

    def _distribution(self, x: Row) -> Predictions:
        self._path.prepare_distribution()
        row = self._encode_row(x)
        return self._path.distribution(row)

    def _plain_targets(self, y: Any) -> list[float] | None:
        target = plain_number(y)
        return None if target is None else self._loss.encode_one(target)

    def _read_targets(
        self, y: NDArray[Any], faults: dict[int, Fault]
    ) -> tuple[NDArray[Any], tuple[Hashable, ...]]:
        return self._loss.read("y", cells_of(y), faults)


class Classifier(Estimator, base.MiniBatchClassifier):
    _task = "classification"

    @property
    def _multiclass(self) -> bool:
        return True

    @property
    def classes(self) -> tuple[Any, ...]:
        """The labels seen so far, in the order of `predict_proba_many`'s columns."""
        return self._path.classes

    def predict_one(self, x: Row, **kwargs: Any) -> Any:
        """The likeliest class, or None before any row is learned.

        Parameters
        ----------
        x
            The features, by name.
        kwargs
            Not used. River's pipelines may pass some.
        """
        with self._lock:
            _, logits, _ = self._path.predict(self._encode_row(x))
            classes = self._path.classes
        return classes[logits.argmax()] if classes else None

    def predict_proba_one(self, x: Row, **kwargs: Any) -> dict[Any, float]:
        """The probability of each class.

        Parameters
        ----------
        x
            The features, by name.
        kwargs
            Not used. River's pipelines may pass some.
        """
        with self._lock:
            _, logits, _ = self._path.predict(self._encode_row(x))
            classes = self._path.classes
        return dict(
            zip(classes, self._loss.inverse_link(logits).tolist() if classes else [], strict=True)
        )

    def predict_many(self, X: Any) -> Any:
        """A series of the frame's own library, or an array for an array.

        Parameters
        ----------
        X
            A frame, an array or a sparse matrix, as for `learn_many`.
        """
        table, predictions = self._predict_table(X)
        return table.series(
            predictions.values() if predictions.classes else [None] * len(table.batch)
        )

    def predict_proba_many(self, X: Any) -> Any:
        """A frame with a column for each class, or an array for an array.

        Parameters
        ----------
        X
            A frame, an array or a sparse matrix, as for `learn_many`.
        """
        table, predictions = self._predict_table(X)
        shares = predictions.probabilities if predictions.classes else predictions.scores
        return table.columns(shares, predictions.classes)

    def _plain_targets(self, y: Any) -> list[float] | None:
        try:
            return self._path.targets.get(y)
        except TypeError:
            return None

    def _read_targets(
        self, y: NDArray[Any], faults: dict[int, Fault]
    ) -> tuple[NDArray[Any], tuple[Hashable, ...]]:
        if y.dtype.kind == "O":
            indices: dict[Any, int] = {}
            try:
                codes = np.array([indices.setdefault(label, len(indices)) for label in y], np.intp)
            except TypeError as error:
                raise DataError(f"The target y must hold labels: {error}.") from error
            labels = [v.item() if isinstance(v, np.generic) else v for v in indices]
        else:
            distinct, codes = np.unique(y, return_inverse=True)
            labels = distinct.tolist()
        for at, label in enumerate(labels):
            if _is_missing(label):
                row = int((codes == at).argmax())
                faults[row] = Fault(Reason.NO_TARGET, f'the target "y" is missing ({label}).')
        if not self._schema.open:
            # A model from the pipeline goes on reading labels as the pipeline does.
            labels = list(map(as_read, labels))
        return codes, tuple(labels)


def _is_missing(label: object) -> bool:
    if isinstance(label, float):
        return not np.isfinite(label)
    return label is None or type(label).__name__ in ("NAType", "NaTType")
