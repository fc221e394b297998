"""A row of weight 0 counts as read, and changes nothing in the model."""

import numpy as np
import pandas as pd
import pytest

from tests.support import tables
from tests.support.cli import inspect, learn

WEIGHTED = ("--target", "y", "--weight", "w")


def with_junk(table, target):
    """The table with rows of weight 0 all through it, whose cells no other row has."""
    junk = table[::7].assign(a=1e6, b=np.nan, city="Atlantis", y=target, w=0)
    return pd.concat([junk, table]).sort_index(kind="stable")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "target", "options"),
    [
        (tables.regression, -9999, ("--hidden", 0)),
        (tables.regression, -9999, ("--hidden", 0, "--half-life", 100)),
        (tables.regression, -9999, ("--hidden", 16, "--layer", "sampled")),
        (tables.classification, "junk", ("--hidden", 0)),
        pytest.param(tables.regression, -9999, ("--hidden", 0, "--adapt"), marks=pytest.mark.slow),
        pytest.param(tables.regression, -9999, ("--hidden", 16), marks=pytest.mark.slow),
    ],
)
def test_the_model_is_that_of_the_other_rows(make, target, options, tmp_path):
    clean = make(1500).assign(w=1)
    new = tables.saved(make(50, seed=1), tmp_path / "new.csv")
    predicted = {}
    for name, table in {"clean": clean, "junk": with_junk(clean, target)}.items():
        source = tables.saved(table, tmp_path / f"{name}.csv")
        assert learn(source, tmp_path / name, *WEIGHTED, *options).json["rows"] == len(table)
        predicted[name] = tables.predictions(tmp_path / name, new)
    pd.testing.assert_frame_equal(predicted["junk"], predicted["clean"], atol=1e-7)


@pytest.mark.parametrize("options", [("--hidden", 0), ("--hidden", 16, "--layer", "sampled")])
def test_a_store_can_begin_with_only_such_rows(options, store, tmp_path):
    first = tables.saved(tables.regression(30).assign(y=-9999.5, w=0), tmp_path / "first.csv")
    second = tables.saved(tables.regression(200, seed=1).assign(w=1), tmp_path / "second.csv")
    assert learn(first, store, *WEIGHTED, "--task", "regression", *options).json["rows"] == 30
    result = learn(second, store).json
    assert result["rows"] == 200
    assert result["metrics"]["rmse"] < 0.2
    assert inspect(store)["rows"] == 230
