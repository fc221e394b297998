"""When one version is clearly worse than another."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from online_sqn.serving.guard.rows import FEWEST_ROWS, Losses

_STANDARD_ERRORS = 3
_SHARE_OF_THE_GAIN = 0.1
_SHARES_OF_THE_LOSS = (0.02, 0.1)
_ROUNDING = 1e-6


class Comparison(NamedTuple):
    """Of mean losses, on the rows that both versions can score."""

    loss: float
    best: float
    is_clearly_worse: bool


def compared(new: Losses, best: Losses) -> Comparison:
    """Clearly worse is worse by more than chance explains, and by enough to matter."""
    rows = np.flatnonzero(~np.isnan(new.of_rows + best.of_rows))
    if len(rows) < FEWEST_ROWS:
        return Comparison(math.inf, float(np.nanmean(best.of_rows)), True)
    shares = best.weights[rows] / best.weights[rows].sum()
    loss = float(shares @ new.of_rows[rows])
    least = float(shares @ best.of_rows[rows])
    error = float(np.linalg.norm(shares * (new.of_rows[rows] - best.of_rows[rows] - loss + least)))
    # One huge error raises the mean and its standard error alike, and would pass for chance.
    is_beyond_chance = loss - least > _STANDARD_ERRORS * error or loss > 2 * max(
        least, best.baseline
    )
    matters = loss - least > _margin(least, best) + _ROUNDING * best.baseline
    return Comparison(loss, least, is_beyond_chance and matters)


def _margin(least: float, best: Losses) -> float:
    if best.has_history:
        # History follows the latest labels, so a stormy day alone can add half to the loss.
        return least
    # A weak model has little to lose, so the margin goes by its gain over the baseline.
    least_margin, most_margin = (share * least for share in _SHARES_OF_THE_LOSS)
    return min(max(_SHARE_OF_THE_GAIN * (best.baseline - least), least_margin), most_margin)


def in_words(comparison: Comparison, new: Losses, best: Losses) -> str:
    _, classifies = new.task
    name, scale = ("log loss", float) if classifies else ("RMSE", math.sqrt)
    return (
        f"Version {new.version} is not served: its {name} on the guard's rows is "
        f"{scale(comparison.loss):.4g}, against {scale(comparison.best):.4g} for version "
        f"{best.version}."
    )
