"""All that `evaluate` reports about one set of rows: the whole source, or a segment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from online_sqn.pipeline.evaluating.auc_difference import AucDifference
from online_sqn.pipeline.evaluating.candidate import Candidate
from online_sqn.pipeline.evaluating.differences import PairedErrors
from online_sqn.pipeline.evaluating.scored import Scored
from online_sqn.pipeline.scoring.evaluation import Evaluation
from online_sqn.pipeline.scoring.sorted_scores import SortingSpace


class Scorecard:
    """Each model's measures, and with two models their differences."""

    def __init__(
        self, candidates: Sequence[Candidate], space: SortingSpace, auc: AucDifference | None = None
    ) -> None:
        self._evaluations = [
            Evaluation(each.predictor.classes, each.threshold, each.positive, space)
            for each in candidates
        ]
        classifies = bool(candidates[0].predictor.classes)
        self._paired = PairedErrors(classifies) if len(candidates) == 2 else None
        self._auc = auc

    @property
    def rows(self) -> int:
        return self._evaluations[0].rows

    def add(self, scored: Sequence[Scored]) -> None:
        """Add the same rows, as each model has predicted them."""
        errors = [
            evaluation.add(own.predictions, own.truth, own.weights)
            for evaluation, own in zip(self._evaluations, scored, strict=True)
        ]
        if self._paired is not None:
            self._paired.add(errors[0], errors[1], scored[0].weights)
        if self._auc is not None:
            self._auc.add(scored)

    def report(self) -> dict[str, Any]:
        """The keys that `--json` prints. There must have been a row."""
        own = self._evaluations[0].report()
        if self._paired is None:
            return own
        other = self._evaluations[1].report()
        differences = self._paired.differences()
        if self._auc is not None and "roc_auc" in own["metrics"].keys() & other["metrics"].keys():
            gap = own["metrics"]["roc_auc"] - other["metrics"]["roc_auc"]
            differences["roc_auc"] = self._auc.around(gap)
        comparison = {
            "better": self._paired.better(),
            "differences": {name: each._asdict() for name, each in differences.items()},
        }
        return own | {"against": other, "comparison": comparison}
