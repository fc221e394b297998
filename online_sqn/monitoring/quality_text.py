"""A model's measures, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.labels import label_text
from online_sqn.store.interval_sums import LEVEL

NAMES = {
    "accuracy": "accuracy",
    "log_loss": "log loss",
    "roc_auc": "ROC AUC",
    "average_precision": "average precision",
    "precision": "precision",
    "recall": "recall",
    "mae": "MAE",
    "rmse": "RMSE",
    "r2": "R²",
    "interval_coverage": f"{LEVEL:.0%} interval coverage",
    "interval_width": "mean interval width",
}
SHARES = ("accuracy", "precision", "recall", "interval_coverage")


def quality_in_words(metrics: Mapping[str, float]) -> str:
    """
    >>> quality_in_words({"accuracy": 0.9312, "log_loss": 0.2})
    'accuracy 93.12%, log loss 0.2'
    """
    return ", ".join(f"{NAMES[name]} {value_text(name, value)}" for name, value in metrics.items())


def value_text(name: str, value: float) -> str:
    if name in SHARES:
        return f"{value:.2%}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def about_the_positive_class(result: Mapping[str, Any]) -> list[str]:
    """The lines that explain the two-class measures in a command's result, if it has them."""
    if (share := result.get("positive_share")) is None:
        return []
    name, metrics = f'"{clip(label_text(result["positive_class"]))}"', result["metrics"]
    if not share:
        return [f"The positive class is {name}. No row has it, so recall cannot be measured."]
    lines = [
        f"The positive class is {name}, in {share:.2%} of these rows. "
        f"It is predicted from a probability of {result.get('threshold', 0.5):g}."
    ]
    if next(iter(metrics)) != "accuracy":
        lines.append(f"Always predicting one class has accuracy {max(share, 1 - share):.2%}.")
    if metrics.get("recall") == 0:
        lines.append(f"No {name} was found. Give evaluate and predict a lower --threshold.")
    return lines
