"""What `explain_one` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from online_sqn.batch import Batch
from online_sqn.estimators.frames import column_name
from online_sqn.model.columns.explanation import Explainer
from online_sqn.model.predictor import Predictor
from online_sqn.monitoring.positive_class import positive_index


class Explanation(dict[Any, float]):
    """Each column's contribution to one prediction, the largest first."""

    def __init__(self, contributions: Mapping[Any, float], base: float, label: Any) -> None:
        super().__init__(contributions)
        self.base = base
        """The score of the mean row. With the contributions it adds up to this row's score."""
        self.label = label
        """The class whose log odds the score is. None for a regression."""

    @classmethod
    def of(cls, predictor: Predictor, features: Batch, keys: Iterable[Hashable]) -> Explanation:
        """For a conformed batch of one row, whose dict had these keys."""
        if not predictor.weights.size and predictor.sparse is None:
            return cls({}, float(predictor.at_origin.sum()), None)
        predictions = predictor.predict(features)
        positive = positive_index(predictor.classes)
        found = Explainer(predictor).explain(features, predictions, positive)
        as_given = {column_name(key): key for key in keys}
        by_key = {as_given.get(name, name): value for name, value in found.contributions[0].items()}
        return cls(by_key, found.base[0], found.labels[0] if found.labels else None)
