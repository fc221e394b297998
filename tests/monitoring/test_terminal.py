"""What people read in a terminal."""

import os
import pty
import subprocess
from contextlib import suppress

import pandas as pd
import pytest

from online_sqn.cli.jobs import in_words
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.progress import Progress
from online_sqn.monitoring.terminal import _Status
from tests.monitoring.scoring import board, feed, logistic_rows
from tests.serving.running import COMMAND
from tests.support import tables
from tests.support.cli import run

# A title change, a screen wipe, the one-byte form of an escape, and a bell.
CODES = "\x1b]0;owned\x07\x1b[2J\x9b31m"
RAW = ("\x1b]", "\x1b[2J", "\x9b", "\x07")


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    line, shown = [COMMAND, *map(str, arguments)], b""
    with subprocess.Popen(line, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):
            while part := os.read(ours, 65536):
                shown += part
    os.close(ours)
    assert process.returncode == 0, shown
    return shown.decode()


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("codes"), tables.regression(300)
    table["y"] = (table.y > 1).map({True: f"yes{CODES}", False: "no"})
    table = table.replace({"city": {"Ghent": f"Ghent{CODES}"}}).rename(columns={"a": f"a{CODES}"})
    path = tables.saved(table, folder / "rows.csv")
    learned = run("learn", path, "--store", folder / "store", *tables.LINEAR)
    return folder / "store", path, learned


def assert_spelled_out(text):
    assert r"\x1b]0;owned" in text
    assert not any(code in text for code in RAW)


def test_summaries_and_warnings_spell_control_codes_out(hostile, tmp_path):
    store, path, learned = hostile
    other = pd.read_csv(path).rename(columns={"b": f"z{CODES}"}).astype(str)
    other.loc[0, "c"] = other.loc[1, "city"] = other.loc[2, "y"] = f"new{CODES}"
    evaluated = run("evaluate", store, tables.saved(other, tmp_path / "other.csv"))
    predicted = run("predict", store, path, "--threshold", 0.3)
    for text in (
        learned.out,
        evaluated.out,
        evaluated.err,
        predicted.err,
        run("inspect", store).out,
    ):
        assert_spelled_out(text)
    assert not any(code in run("inspect", store, "--json").out for code in RAW)


@pytest.mark.slow
@pytest.mark.parametrize("output", [(), ("--output", "/dev/stdout")])
def test_csv_on_a_terminal_spells_control_codes_out(hostile, output):
    store, path, _ = hostile
    shown = on_a_terminal("predict", store, path, "--probabilities", "--id", "city", *output)
    assert_spelled_out(shown)
    assert len(shown.splitlines()) == 301


@pytest.mark.slow
def test_a_report_on_a_terminal_spells_control_codes_out(hostile):
    assert_spelled_out(on_a_terminal("report", hostile[0], "--output", "-"))


def test_a_pipe_keeps_the_data(hostile):
    store, path, _ = hostile
    found = tables.predictions(store, path, "--id", "city")
    assert found.city.equals(pd.read_csv(path).city)
    assert set(found.prediction) == {f"yes{CODES}", "no"}


def test_the_progress_line_shows_training_a_rare_class_and_waiting_rows():
    training = Progress(training=0.42, rows_retained=4096)
    assert str(_Status(training)) == "Training the hidden layer on 4,096 rows: 42%"
    progress, scoreboard = board()
    feed(progress, scoreboard, *logistic_rows(20_000, -5, 2))
    progress.join = JoinStats(60, 1, rows_waiting=1200)
    line = str(_Status(progress))
    assert "rows/s, ROC AUC 0.8955 (recent" in line
    assert line.endswith("waiting for a label 1,200")


@pytest.mark.parametrize(
    ("method", "said"),
    [("test-then-train", "scored before it was learned"), ("held-out", "on 4 rows, each left out")],
)
def test_learn_says_what_its_figure_measures(method, said):
    result = {"rows": 5, "rejected": 0, "version": 1, "metrics": {"r2": 0.73}, "metrics_rows": 4}
    line = in_words(result | {"metrics_method": method}, "store").splitlines()[1]
    assert said in line
    assert line.endswith(": R² 0.73.")
