"""What a model asks of the rule that turns its rows into coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums


@dataclass
class Learner(ABC):
    """Holds whatever state a rule needs beyond the sums."""

    @abstractmethod
    def learn(self, spec: Spec, sums: Sums, rows: EncodedRows) -> None:
        """Take in rows that are about to be added to `sums`."""

    @abstractmethod
    def predictor(self, spec: Spec, sums: Sums) -> Predictor: ...

    def exact_predictor(self, spec: Spec, sums: Sums) -> Predictor:
        """The predictor without any drift correction."""
        return self.predictor(spec, sums)

    def retune(self) -> None:  # noqa: B027
        """Forget all that was chosen from the sums as they were."""
