"""scikit-learn's methods, in terms of a River estimator's public ones."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import _safe_indexing, check_array, check_consistent_length
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from online_sqn.errors import DataError, OptionError
from online_sqn.sklearn.arguments import as_table, as_targets, as_weights, class_weights
from online_sqn.sklearn.row_order import are_counts, shuffled

CHUNK_ROWS = 8192


class Wrapper(BaseEstimator):  # type: ignore[misc]
    """Checks input as scikit-learn does, and leaves all learning to `estimator_`."""

    _wraps: ClassVar[Any]
    _has_layer = False
    estimator_: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Forget all rows, and learn these.

        Parameters
        ----------
        X
            A pandas, Polars or Arrow frame, an array or a SciPy sparse matrix. It may hold strings
            and missing values.
        y
            The target of each row.
        sample_weight
            The weight of each row. A whole number counts the row that many times.
        """
        if self.__sklearn_is_fitted__():
            del self.estimator_
        self._learn(X, y, sample_weight, is_whole_table=True)
        # The River estimator trains its layer and solves on the first prediction.
        # The last row is asked for, since a history does not go back to the first.
        table = self._as_fitted(as_table(X))
        self.estimator_.predict_many(_safe_indexing(table, [table.shape[0] - 1]))
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.string = inputs.sparse = True
        return tags

    def _learn(self, X: Any, y: Any, sample_weight: Any, *, is_whole_table: bool = False) -> None:
        is_first, parameters, X = not self.__sklearn_is_fitted__(), self.get_params(), as_table(X)
        validate_data(self, X, y, reset=is_first, skip_check_array=True)
        y, weights = self._targets(y), as_weights(sample_weight, X.shape[0])
        check_consistent_length(X, y)
        if is_first:
            if not weights.any():
                raise DataError("sample_weight is zero for every row, so there is nothing to fit.")
            self._parameters, self._is_sparse = parameters, sparse.issparse(X)
        elif changed := [
            name for name, value in parameters.items() if value != self._parameters[name]
        ]:
            raise OptionError(f"{changed[0]} has changed since learning began. Call fit again.")
        parameters = dict(parameters)
        class_weight = parameters.pop("class_weight", None)
        factors = np.ones(len(y))
        if class_weight is not None:
            factors = class_weights(class_weight, y, weights, is_whole=is_whole_table)
        estimator = self._wraps(**parameters) if is_first else self.estimator_
        is_timed = self.half_life or self.adapt or self.history_by
        X, copies = self._as_fitted(X), (weights != 0).astype(np.intp)
        if not is_timed and are_counts(weights):
            copies, weights = weights.astype(np.intp), np.sign(weights)
        weights = weights * factors
        if is_whole_table and self._has_layer and not is_timed:
            try:
                _learn_rows(estimator, X, y, weights, shuffled(_repeated(copies), X, y, weights))
            except DataError:
                # Raise it again with the number that the row has in the caller's table.
                self._wraps(**parameters).learn_many(X, y, weights)
                raise
        else:
            # Every row goes in the first call, so that a bad one leaves the model as it was.
            estimator.learn_many(X, y, weights)
            _learn_rows(estimator, X, y, weights, _repeated(np.maximum(copies - 1, 0)))
        # After `fit`, a row's prediction must not depend on which others are asked for.
        estimator._predicts_as_saved = is_whole_table
        self.estimator_ = estimator
        self._learned(y)

    def _features(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._as_fitted(validate_data(self, as_table(X), reset=False, skip_check_array=True))

    def _as_fitted(self, X: Any) -> Any:
        """X in the form that `fit` had. scikit-learn matches columns by position, River by name."""
        names = getattr(self, "feature_names_in_", None)
        if self._is_sparse:
            return sparse.csr_array(check_array(X, accept_sparse="csr", ensure_all_finite=False))
        if hasattr(X, "toarray"):
            X = X.toarray()
        if hasattr(X, "set_axis"):
            return X.set_axis(range(X.shape[1]) if names is None else names, axis=1)
        if names is None:
            return np.asarray(X)
        if isinstance(X, np.ndarray):
            return pa.table([pa.array(column, from_pandas=True) for column in X.T], list(names))
        return X

    def _targets(self, y: Any) -> NDArray[Any]:
        raise NotImplementedError

    def _learned(self, y: NDArray[Any]) -> None:
        """Called once the rows are in the model."""


class WrappedRegressor(RegressorMixin, Wrapper):  # type: ignore[misc]
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn more rows. After an error the model is as it was.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        """
        self._learn(X, y, sample_weight)
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """An array with the prediction for each row.

        Parameters
        ----------
        X
            Rows with the columns that the model learned from, in the same order.
        """
        features = self._features(X)
        return np.array(self.estimator_.predict_many(features), np.float64)

    def _targets(self, y: Any) -> NDArray[Any]:
        return as_targets(y, np.float64)


class WrappedClassifier(ClassifierMixin, Wrapper):  # type: ignore[misc]
    classes_: NDArray[Any]

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn more rows. After an error the model is as it was.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        classes
            Labels to list in `classes_` before they have a row. It is never required: a new label
            is added when it comes.
        """
        if classes is not None and len(unknown := np.setdiff1d(y, classes)):
            raise DataError(f"y holds {unknown.tolist()[0]!r}, which is not in classes. Add it.")
        self._learn(X, y, sample_weight)
        if classes is not None:
            self.classes_ = unique_labels(self.classes_, classes)
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """An array with the most probable label for each row.

        Parameters
        ----------
        X
            Rows with the columns that the model learned from, in the same order.
        """
        choices = self.predict_proba(X).argmax(axis=1)
        labels: NDArray[Any] = self.classes_[choices]
        return labels

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """An array of calibrated probabilities, with a column for each label of `classes_`.

        Parameters
        ----------
        X
            Rows with the columns that the model learned from, in the same order.
        """
        features = self._features(X)
        learned = np.asarray(self.estimator_.predict_proba_many(features))
        index = {label: at for at, label in enumerate(self.classes_.tolist())}
        probabilities = np.zeros((len(learned), len(index)))
        probabilities[:, [index[label] for label in self.estimator_.classes]] = learned
        return probabilities

    def _targets(self, y: Any) -> NDArray[Any]:
        labels = as_targets(y, None)
        check_classification_targets(labels)
        if self.__sklearn_is_fitted__():
            # Raises if strings and numbers would be mixed.
            unique_labels(self.classes_, labels)
        else:
            self.classes_ = labels[:0]
        return labels

    def _learned(self, y: NDArray[Any]) -> None:
        self.classes_ = np.union1d(self.classes_, y)


def _repeated(copies: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.repeat(np.arange(len(copies)), copies)


def _learn_rows(
    estimator: Any, X: Any, y: NDArray[Any], weights: NDArray[np.float64], rows: NDArray[np.intp]
) -> None:
    for start in range(0, len(rows), CHUNK_ROWS):
        chunk = rows[start : start + CHUNK_ROWS]
        estimator.learn_many(_safe_indexing(X, chunk), y[chunk], weights[chunk])
