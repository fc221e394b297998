"""Which of the sampled rows a spread is fitted to: the latest, unless the rows are only sorted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Spec
from online_sqn.model.copies import sample_repeats
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Fit
from online_sqn.model.held_out import unseen_shares
from online_sqn.model.predictor import Predictor
from online_sqn.model.sorting import is_monotonic, share_outside
from online_sqn.model.spread.fitting import FEWEST_ROWS, Errors, fit_spread
from online_sqn.model.spread.quantiles import Spread
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array

_MOST_ROWS = 2400
_MOST_RECURRENCE = 1.5
_MOVED_SHARE = 0.25
_FEWEST_SINCE_A_CHANGE = 128
_LEAST_CHANGE = np.log(1.5)
_STANDARD_ERRORS = 5


def spread_of(spec: Spec, fit: Fit) -> Spread | None:
    """None where errors are taken to be normal: for a linear model, or with too few rows."""
    sums = fit.sums
    if not (spec.has_spread and sums.moments.weight):
        return None
    rows, are_latest = _chosen_rows(spec, sums)
    rows = rows.take(np.flatnonzero(rows.weights))
    if len(rows) < FEWEST_ROWS:
        return None
    predictor = fit.predictor(spec)
    errors = _errors(fit, predictor, rows)
    found = fit_spread(spec, errors, non_negative=predictor.non_negative)
    if found is None:
        return None
    spread, standard = found
    since_change = _rows_since_a_change(standard[::-1]) if are_latest else None
    if since_change is not None:
        newest = errors.take(slice(-since_change, None))
        spread, _ = fit_spread(spec, newest, non_negative=predictor.non_negative) or found
    return spread


def _chosen_rows(spec: Spec, sums: Sums) -> tuple[EncodedRows, bool]:
    """The rows, and whether they are the latest ones, in their order."""
    uniform = _unseen_rows(spec, sums)
    # Once a layer is final, rows are no longer numbered, and these would grow old.
    latest = None if spec.layer_state.is_final else sums.latest.rows
    # Where rows recur, those that a hash holds out are too few kinds to stand for the others.
    recur = sums.sample.copies.sum() > _MOST_RECURRENCE * len(sums.sample.copies)
    if latest is None or recur or is_monotonic(latest.targets[:, 0]):
        return uniform, False
    if share_outside(spec, sums.inputs, uniform.encoded, latest.encoded) > _MOVED_SHARE:
        # The latest rows are about only some of the cases that the model is asked about.
        return EncodedRows.stacked([latest, uniform]), False
    return latest, True


def _unseen_rows(spec: Spec, sums: Sums) -> EncodedRows:
    """Those of the uniform sample that the layer has not fitted, with natural repeats apart again.

    A row's copies leave the fit with it. Its natural repeats stay, as they would for a new row.
    """
    rows = sums.sample.rows
    repeats = sample_repeats(sums)
    counts = repeats
    if isinstance(spec.layer, LearnedLayer) and len(rows):
        counts = repeats * unseen_shares(sums, repeats)
    ends = np.cumsum(counts)
    total = float(counts.sum())
    size = int(min(total, _MOST_ROWS))
    drawn = np.searchsorted(ends, (np.arange(size) + 0.5) * total / max(size, 1))
    return replace(rows, weights=rows.weights / repeats).take(drawn)


def _errors(fit: Fit, predictor: Predictor, rows: EncodedRows) -> Errors:
    scored = fit.solved.left_out(rows)
    units = scored.units[:, : predictor.spec.hidden]
    leverage = predictor.leverage(rows.encoded, rows.sparse, units)
    return Errors(
        encoded=rows.encoded,
        units=units,
        targets=rows.targets[:, 0],
        means=scored.scores[:, 0],
        weights=rows.weights / rows.weights.mean(),
        inflation=np.sqrt(1 + leverage),
    )


def _rows_since_a_change(standard: Array) -> int | None:
    """How many of these errors, newest first, have come since their size has clearly changed."""
    count = len(standard)
    cuts = np.arange(_FEWEST_SINCE_A_CHANGE, count - _FEWEST_SINCE_A_CHANGE + 1)
    if not cuts.size:
        return None
    sizes = np.abs(standard)
    logs = np.log(sizes + sizes.mean() / 10)
    totals = np.cumsum(logs)
    changes = np.abs(totals[cuts - 1] / cuts - (totals[-1] - totals[cuts - 1]) / (count - cuts))
    evidence = changes * np.sqrt(cuts * (count - cuts) / count)
    best = int(evidence.argmax())
    is_clear = changes[best] > _LEAST_CHANGE and evidence[best] > _STANDARD_ERRORS * logs.std()
    return int(cuts[best]) if is_clear else None
