"""What a model asks of the rule that turns its rows into coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums

if TYPE_CHECKING:
    from online_sqn.model.learners.exact import ExactLearner


@dataclass
class Learner(ABC):
    """Gives a model's predictor, and holds whatever state that takes beyond the sums."""

    merges: ClassVar[bool]
    """Whether adding up two models' sums gives the model of all their rows."""
    needs_whole_batches: ClassVar[bool] = False
    """Whether cutting a batch in two would change the result."""
    needs_single_rows: ClassVar[bool] = False
    """Whether each row must be predicted and then learned, through an `AdaptivePath`."""

    @classmethod
    @abstractmethod
    def order_dependence(cls, settings: Settings) -> str | None:
        """The setting, in words, that makes the model depend on the order of its rows, if any."""

    @abstractmethod
    def add(self, spec: Spec, sums: Sums, rows: EncodedRows) -> None:
        """Take in rows that are about to be added to `sums`."""

    @abstractmethod
    def predictor(self, spec: Spec, sums: Sums) -> Predictor: ...

    def exact_predictor(self, spec: Spec, sums: Sums) -> Predictor:
        """The predictor without any adaptation to drift."""
        return self.predictor(spec, sums)

    @property
    def exact(self) -> ExactLearner | None:
        """The part that solves the sums, unless the coefficients are not their solution."""
        return None

    def retune(self) -> None:  # noqa: B027
        """Forget all that was chosen from the sums as they were."""

    def copy(self) -> Self:
        """A learner that predicts as this one does now, and that can be retuned apart from it."""
        return replace(self)
