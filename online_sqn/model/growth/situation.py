"""All that the policy knows when it is asked whether a new layer is due."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

from online_sqn.features.layers.state import LayerState


class Occasion(Enum):
    """What the model's owner is doing."""

    LEARNING = auto()
    """An estimator has learned rows, and nobody waits for a prediction."""
    ASKED = auto()
    """An estimator that predicts now and then needs a prediction, or is being saved."""
    ALTERNATING = auto()
    """An estimator predicts each row and then learns it."""
    BUSY = auto()
    """A store's worker has rows waiting, so training would hold up the stream."""
    CAUGHT_UP = auto()
    """A store's worker has read all that there is, and has time to spare."""

    @property
    def is_streaming(self) -> bool:
        """Whether the layer in use has been predicting all along, so that a new one must beat it.

        Otherwise the new layer depends on the rows alone, and not on when it was asked for.
        """
        return self not in (Occasion.LEARNING, Occasion.ASKED)


@dataclass(frozen=True)
class Situation:
    occasion: Occasion
    rows: int
    """How many the model has learned."""
    most_rows: int
    """A model is young until it has a layer from this many rows."""
    state: LayerState
    trains: bool
    """Whether a layer or an offset is trained. If not, a layer is only sampled, which is cheap."""
    has_drifted: bool = False
    """Whether the error on the newest rows has clearly risen."""
