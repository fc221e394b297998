"""A model that `evaluate` scores."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from online_sqn.errors import OptionError
from online_sqn.features.columns.labels import as_read
from online_sqn.features.history.recall import Recall
from online_sqn.features.spec import Spec
from online_sqn.model.predictor import Predictor
from online_sqn.pipeline.commands.decision_rule import DecisionRule
from online_sqn.store.key_histories import recall_of
from online_sqn.store.records import Snapshot


@dataclass(frozen=True)
class Candidate:
    predictor: Predictor
    version: int
    recall: Recall | None
    threshold: float | None
    positive: int | None
    """The index of the positive class, or None unless there are two classes."""
    prefix: str
    """Starts each message about it. Only the second of two models has one."""

    @property
    def spec(self) -> Spec:
        return self.predictor.spec

    @property
    def classes(self) -> list[Hashable]:
        """In the form in which two models' classes are compared."""
        labels = map(as_read, self.predictor.classes)
        return [label.casefold() if isinstance(label, str) else label for label in labels]

    def decides_as(self, other: Candidate) -> bool:
        """Whether both have the same two classes, and the same one of them is positive."""
        if self.positive is None or other.positive is None:
            return False
        same_positive = self.classes[self.positive] == other.classes[other.positive]
        return same_positive and set(self.classes) == set(other.classes)


def candidates_of(snapshots: Sequence[Snapshot], rule: DecisionRule) -> list[Candidate]:
    """Raises `OptionError` if the rule does not fit one of the models."""
    first, *others = snapshots
    return [_candidate(first, rule, ""), *(_candidate(one, rule, "--against: ") for one in others)]


def _candidate(snapshot: Snapshot, rule: DecisionRule, prefix: str) -> Candidate:
    predictor = snapshot.predictor
    assert predictor is not None
    try:
        positive = rule.positive_index(predictor)
    except OptionError as error:
        raise OptionError(f"{prefix}{error}") from None
    recall = recall_of(snapshot)
    return Candidate(predictor, snapshot.version, recall, rule.threshold, positive, prefix)
