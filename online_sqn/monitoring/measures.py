"""The measures of quality that a `Tally` gives, for each task."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

from online_sqn.features.settings import Task
from online_sqn.store.history import Tally, recent_rows


class Measures(ABC):
    """They go by the task and not by the loss, so that models with different losses compare."""

    @abstractmethod
    def of(self, tally: Tally, *, baseline: bool = False) -> dict[str, float]:
        """The model's measures or the baseline's, the most telling first. Empty for no rows."""

    @abstractmethod
    def charted(self, tally: Tally) -> str:
        """The name of the measure to follow over time, for rows like these."""

    @abstractmethod
    def recent_rows(self, tally: Tally) -> float:
        """How many rows like these count as recent."""

    @abstractmethod
    def worse_than_baseline(self, tally: Tally, margin: float) -> str | None:
        """The name of a measure whose error is over `margin` times the baseline's, or None."""


class NumberMeasures(Measures):
    def of(self, tally: Tally, *, baseline: bool = False) -> dict[str, float]:
        if not tally.rows:
            return {}
        error, loss = _means(tally, baseline)
        variance = tally.baseline_loss / tally.total_weight
        r2 = 1 - loss / variance if variance else float(not loss)
        measures = {"mae": error, "rmse": math.sqrt(loss), "r2": r2}
        if baseline or tally.intervals is None:
            return measures
        return measures | tally.intervals.metrics()

    def charted(self, tally: Tally) -> str:
        return "mae"

    def recent_rows(self, tally: Tally) -> float:
        return recent_rows()

    def worse_than_baseline(self, tally: Tally, margin: float) -> str | None:
        return "mae" if tally.error > margin * tally.baseline_error else None


class ClassMeasures(Measures):
    def of(self, tally: Tally, *, baseline: bool = False) -> dict[str, float]:
        if not tally.rows:
            return {}
        two_class = {}
        if tally.histogram is not None:
            two_class = (
                tally.histogram.baseline_metrics() if baseline else tally.histogram.metrics()
            )
        return self.beside(two_class, tally, baseline=baseline)

    def beside(
        self, two_class: Mapping[str, float], tally: Tally, *, baseline: bool = False
    ) -> dict[str, float]:
        """`of`, with the measures for two classes given, and not taken from the histogram."""
        error, log_loss = _means(tally, baseline)
        if tally.imbalanced:
            return {**two_class, "log_loss": log_loss, "accuracy": 1 - error}
        return {"accuracy": 1 - error, "log_loss": log_loss, **two_class}

    def charted(self, tally: Tally) -> str:
        return "log_loss" if tally.imbalanced else "accuracy"

    def recent_rows(self, tally: Tally) -> float:
        return recent_rows(tally.minority_share)

    def worse_than_baseline(self, tally: Tally, margin: float) -> str | None:
        if tally.error > margin * tally.baseline_error:
            return "accuracy"
        # A model that never predicts a rare class has the baseline's error, but not its log loss.
        if tally.loss > margin * tally.baseline_loss + 1e-9 * tally.total_weight:
            return "log_loss"
        return None


NUMBER_MEASURES = NumberMeasures()
CLASS_MEASURES = ClassMeasures()


def measures_for(task: Task) -> Measures:
    return CLASS_MEASURES if task == "classification" else NUMBER_MEASURES


def _means(tally: Tally, baseline: bool) -> tuple[float, float]:
    """The error and the loss of an average row, by weight."""
    weight = tally.total_weight
    if baseline:
        return tally.baseline_error / weight, tally.baseline_loss / weight
    return tally.error / weight, tally.loss / weight
