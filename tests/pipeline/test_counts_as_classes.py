"""A count that is mostly 0 passes for classes, and gets a warning."""

import numpy as np
import pandas as pd
import pytest

from tests.serving.models import rows_in
from tests.serving.running import eventually, learning
from tests.support import tables
from tests.support.cli import inspect, learn

ROWS = 1500
RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal(ROWS)
COUNTS = RANDOM.poisson(np.exp(-1.5 + 0.5 * X))
OPTIONS = ("--target", "y", "--hidden", 0, "--batch-size", 100)
WARNING = "looks like a count"


def source(labels, folder):
    return tables.saved(pd.DataFrame({"x": X, "y": labels}), folder / "rows.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [COUNTS, np.sort(COUNTS), COUNTS.astype(float), (X > 0.5) * RANDOM.poisson(4, ROWS)],
    ids=["poisson", "sorted", "floats", "zero-inflated"],
)
def test_learn_warns_once_and_names_the_remedy(labels, store, tmp_path):
    errors = learn(source(labels, tmp_path), store, *OPTIONS).err
    assert errors.count(WARNING) == 1
    assert f'Warning: The target "y" {WARNING} that is 0 in {np.mean(labels == 0):.0%}' in errors
    assert "--task regression" in errors


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        COUNTS.clip(max=1),
        RANDOM.integers(10, size=ROWS),
        np.repeat([0, 1, 2, 3], [600, 150, 350, 400]),
        COUNTS.clip(max=2) * np.where(X > 0, 1, -1),
        np.array(["0", "1", "2", "many"])[(2 * COUNTS).clip(max=3)],
        np.array(["none", "one", "many"])[COUNTS.clip(max=2)],
    ],
    ids=["rare class", "digits", "sorted classes", "signs", "some text", "text"],
)
def test_ordinary_classes_get_no_warning(labels, store, tmp_path):
    assert WARNING not in learn(source(labels, tmp_path), store, *OPTIONS).err
    assert inspect(store)["task"] == "classification"


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_a_task_that_was_given_is_not_doubted_in_any_run(task, store, tmp_path):
    assert WARNING not in learn(source(COUNTS, tmp_path), store, *OPTIONS, "--task", task).err
    later = learn(source(COUNTS[::-1], tmp_path / "later"), store)
    assert later.json["rows"] == ROWS
    assert WARNING not in later.err


def test_a_target_that_its_file_declares_nominal_is_not_doubted(store, tmp_path):
    path = tmp_path / "rows.arff"
    head = "@relation r\n@attribute x numeric\n@attribute y {0,1,2}\n@data\n"
    rows = pd.DataFrame({"x": X, "y": COUNTS.clip(max=2)})
    path.write_text(head + rows.to_csv(index=False, header=False))
    assert WARNING not in learn(path, store, *OPTIONS).err


@pytest.mark.slow
def test_a_server_warns_once_when_later_labels_show_a_count(store, caplog):
    rows = pd.DataFrame({"x": X, "y": COUNTS}).to_dict("records")
    first = [row | {"y": min(row["y"], 1)} for row in rows]
    sent = 0
    options = ("--learn", "--target", "y", "--hidden", 0, "--snapshot-every", 0.1)
    with learning(store, *options) as client:
        for body, warnings in ((first, 0), (rows, 1), (rows, 1)):
            sent += client.post("/learn", json=body).json()["accepted"]
            eventually(lambda sent=sent: rows_in(store) == sent)
            assert caplog.text.count(WARNING) == warnings
