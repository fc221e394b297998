"""The data sets that estimators are compared on, as lists of River's (x, y) pairs."""

import gzip
from functools import cache

import numpy as np
import pandas as pd
from river import datasets

from benchmarks.harness import DATA


def _csv(name, target, **options):
    table = pd.read_csv(DATA / name, **options)
    return list(zip(table.drop(columns=target).to_dict("records"), table[target], strict=True))


CLASSIFICATION = {
    "Phishing": lambda: list(datasets.Phishing()),
    "Bananas": lambda: list(datasets.Bananas()),
    "ImageSegments": lambda: list(datasets.ImageSegments()),
    "bank.csv": lambda: _csv("bank.csv", "y", sep=";"),
    "elec.csv": lambda: _csv("elec.csv", "class"),
}
REGRESSION = {
    "TrumpApproval": lambda: list(datasets.TrumpApproval()),
    "housing.csv": lambda: _csv("housing.csv", "median_house_value"),
    "Friedman": lambda: list(datasets.synth.Friedman(seed=0).take(10_000)),
}


def as_numbers(stream):
    """What the peers need: texts one-hot, and a missing number at the mean of those before."""
    table = pd.get_dummies(pd.DataFrame([x for x, _ in stream])).astype(float)
    table = table.fillna(table.expanding().mean()).fillna(0)
    return list(zip(table.to_dict("records"), (y for _, y in stream), strict=True))


@cache
def mnist(part):
    """Rows of 784 bytes, and labels. `part` is "train" or "t10k"."""

    def body(name, header):
        data = gzip.decompress((DATA / "mnist" / name).read_bytes())
        return np.frombuffer(data, np.uint8, offset=header)

    images = body(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 784)
    return images, body(f"{part}-labels-idx1-ubyte.gz", 8)
