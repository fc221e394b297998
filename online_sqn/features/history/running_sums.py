"""The sums of each series as they stood at each row's own time."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from online_sqn.features.history.decayed_sums import (
    NEVER,
    NO_KEY,
    DecayedSums,
    Hashes,
    SeriesLabels,
    Times,
    decay,
    find,
    numbered,
    starts_a_run,
)
from online_sqn.solvers.blas import Array


def as_of(
    entries: DecayedSums, labels: SeriesLabels, hashes: Hashes, times: Times, half_lives: Array
) -> tuple[Times, Array]:
    """For each row and each of its series, the sum of the entries and labels up to the row's time.

    `hashes` is rows × series, and has the series of every entry. Returns the time of the last of
    those terms, and the sums as they stood then: columns × half-lives × rows × series.
    """
    width = hashes.shape[1]
    ordered, numbers = numbered(np.concatenate([labels.hashes, hashes]))
    of_labels = numbers[: len(labels.times)].ravel()
    asked = numbers[len(labels.times) :].ravel()
    is_wanted = np.zeros(len(ordered), bool)
    is_wanted[asked] = True
    is_wanted &= ordered != NO_KEY
    cells = np.flatnonzero(is_wanted.take(of_labels))
    label_of_cell = cells // width

    # The terms of the sums are the entries, and then each label in each wanted series.
    of_entries, _ = find(ordered, entries.hashes)
    term_series = np.concatenate([of_entries, of_labels.take(cells)])
    term_times = np.concatenate([entries.times, labels.times.take(label_of_cell)])
    order, latest = _in_order(term_series, term_times, asked, times.repeat(width))
    term_series = term_series.take(order)
    term_times = term_times.take(order)
    # The index -1 gets a term that is added at the end, and has no label.
    latest[np.append(term_series, -1).take(latest) != asked] = -1

    terms = np.zeros((len(labels.columns), len(half_lives), len(entries) + len(labels.times) + 1))
    terms[:, :, : len(entries)] = entries.sums.T
    terms[:, :, len(entries) : -1] = labels.columns[:, None]
    sources = np.concatenate([np.arange(len(entries)), len(entries) + label_of_cell])
    terms = terms.take(np.append(sources.take(order), -1), axis=2)
    running = _running_sums(terms, term_series, term_times, half_lives)

    latest = latest.reshape(hashes.shape)
    return np.append(term_times, NEVER).take(latest), running.take(latest, axis=2)


def _in_order(
    series: NDArray[np.intp], times: Times, asked_series: NDArray[np.intp], asked_times: Times
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The terms' order by series and time, and the place in it of the last before each question."""
    all_series = np.concatenate([series, asked_series])
    # NumPy sorts whole numbers of up to 16 bits in linear time.
    all_series = all_series.astype(np.min_scalar_type(all_series.max()))
    # The sort is stable, so a question comes after the terms of its own time.
    order = np.lexsort((np.concatenate([times, asked_times]), all_series))
    is_term = order < len(series)
    places = np.empty(len(order), np.intp)
    places[order] = np.cumsum(is_term) - 1
    return order.compress(is_term), places[len(series) :]


def _running_sums(terms: Array, series: NDArray[np.intp], times: Times, half_lives: Array) -> Array:
    """It overwrites `terms`, which are columns × half-lives × terms, with one of zeros at the end.

    Each sum is its own term plus the last sum, decayed. That is a bidiagonal system, which LAPACK
    solves without a loop in Python.
    """
    count = len(times)
    if count < 2:
        return terms
    elapsed = np.diff(times)
    elapsed[starts_a_run(series)[1:]] = -NEVER
    band = np.zeros((len(half_lives), count + 1, 2))
    np.negative(decay(elapsed, half_lives), out=band[:, : count - 1, 1])
    right_sides = terms.reshape(len(terms), -1).T
    solved, _ = dtbtrs(band.reshape(-1, 2).T, right_sides, uplo="L", diag="U", overwrite_b=True)
    sums: Array = solved.T.reshape(terms.shape)
    return sums
