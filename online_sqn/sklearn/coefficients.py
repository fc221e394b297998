"""`coef_` and `intercept_`, for the linear estimators."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from online_sqn.estimators.frames import column_name
from online_sqn.features.columns.faults import listing
from online_sqn.features.inputs.item import Input


class Coefficients:
    estimator_: Any
    n_features_in_: int

    @property
    def coef_(self) -> NDArray[np.float64]:
        """One for each column of X, if all are numbers. A classifier has a row for each class."""
        check_is_fitted(self)
        keys = getattr(self, "feature_names_in_", range(self.n_features_in_))
        names = list(map(column_name, keys))
        by_output = [named for named, _ in self.estimator_._coefficients_by_output()]
        indicators = (str(Input(name, "missing")) for name in names)
        others = by_output[0].keys() - {*names, *indicators}
        if others:
            raise AttributeError(
                f"coef_ needs one number for each column, and the model also has inputs such as "
                f"{listing(sorted(others), 3)}. Encode those columns first."
            )
        matrix = [[named.get(name, 0.0) for name in names] for named in by_output]
        coefficients: NDArray[np.float64] = self._as_in_sklearn(np.array(matrix))
        return coefficients

    @property
    def intercept_(self) -> Any:
        """The score of a row of zeros."""
        check_is_fitted(self)
        intercepts = [intercept for _, intercept in self.estimator_._coefficients_by_output()]
        return self._as_in_sklearn(np.array(intercepts))

    def _as_in_sklearn(self, by_output: NDArray[np.float64]) -> Any:
        """Two classes have one row: the second one's score less the first's."""
        if not hasattr(self, "classes_"):
            return by_output[0]
        index = {label: at for at, label in enumerate(self.classes_.tolist())}
        by_class = np.zeros((len(index), *by_output.shape[1:]))
        by_class[[index[label] for label in self.estimator_.classes]] = by_output
        return np.diff(by_class, axis=0) if len(by_class) == 2 else by_class
