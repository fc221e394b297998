"""Judging a fit by rows that neither it nor its layer has fitted.

A learned layer never trains on the eighth of the rows with the smallest hashes. The calibration
sample prefers small hashes too, so it is rich in them. Least squares does fit those rows, and
leave-one-out takes that back exactly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.hashing import mix
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.spec import Spec
from online_sqn.model.calibration import (
    Calibration,
    best_inverse_temperature,
    fit_logistic,
)
from online_sqn.model.copies import originals, sample_repeats
from online_sqn.model.encoded_rows import HELD_OUT_SHARE, EncodedRows, occurrences
from online_sqn.model.solution import Solved
from online_sqn.model.sums import Sums
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.ridge.solution import Ridge

_MOST_DISCRIMINATED = 64


def is_held_out(sums: Sums, rows: EncodedRows) -> NDArray[np.bool_]:
    """Which rows a learned layer does not train on.

    A copy goes with its original. Natural repeats are drawn apart, or else a table of few distinct
    rows would lose some whole.
    """
    keys = sums.row_keys(rows)
    draws = mix(keys + occurrences(keys).astype(np.uint64))
    return draws[originals(sums, rows, keys)] < HELD_OUT_SHARE


def calibrate(spec: Spec, sums: Sums, solved: Solved) -> Calibration:
    """Fit a classifier's calibration to its sample, with each row scored by a fit without it."""
    sample = sums.sample
    if not (sums.moments.weight and len(sample.rows)):
        return Calibration()
    columns = _network_columns(spec, sums)
    all_repeats = sample_repeats(sums)
    shares = np.ones(len(sample.rows))
    if columns is not None:
        shares = _shares_by_class(sums, columns, all_repeats)
    used = np.flatnonzero(shares * sample.rows.weights)
    rows = sample.rows.take(used)
    repeats = all_repeats[used]
    # A row's copies leave the fit with it. Its natural repeats stay, as they would for a new row.
    scored = solved.left_out(replace(rows, weights=rows.weights / repeats))
    if not spec.settings.calibrates_logistically:
        count = min(float(repeats.sum()), sums.moments.count)
        sharpness = best_inverse_temperature(scored.scores, rows.targets, rows.weights, count)
        return Calibration(sharpness)
    weights = _as_in_the_stream(sums, rows, rows.weights * shares[used], repeats)
    discriminant = None
    if columns is None and solved.joint is None:
        discriminant = _discriminant(sums, solved.ridge)
    return fit_logistic(scored._replace(weights=weights), sums.moments.count, discriminant, columns)


def _network_columns(spec: Spec, sums: Sums) -> NDArray[np.int64] | None:
    """The hidden unit that has each class's probability, or -1. None without a network."""
    layer = spec.layer
    if not isinstance(layer, LearnedLayer):
        return None
    folded = sums.inputs.folded
    index = {folded(label): at for at, label in enumerate(layer.classes, layer.first_output)}
    return np.array([index.get(folded(label), -1) for label in sums.classes], np.int64)


def unseen_shares(sums: Sums, repeats: Array) -> Array:
    """For each row of the sample, how much it counts, given that the layer may have fitted it."""
    sample = sums.sample
    draws = mix(sums.row_keys(sample.rows))
    classes = sample.rows.targets.argmax(axis=1)
    # A row that comes very often is no different for having been trained on. Such rows are
    # sampled up to their class's largest draw, and the others only up to the held-out share.
    largest = np.full(sample.rows.targets.shape[1], HELD_OUT_SHARE)
    np.maximum.at(largest, classes, draws)
    is_frequent = repeats * HELD_OUT_SHARE >= 1
    return np.where(is_frequent, HELD_OUT_SHARE / largest[classes], draws < HELD_OUT_SHARE)


def _shares_by_class(sums: Sums, network_columns: NDArray[np.int64], repeats: Array) -> Array:
    """A class that the network has not seen, or that would have no row left, uses all its rows."""
    shares = unseen_shares(sums, repeats)
    classes = sums.sample.rows.targets.argmax(axis=1)
    takes_all = (network_columns < 0) | (np.bincount(classes, shares, len(sums.classes)) == 0)
    return np.where(takes_all[classes], 1.0, shares)


def _as_in_the_stream(sums: Sums, rows: EncodedRows, weights: Array, repeats: Array) -> Array:
    """Weights that give each class its true share, on a scale at which every row counts fully."""
    classes = rows.targets.argmax(axis=1)
    shares = sums.target_means().clip(1e-300)
    totals = np.bincount(classes, weights, len(shares))
    counts = np.bincount(classes, repeats, len(shares))
    evidence = min(float((counts / shares).max()), sums.moments.count)
    scaled: Array = weights / totals[classes] * shares[classes] * evidence
    return scaled


def _discriminant(sums: Sums, ridge: Ridge) -> tuple[Array, Array] | None:
    """Linear discriminant analysis of the scores, from the sums.

    See Hastie, Tibshirani and Buja, "Flexible Discriminant Analysis by Optimal Scoring", 1994.
    """
    moments = sums.moments
    n = ridge.width
    classes = len(sums.classes)
    if not (2 < classes <= _MOST_DISCRIMINATED and n):
        return None
    gram = moments.spread.gram() / moments.weight
    shares = sums.target_means().clip(1e-12)
    covariance = matmul(ridge.x.T, gram[:n, n:])
    means = covariance / shares
    within = matmul(ridge.x.T, matmul(gram[:n, :n], ridge.x)) - matmul(means, covariance.T)
    # Scores add up to 1, and may separate the classes wholly, so this is singular as it stands.
    floor = (1e-4 + 1 / moments.count) * np.trace(covariance) / classes
    if not floor > 1e-12:
        return None
    matrix = np.linalg.solve(within + floor * np.eye(classes), means).astype(np.float64)
    bias = np.log(shares) - (matrix * (means / 2 + shares[:, None])).sum(axis=0)
    return matrix, bias
