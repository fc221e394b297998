"""`--threshold` and `--positive`: how a two-class model's probability becomes a prediction."""

from __future__ import annotations

from dataclasses import dataclass

from online_sqn.errors import OptionError
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.labels import label_text
from online_sqn.features.columns.schema import find_column
from online_sqn.model.predictor import Predictor
from online_sqn.monitoring.positive_class import positive_index


@dataclass(frozen=True)
class DecisionRule:
    """The user's choice of threshold and positive class. The defaults suit any model."""

    threshold: float | None = None
    """The positive class is predicted from this probability up. None picks the likeliest class."""
    positive: str | None = None
    """The positive class as the user spelled it, or None for the usual choice."""

    def positive_index(self, predictor: Predictor) -> int | None:
        """The index of the positive class, or None unless there are two classes.

        Raises `OptionError` if the rule does not fit the model.
        """
        names = [label_text(label) for label in predictor.classes]
        is_given = self.threshold is not None or self.positive is not None
        if is_given and len(names) != 2:
            option = "--positive" if self.threshold is None else "--threshold"
            has = f"has {len(names):,}: {listing(names)}" if names else "is a regression"
            raise OptionError(f"{option} is for a model of two classes. This one {has}.")
        if self.positive is None:
            return positive_index(predictor.classes)
        name = find_column(self.positive, names)
        if name is None:
            raise OptionError(
                f'--positive "{clip(self.positive)}" is not one of the classes {listing(names)}.'
            )
        return names.index(name)
