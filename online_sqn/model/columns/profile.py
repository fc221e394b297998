"""What was usual in the rows that a model learned. A snapshot holds this, and no whole row."""

from __future__ import annotations

from msgspec import Struct


class Numbers(Struct, frozen=True):
    """A numeric column, or a date in days since 1970."""

    typical: float
    """A value that a row had: the median, or the latest of a time."""
    usual: tuple[float, float]
    """The 1st and the 99th percentile, or the first and the last date."""
    bounds: tuple[float, float]
    """A value outside these is far from all that was learned."""
    least_size: float = 0.0
    """Nearly all values other than 0 were further from it than this."""
    step: float = 0.0
    """The usual values were whole numbers of such steps apart. It is 0 if they had no grid."""


class Values(Struct, frozen=True):
    """A column of categories, ids or words."""

    common: tuple[str, ...]
    """The most common first."""
    novelty: float
    """The share of rows that brought a new value. Later rows should have no more than that."""


class ColumnProfile(Struct, frozen=True, omit_defaults=True):
    gaps: float
    """The share of rows in which it was missing."""
    numbers: Numbers | None = None
    values: Values | None = None


class Profile(Struct, frozen=True):
    rows: int
    """How many rows the sample stands for, up to its size."""
    features: dict[str, ColumnProfile]
    """By the name in a conformed batch, so a date is under the name of its trend."""
    importance: dict[str, float]
    """By column, its mean absolute contribution, the largest first. Empty for a very wide model."""
