"""What the decoders give, as it comes out of the command."""

import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.saving import FORMS, RECORDS
from tests.formats.test_properties import JSON
from tests.support.cli import learn, run
from tests.support.needs import shared_data


def predictions(store, path):
    return pd.read_csv(io.StringIO(run("predict", store, path).out)).prediction.to_numpy()


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    (path := folder / "clean.csv").write_text(pd.DataFrame(RECORDS).to_csv(index=False), "utf-8")
    learn(path, folder / "store", "--target", "price", "--hidden", 16)
    return path, predictions(folder / "store", path)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_predictions(reference, tmp_path, form):
    clean, expected = reference
    (path := tmp_path / form).write_bytes(FORMS[form]())
    result = learn(path, tmp_path / "store", "--target", "Price", "--hidden", 16).json
    assert (result["rows"], result["rejected"]) == (len(RECORDS), 0)
    assert predictions(tmp_path / "store", clean) == pytest.approx(expected, rel=1e-9)


def test_forms_without_names_give_the_same_predictions(tmp_path):
    from sklearn.datasets import dump_svmlight_file

    table = np.random.default_rng(0).integers(-40, 40, (100, 4)) / 8
    np.save(tmp_path / "a.npy", table)
    np.savetxt(tmp_path / "a.txt", table)
    dump_svmlight_file(table[:, :3], table[:, 3], str(tmp_path / "a.svm"), zero_based=False)
    design = np.column_stack([table[:, :3], np.ones(100)])
    expected = design @ np.linalg.lstsq(design, table[:, 3])[0]
    for name in ("a.npy", "a.txt", "a.svm"):
        target = () if name == "a.svm" else ("--target", "column_4")
        learn(tmp_path / name, tmp_path / f"{name}.store", *target, "--hidden", 0, "--l2", 0)
        assert predictions(tmp_path / f"{name}.store", tmp_path / "a.npy") == pytest.approx(
            expected
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target", "rows"),
    [
        ("bank.csv", "y", 4_521),
        ("housing.csv", "median_house_value", 20_640),
        ("AirQualityUCI.csv", "T", 9_357),
    ],
)
def test_real_files_are_learned_whole_with_no_options(tmp_path, name, target, rows):
    result = learn(shared_data(name), tmp_path / "store", "--target", target).json
    assert (result["rows"], result["rejected"]) == (rows, 0)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from(list(RECORDS[0])), JSON), max_size=20))
def test_no_json_in_any_cell_makes_the_model_infinite(changes):
    strays = [RECORDS[0] | {key: value} for key, value in [*changes, ("area", 1e300)]]
    with tempfile.TemporaryDirectory() as folder:
        clean, dirty, store = (Path(folder, name) for name in ("a.jsonl", "b.jsonl", "store"))
        clean.write_text("\n".join(map(json.dumps, RECORDS)))
        dirty.write_text("\n".join(map(json.dumps, strays + RECORDS)))
        learn(clean, store, "--target", "price", "--hidden", 8)
        result = learn(dirty, store).json
        assert result["rows"] + result["rejected"] == len(strays) + len(RECORDS)
        assert np.isfinite(predictions(store, clean)).all()


def test_one_huge_value_leaves_the_model_as_it_would_be(reference, tmp_path):
    clean, expected = reference
    (path := tmp_path / "huge.csv").write_bytes(clean.read_bytes() + b"1e300,1,x,True,2024-01-01,1")
    result = learn(path, tmp_path / "store", "--target", "price", "--hidden", 16).json
    assert result["rejected"] == 1
    assert predictions(tmp_path / "store", clean) == pytest.approx(expected, rel=1e-9)
