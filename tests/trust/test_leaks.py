"""A column that almost determines the target is named, and an honest one is not."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.support.cli import learn

ROWS = 1500


def honest(task):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(ROWS, 2)), columns=["a", "b"])
    rows["city"] = random.choice(["Oslo", "Rome", "Lima"], ROWS)
    signal = 3 * rows.a + random.normal(size=ROWS)
    targets = {"amount": np.exp(signal / 3), "even": signal > 0, "rare": signal > 6}
    return rows.assign(y=targets[task] * 1)


def named(rows, folder):
    rows.to_csv(folder / "rows.csv", index=False)
    log = learn(folder / "rows.csv", folder / "store", "--target", "y", "--hidden", 0).err
    return re.findall(r'Column "(\w+)" alone almost determines the target', log)


NOISE = np.random.default_rng(1).random(ROWS)
LEAKS = {
    "a word for the class": ("even", lambda y: np.where(y, "closed", "open")),
    "the same with a few errors": ("even", lambda y: np.where(y != (NOISE < 0.005), "a", "b")),
    "an amount that one class has": ("rare", lambda y: y * (1 + NOISE)),
    "a number that one class lacks": ("even", lambda y: np.where(y, NOISE, np.nan)),
    "a date that one class lacks": ("even", lambda y: np.where(y, "2024-01-05", "")),
    "the target with tax": ("amount", lambda y: (1.2 * y).round(2)),
    "its logarithm": ("amount", np.log),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_leak_is_named_once(leak, tmp_path):
    task, make = LEAKS[leak]
    rows = honest(task)
    assert named(rows.assign(later=make(rows.y)), tmp_path) == ["later"]


def test_a_copy_of_the_target_is_found_in_few_rows(tmp_path):
    rows = honest("amount")[:107]
    assert named(rows.assign(later=2 * rows.y), tmp_path) == ["later"]


@pytest.mark.parametrize("task", ["amount", "even", "rare"])
def test_a_strong_column_is_no_leak_and_nor_is_an_id_of_repeated_rows(task, tmp_path):
    rows = honest(task).assign(order=[f"o{n}" for n in range(ROWS)])
    assert named(pd.concat([rows, rows]), tmp_path) == []
