"""What `explain_one` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from online_sqn.batch import Batch
from online_sqn.estimators.frames import column_name
from online_sqn.model.columns.explanation import Explainer, explained_classes, explained_scores
from online_sqn.model.predictor import Predictor
from online_sqn.monitoring.positive_class import positive_index
from online_sqn.solvers.blas import Array


class Explanation(dict[Any, float]):
    """Each column's contribution to one prediction, the largest first."""

    def __init__(self, contributions: Mapping[Any, float], base: float, label: Any) -> None:
        super().__init__(contributions)
        self.base = base
        """The score of the mean row. With the contributions it adds up to this row's score."""
        self.label = label
        """The class whose log odds the score is. None for a regression."""

    @classmethod
    def of(
        cls, predictor: Predictor, features: Batch, scores: Array, keys: Iterable[Hashable]
    ) -> Explanation:
        """For a conformed batch of one row, whose dict had these keys.

        `scores` are the row path's. Its quick updates can differ a little from the solved model,
        and `base` takes that difference.
        """
        if not len(scores):
            # A classifier that has learned no class.
            return cls({}, 0.0, None)
        solved = predictor.predict(features)
        given = predictor.predictions(scores[None], None)
        explained = explained_classes(given, positive_index(predictor.classes))
        found = Explainer(predictor).explain(features, solved, int(explained[0]))
        difference = explained_scores(given, explained) - explained_scores(solved, explained)
        as_given = {column_name(key): key for key in keys}
        by_key = {as_given.get(name, name): value for name, value in found.contributions[0].items()}
        return cls(by_key, found.base[0] + difference.item(), found.labels and found.labels[0])
