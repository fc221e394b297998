"""NIST's reference sets for linear regression, with their certified coefficients."""

import re

import numpy as np

from tests.support.needs import shared_data

NAMES = ["Filip", "Longley", "NoInt1", "Norris", "Pontius", "Wampler1", "Wampler4"]


def load(name):
    """X without a column of ones, y, the certified coefficients, and whether there is an intercept.

    An intercept comes first among the coefficients. Polynomial sets have their powers in X.
    """
    lines = (shared_data("nist") / f"{name}.dat").read_text().splitlines()
    terms = dict(re.findall(r"^\s+B(\d+)\s+(\S+)\s+\S+\s*$", "\n".join(lines[:60]), re.MULTILINE))
    certified, has_intercept = np.array(list(terms.values()), dtype=float), "0" in terms
    data = np.loadtxt(lines[60:])
    y, X = data[:, 0], data[:, 1:]
    if X.shape[1] == 1:
        X = X ** np.arange(1, len(certified) - has_intercept + 1)
    return X, y, certified, has_intercept


def digits(estimate, certified):
    """Correct digits of the worst coefficient, up to the 15 that are certified."""
    worst = np.max(np.abs((np.asarray(estimate) - certified) / certified))
    return float(-np.log10(np.maximum(worst, 1e-15)))
