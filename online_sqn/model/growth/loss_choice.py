"""What the loss "auto" stands for: "poisson" where held-out rows favour it, and else "squared"."""

from __future__ import annotations

import logging

import numpy as np

from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.growth.trial import Trial
from online_sqn.model.spread.fitting import grow_with_size

log = logging.getLogger(__name__)

LOG_LINK_LOSS = "poisson"

_MOST_NEGATIVE_SHARE = 0.01
_FEWEST_JUDGED_ROWS = 30
_SETTLING_ROWS = 2**14
_MOST_RISE_IN_SQUARED_ERROR = 0.02


def are_amounts(rows: EncodedRows) -> bool:
    """Whether negative targets, such as refunds, are at most a very small part of the total."""
    targets = rows.targets[:, 0]
    negative = rows.weights @ np.maximum(-targets, 0)
    return bool(negative < _MOST_NEGATIVE_SHARE * (rows.weights @ np.abs(targets)))


def settled_loss(spec: Spec, rows: EncodedRows) -> str | None:
    """The spec's choice, if so many rows have made it that comparing again would be a waste."""
    if spec.layer_state.tried_rows < _SETTLING_ROWS:
        return None
    if spec.settings.history_by and spec.loss.needs_offset:
        # The longer a history is, the more of the target a straight line explains.
        return None
    return spec.chosen_loss if are_amounts(rows) else None


def errors_grow_with_size(trial: Trial, squared: Spec) -> bool:
    """Whether a log link may help. If not, no second network is trained."""
    if len(trial.targets) < _FEWEST_JUDGED_ROWS:
        return False
    return grow_with_size(trial.targets[:, 0], trial.scores(squared)[:, 0])


def with_better_loss(trial: Trial, squared: Spec, poisson: Spec) -> Spec:
    """For errors that grow with size, Poisson's wins unless it is clearly worse by either loss.

    It gets the benefit of the doubt, since a few large rows can decide the comparison by chance.
    With history by key it does not. A target is then mostly a sum of its key's latest means, which
    the direct links fit exactly under the squared loss, and not under a log link.
    """
    gap, standard_error = trial.gap(poisson, squared, poisson.loss)
    if not gap <= standard_error:
        return squared
    gap, standard_error = trial.gap(poisson, squared, squared.loss)
    if poisson.settings.history_by:
        return poisson if gap < -2 * standard_error else squared
    allowed = max(_MOST_RISE_IN_SQUARED_ERROR * trial.mean_loss(squared), 2 * standard_error)
    return poisson if gap <= allowed else squared


def announce_loss(old: Spec, new: Spec) -> None:
    """Log the choice when it is first made, and whenever it changes."""
    if new.chosen_loss is None or new.chosen_loss == old.chosen_loss:
        return
    if new.loss.needs_offset:
        reason = "on held-out rows the errors grow with the target, and a log link does well"
    else:
        reason = f'"{LOG_LINK_LOSS}" does not suit the target, or did no better on held-out rows'
    log.info('The loss is "%s", since %s.', new.chosen_loss, reason)
