"""What the model asks of a loss.

    target column ─ read ─▶ targets ─ encode ─▶ encoded targets
                                                      │ least squares
    predictions ◀─ values ─ means ◀─ inverse_link ─ scores

Encoded targets and scores are rows × outputs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from numpy.typing import NDArray

from online_sqn.batch import Fault
from online_sqn.features.columns.cells import Cells
from online_sqn.features.examples import Examples
from online_sqn.features.losses.table import LOSSES_WITH_AN_OFFSET
from online_sqn.solvers.blas import Array, SparseMatrix

Classes: TypeAlias = tuple[Any, ...]
"""A classifier's labels, in the order of its outputs. A regression has none."""

LabelKey: TypeAlias = Callable[[Any], Hashable]
"""What a label is known by. Labels with the same key are one class."""


@dataclass(frozen=True)
class Loss(ABC):
    """Owns the targets' encoding, the link, and what a prediction is. It has no state."""

    name: str

    calibrates: ClassVar[bool]
    """Whether scores need a calibration. If not, they have a noise level and error bars."""

    @property
    def needs_offset(self) -> bool:
        return self.name in LOSSES_WITH_AN_OFFSET

    @abstractmethod
    def read(
        self, column: str, cells: Cells, faults: dict[int, Fault]
    ) -> tuple[NDArray[Any], tuple[Hashable, ...]]:
        """The `targets` and `labels` of `Examples`. A row that cannot be learned gets a fault."""

    @abstractmethod
    def outputs(self, classes: Classes) -> int:
        """How many columns the encoded targets have."""

    @abstractmethod
    def encode(self, examples: Examples, classes: Classes, key: LabelKey) -> Array:
        """The columns that least squares fits."""

    @abstractmethod
    def decode(self, encoded: Array) -> NDArray[Any]:
        """Each row's target again: a number, or an index into the classes."""

    @abstractmethod
    def recoding(self, old: Classes, new: Classes, key: LabelKey) -> SparseMatrix:
        """The 0/1 matrix that takes encoded targets from the old classes to the new ones.

        An old class that is not among the new ones is left out.
        """

    @abstractmethod
    def inverse_link(self, scores: Array) -> Array:
        """From calibrated scores to expected targets or class probabilities."""

    @abstractmethod
    def values(self, scores: Array, classes: Classes) -> list[Any]:
        """Each row's prediction, as one of Python's own types."""

    @abstractmethod
    def row_losses(self, scores: Array, encoded: Array) -> Array:
        """The loss of each row's calibrated scores. Hidden layers are compared by it."""

    @abstractmethod
    def network_gradient(self, outputs: NDArray[Any], encoded: NDArray[Any]) -> NDArray[Any]:
        """The gradient of each row's loss by a network's outputs, which it may overwrite."""

    @abstractmethod
    def network_loss(self, outputs: Array, encoded: NDArray[Any], weights: NDArray[Any]) -> float:
        """A network's mean loss, which decides when its training stops. Weights have mean 1."""
