"""`predict` and `evaluate` name the values and labels that the model has never seen."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.serving.running import COMMAND
from tests.support import needs, tables
from tests.support.cli import learn, run


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("plans"), tables.regression(600)
    table["shop"] = [f"shop number {at % 40}" if at % 41 else "Zeebrugge" for at in range(600)]
    table["y"] = np.where(table.y > 1, "high", "low")
    rows = tables.saved(table, folder / "rows.csv")
    learn(rows, folder / "store", *tables.LINEAR, "--categorical", "shop")
    return folder / "store"


def rows_with(path, **columns):
    usual = {"a": 0, "b": 0, "c": 0, "city": "Ghent", "shop": "Zeebrugge", "y": "low"}
    return tables.saved(pd.DataFrame(usual | columns), path / "rows.csv")


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_each_column_gets_one_line_with_the_likeliest_known_value_first(command, store, tmp_path):
    path = rows_with(tmp_path, city=["Namur"] * 50 + ["Mons", "Gent"], shop="Zeebruge")
    shop, city = run(command, store, path, "--batch-size", 10).err.splitlines()
    assert 'Column "city" has values that the model has never seen: "Mons", "Gent".' in city
    assert all(f'"{known}"' in city for known in ("Ghent", "Liège", "Namur"))
    assert 'seen: "Zeebruge". It knows "Zeebrugge", "shop' in shop
    assert shop.endswith("and 33 more.")


def test_known_and_missing_values_get_no_line(store, tmp_path):
    done = run("evaluate", store, rows_with(tmp_path, city=["Namur", None]), "--json")
    assert (done.err, done.json["unseen_values"], done.json["unseen_labels"]) == ("", {}, {})


def test_unseen_labels_are_counted_and_count_as_wrong(store, tmp_path):
    path = rows_with(tmp_path, a=-9, y=["high.", "low.", "low.", "low"])
    done = run("evaluate", store, path, "--json", "--batch-size", 2)
    assert 'There are 3, with "low.", "high.". It knows "low", "high".' in done.err
    assert done.json["unseen_labels"] == {"low.": 2, "high.": 1}
    assert done.json["metrics"]["accuracy"] == 0.25


def test_a_new_value_in_every_row_floods_nothing(store, tmp_path):
    names = [f"{at}{'x' * 200}" for at in range(5000)]
    done = run("evaluate", store, rows_with(tmp_path, city=names, y=names), "--json")
    assert (len(done.err.splitlines()), done.err.count("and many more")) == (2, 2)
    assert len(done.err) < 1500
    assert len(done.json["unseen_values"]["city"]) == len(done.json["unseen_labels"]) == 100


@pytest.mark.slow
def test_a_pipe_that_stays_open_is_told_at_once(store):
    pipes = dict.fromkeys(("stdin", "stderr"), subprocess.PIPE) | {"stdout": subprocess.DEVNULL}
    with subprocess.Popen([COMMAND, "predict", store, "-"], text=True, **pipes) as process:
        process.stdin.write("a,b,c,city,shop\n" + "0,0,0,Mons,Zeebrugge\n" * 2000)
        process.stdin.flush()
        assert 'never seen: "Mons"' in process.stderr.readline()
        assert process.communicate()[1] == ""


def test_a_released_store_names_a_value_in_another_letter_case(tmp_path):
    fixtures = needs.ROOT / "tests/store/format-1"
    table = pd.read_csv(fixtures / "rows.csv")
    path = tables.saved(table.assign(city=table.city.str.upper()), tmp_path / "rows.csv")
    said = run("predict", fixtures / "elm", path).err
    first = table.city.dropna().iloc[0]
    assert f'never seen: "{first.upper()}"' in said
    assert f'It knows "{first}"' in said
