"""Refusing a model that would be too large."""

from __future__ import annotations

from online_sqn import limits
from online_sqn.errors import LimitError


def check_classes(count: int) -> None:
    if count > limits.CLASSES:
        raise LimitError(
            f"The target has more than {limits.CLASSES:,} classes, which is the limit. "
            "Check that it is the right column, and that the task is not a regression."
        )


def check_width(width: int) -> None:
    if width > limits.WIDTH:
        raise LimitError(
            f"The model would be {width:,} columns wide, past the limit of {limits.WIDTH:,}. "
            "Drop some columns, or use fewer hidden units."
        )
