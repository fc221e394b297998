"""When one version is clearly worse than another."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.pipeline.scoring.row_errors import log_loss
from online_sqn.serving.guard.rows import FEWEST_ROWS, Losses

_STANDARD_ERRORS = 3
_SHARE_OF_THE_GAIN = 0.1
_SHARES_OF_THE_LOSS = (0.02, 0.1)
_MARGINS_WITH_HISTORY = 3
"""Such versions vary more, and holding one back also keeps its keys' history from being served."""
_ROUNDING = 1e-6
_WILD_LOSS = 1000
"""Times the 95th percentile of the best version's squared errors."""
_LEAST_SHARE_OF_CORRELATION = 0.25


class Comparison(NamedTuple):
    is_better: bool
    shortfall: str | None
    """How the new version is clearly worse, if it is."""


def compared(new: Losses, best: Losses) -> Comparison:
    """Clearly worse is worse by more than chance explains, and by enough to matter."""
    rows = _comparable_rows(new, best)
    if len(rows) < FEWEST_ROWS:
        return Comparison(False, "it can score too few of the guard's rows")
    shares = best.weights[rows] / best.weights[rows].sum()
    loss = float(shares @ new.of_rows[rows])
    least = float(shares @ best.of_rows[rows])
    baseline = _baseline(best, rows)
    differences = new.of_rows[rows] - best.of_rows[rows]
    error = float(np.linalg.norm(shares * (differences - (loss - least))))
    # One huge error raises the mean and its standard error alike, and would pass for chance.
    is_huge = loss > 2 * max(least, baseline)
    is_beyond_chance = is_huge or loss - least > _STANDARD_ERRORS * error
    margin = _margin(least, baseline) * (1 if best.correlation is None else _MARGINS_WITH_HISTORY)
    if is_beyond_chance and loss - least > margin:
        name, scale = ("log loss", float) if new.task.classifies else ("RMSE", math.sqrt)
        return _worse(f"its {name} on the guard's rows", scale(loss), scale(least), best)
    if new.correlation is not None and best.correlation is not None:
        chance = _STANDARD_ERRORS * float(np.linalg.norm(shares))
        bar = min(_LEAST_SHARE_OF_CORRELATION * best.correlation, best.correlation - chance)
        if new.correlation < bar:
            measure = "with its own history, its correlation with the guard's labels"
            return _worse(measure, new.correlation, best.correlation, best)
    return Comparison(loss < least, None)


def _comparable_rows(new: Losses, best: Losses) -> NDArray[np.intp]:
    """Those that both can score, without any wild label, which would drown all the others."""
    rows = np.flatnonzero(~np.isnan(new.of_rows + best.of_rows))
    if best.task.classifies or not len(rows):
        return rows
    usual = np.quantile(best.of_rows[rows], 0.95, method="lower")
    return rows[best.of_rows[rows] <= _WILD_LOSS * usual]


def _baseline(losses: Losses, rows: NDArray[np.intp]) -> float:
    """The mean loss of predicting these rows' own mean, or their classes' shares."""
    targets = losses.targets[rows]
    weights = losses.weights[rows]
    if losses.task.classifies:
        of_rows = log_loss(np.bincount(targets, weights)[targets] / weights.sum())
    else:
        of_rows = np.square(targets - np.average(targets, weights=weights))
    return float(np.average(of_rows, weights=weights))


def _margin(least: float, baseline: float) -> float:
    """A weak model has little to lose, so this goes by its gain over the baseline."""
    least_margin, most_margin = (share * least for share in _SHARES_OF_THE_LOSS)
    margin = min(max(_SHARE_OF_THE_GAIN * (baseline - least), least_margin), most_margin)
    return margin + _ROUNDING * baseline


def _worse(measure: str, value: float, of_best: float, best: Losses) -> Comparison:
    numbers = f"{value:.4g}, against {of_best:.4g} for version {best.version}"
    return Comparison(False, f"{measure} is {numbers}")
