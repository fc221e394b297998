"""`evaluate --against` scores two models on the same rows, each as it would be scored alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from online_sqn import SQNClassifier
from tests.history.streams import sales
from tests.support import tables
from tests.support.cli import learn, run

OLD = tables.regression(400)
NEW = tables.regression(600, seed=1)
CLASSIFIER = ("--target", "y", "--hidden", 0)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(table, name="new"):
    return tables.saved(table, Path(f"{name}.csv"))


def learned(store, table, *options):
    learn(saved(table, store), store, *(options or tables.LINEAR))


def evaluated(store, source, *options):
    return run("evaluate", store, source, "--json", *options).json


def refusal(*options, source=None):
    return run("evaluate", "a", source or saved(NEW), "--against", "b", *options, status=2).err


def compared_as_alone(source, *options):
    """The comparison of the stores a and b, which must have the measures that each has alone."""
    result = evaluated("a", source, "--against", "b", *options)
    assert result["metrics"] == pytest.approx(evaluated("a", source, *options)["metrics"])
    other = evaluated("b", source, *options)["metrics"]
    assert result["against"]["metrics"] == pytest.approx(other)
    for name, found in result["comparison"]["differences"].items():
        assert found["difference"] == pytest.approx(result["metrics"][name] - other[name])
    return result


def yes_or_no(table):
    return table.assign(y=np.where(table.y + table.c**2 > 2, "yes", "no"))


def test_the_better_model_is_named_whichever_comes_first():
    learned("a", OLD)
    learned("b", OLD.drop(columns="b"))
    source = saved(NEW)
    assert compared_as_alone(source)["comparison"]["better"] == "model"
    assert evaluated("b", source, "--against", "a")["comparison"]["better"] == "against"
    printed = run("evaluate", "b", source, "--against", "a")
    assert printed.out.splitlines()[-1].startswith("B is better: its RMSE is lower by")
    assert printed.err == ""


def test_few_rows_give_scipys_paired_interval():
    learned("a", OLD)
    learned("b", OLD.drop(columns="city"))
    source = saved(NEW[:40])
    errors = [abs(tables.predictions(store, source).prediction - NEW.y[:40]) for store in "ab"]
    found = compared_as_alone(source)["comparison"]["differences"]["mae"]
    wanted = stats.ttest_rel(*errors).confidence_interval()
    assert (found["lower"], found["upper"]) == pytest.approx(wanted)


def test_a_model_does_not_beat_itself():
    learned("a", yes_or_no(OLD), *CLASSIFIER)
    source = saved(yes_or_no(NEW))
    comparison = evaluated("a", source, "--against", "a")["comparison"]
    assert comparison["better"] is None
    none = {"difference": 0, "lower": None, "upper": None}
    assert comparison["differences"] == dict.fromkeys(["log_loss", "accuracy", "roc_auc"], none)
    assert "cannot tell" in run("evaluate", "a", source, "--against", "a").out


def test_a_version_can_be_named_in_three_ways():
    learned("a", OLD[:8])
    early = evaluated("a", saved(NEW))
    learned("a", OLD)
    file = min(Path("a/snapshots").glob(f"*0{early['version']}.*"))
    version = ("--against-version", early["version"])
    for options in (version, ("--against", "a", *version), ("--against", file)):
        result = evaluated("a", "new.csv", *options)
        assert result["version"] > result["against"]["version"] == early["version"]
        assert result["against"]["metrics"] == early["metrics"]
    assert "no version 99" in run("evaluate", "a", "new.csv", "--against-version=99", status=1).err


def test_a_row_that_either_rejects_counts_for_neither():
    learned("a", OLD.drop(columns="c"))
    learned("b", OLD.drop(columns="b"))
    table = NEW.astype(object)
    table.loc[0:1, "b"] = "broken"
    table.loc[2:4, "c"] = "broken"
    table.loc[5, "y"] = "broken"
    printed = run("evaluate", "a", saved(table), "--against", "b")
    assert "3 rows that only B cannot score" in printed.out
    assert printed.err.count("Warning: --against: new.csv") == 3
    assert printed.err.count("Warning: new.csv") == 3
    result = evaluated("a", "new.csv", "--against", "b")
    assert (result["rows"], result["rejected"]) == (594, 6)
    assert result["comparison"]["rejected_only_by_model"] == 2
    assert result["comparison"]["rejected_only_by_against"] == 3
    clean = compared_as_alone(saved(NEW[6:]))
    assert result["metrics"] == pytest.approx(clean["metrics"])
    assert result["against"]["metrics"] == pytest.approx(clean["against"]["metrics"])
    hopeless = run("evaluate", "a", saved(NEW.assign(c="broken")), "--against", "b", status=1)
    assert "no row that both models can score. --against: new.csv, line 2" in hopeless.err


def test_one_reads_a_column_as_numbers_and_the_other_as_codes():
    table = pd.concat([NEW] * 40).assign(release=["3.10", "3.1", "-200"] * 8000)
    table["y"] += table.release == "3.10"
    learned("a", table[:600], *tables.LINEAR, "--na-value", -200)
    learned("b", table[:600], *tables.LINEAR, "--categorical", "release")
    assert compared_as_alone(saved(table))["comparison"]["better"] == "against"


def test_each_model_keeps_its_own_history():
    rows = sales()
    options = ("--target=units", "--hidden=0", "--l2=1")
    learned("a", rows[:1800], *options)
    learned("b", rows[:1800], *options, "--history-by=store")
    assert compared_as_alone(saved(rows[1800:]))["rows"] == len(rows) - 1800
    result = evaluated("a", saved(rows[900:]), "--against", "b")
    assert result["comparison"]["rejected_only_by_against"] == result["rejected"] > 0


def test_the_weights_of_either_model_count_for_both():
    learned("a", OLD)
    learned("b", OLD.drop(columns="b").assign(w=2), *tables.LINEAR, "--weight", "w")
    table = NEW.assign(w=np.arange(600) % 4)
    weighted = evaluated("a", saved(table), "--against", "b")
    repeated = compared_as_alone(saved(NEW.loc[NEW.index.repeat(table.w)]))
    assert (weighted["comparison"]["weight"], repeated["comparison"]["weight"]) == ("w", None)
    assert weighted["metrics"] == pytest.approx(repeated["metrics"])
    for name, found in weighted["comparison"]["differences"].items():
        wanted = repeated["comparison"]["differences"][name]["difference"]
        assert found["difference"] == pytest.approx(wanted)


def test_a_saved_estimator_with_another_order_of_classes():
    learned("a", yes_or_no(OLD).replace({"y": {"no": 9, "yes": 10}}), *CLASSIFIER)
    labels = yes_or_no(OLD).y.map({"no": "9", "yes": "10"})
    estimator = SQNClassifier()
    estimator.learn_many(OLD[["a"]], labels)
    estimator.save("b")
    source = saved(yes_or_no(NEW).replace({"y": {"no": 9, "yes": 10}}))
    result = compared_as_alone(source, "--target", "y", "--threshold", 0.3)
    assert result["comparison"]["differences"]["roc_auc"]["lower"] > 0
    assert evaluated("b", source, "--against", "a")["comparison"]["better"] == "against"


def test_a_class_that_only_one_knows_counts_against_the_other():
    table = tables.classification(600)
    learned("a", table, *CLASSIFIER)
    learned("b", table[table.y != "down"], *CLASSIFIER)
    source = saved(table)
    result = compared_as_alone(source)
    assert result["against"]["unseen_labels"] == {"down": (table.y == "down").sum()}
    assert list(result["comparison"]["differences"]) == ["log_loss", "accuracy"]
    printed = run("evaluate", "a", source, "--against", "b")
    assert "B does not know some labels" in printed.out
    assert "--against: Rows with a label" in printed.err


def test_each_segment_is_compared_as_its_rows_would_be_alone():
    learned("a", OLD.assign(y=OLD.y + (OLD.city == "Namur")))
    learned("b", OLD.assign(y=OLD.y + 2 * (OLD.city == "Ghent")))
    options = ("--against", "b", "--by", "city", "--batch-size", 50)
    found = {each["value"]: each for each in evaluated("a", saved(NEW), *options)["segments"]}
    assert next(iter(found)) == "Namur"
    assert found["Namur"]["comparison"]["better"] == "against"
    assert found["Ghent"]["comparison"]["better"] == "model"
    assert "The RMSE of A and B" in run("evaluate", "a", "new.csv", *options).out
    for city in ("Namur", "Ghent"):
        alone = evaluated("a", saved(NEW[NEW.city == city]), "--against", "b")
        assert found[city]["against"]["metrics"] == pytest.approx(alone["against"]["metrics"])
        for name, wanted in alone["comparison"]["differences"].items():
            assert found[city]["comparison"]["differences"][name] == pytest.approx(wanted)


def test_a_classifier_against_a_regression_is_refused():
    learned("a", OLD)
    learned("b", yes_or_no(OLD), *CLASSIFIER)
    assert "--against names a classifier, but STORE is a regression" in refusal()


@pytest.mark.parametrize(
    ("classes", "options", "message"),
    [
        ({"yes": "up", "no": "down"}, (), "no class in common"),
        ({"no": "maybe"}, ("--threshold", 0.3), "the same two classes"),
        ({"no": "maybe"}, ("--positive", "no"), '--against: --positive "no" is not one'),
    ],
)
def test_classes_that_do_not_compare_are_refused(classes, options, message):
    learned("a", yes_or_no(OLD), *CLASSIFIER)
    learned("b", yes_or_no(OLD).replace({"y": classes}), *CLASSIFIER)
    assert message in refusal(*options)


@pytest.mark.parametrize("option", [("--not-na", "NA"), ("--decimal", ".")])
def test_other_rules_for_cells_are_refused_until_the_user_chooses(option):
    learned("a", OLD)
    learned("b", OLD.replace({"Ghent": "NA"}), *tables.LINEAR, *option)
    assert option[0] in refusal()
    compared_as_alone(saved(NEW.replace({"Ghent": "NA"})), *option)


def test_other_targets_are_refused_until_the_user_chooses():
    learned("a", OLD)
    learned("b", OLD.rename(columns={"y": "price"}), "--target", "price", "--hidden", 0)
    assert 'STORE predicts "y", and --against predicts "price"' in refusal()
    compared_as_alone(saved(NEW), "--target", "y")


def test_two_weight_columns_are_refused():
    learned("a", OLD.assign(v=2), *tables.LINEAR, "--weight", "v")
    learned("b", OLD.assign(w=2), *tables.LINEAR, "--weight", "w")
    assert "different columns" in refusal(source=saved(NEW.assign(v=1, w=2)))


def test_a_model_of_an_old_format_compares_only_on_text():
    folder = Path(__file__).parents[1] / "store/format-1"
    table = pd.read_csv(folder / "rows.csv")
    learned("a", table[["a", "b", "y"]])
    Path("b").write_bytes((folder / "saved.safetensors").read_bytes())
    compared_as_alone(folder / "rows.csv", "--target", "y")
    table.to_parquet("rows.parquet")
    assert "older rules" in refusal(source="rows.parquet")
