"""Quantiles from /predict and from the inference route."""

import json

import jsonschema
import numpy as np
import pytest
import tritonclient.http as triton

from online_sqn import limits
from tests.serving.models import fares, points, rows_in, trips
from tests.serving.running import eventually, learning
from tests.serving.test_inference import COLUMNS, ROWS, infer
from tests.serving.test_learn import FIRST, JOIN, logged

INFER = "/v2/models/default/infer"
MATRIX = {"name": "x", "datatype": "FP64", "shape": [1, 4], "data": [1, 2, 3, 0]}
TOO_MANY = [n / 102 for n in range(1, 102)]


def predict(client, rows, **query):
    return client.post("/predict", json=rows, params=query).raise_for_status().json()


def test_new_targets_are_below_each_quantile_as_often_as_it_says(regression):
    levels = [0.9, 0.05, 0.5]
    rows = trips(5000, seed=2)
    quantiles = np.array(predict(regression, rows, quantile=levels)["quantiles"])
    below = fares(rows, seed=2)[:, None] <= quantiles
    assert below.mean(axis=0) == pytest.approx(levels, abs=0.03)


def test_one_row_gets_quantiles_beside_its_interval_and_prediction(regression):
    reply = predict(regression, ROWS[0], quantile=[0.1, 0.9], interval=0.8)
    np.testing.assert_allclose(reply["quantiles"], reply["intervals"])
    assert reply["predictions"] == pytest.approx(predict(regression, ROWS[0])["predictions"])
    assert predict(regression, ROWS[0], quantile=0.1).keys() == {
        "version",
        "predictions",
        "quantiles",
    }
    assert predict(regression, [], quantile=0.1)["quantiles"] == []


@pytest.mark.parametrize(
    ("levels", "said"),
    [
        *(([level], "between 0 and 1") for level in (0, 1, 90, "nan", "median", "")),
        ([0.5, "0.50"], "twice"),
        (TOO_MANY, "at most 100"),
    ],
)
def test_bad_levels_get_a_400_that_names_the_parameter(regression, levels, said):
    asked = {"inputs": [MATRIX], "parameters": {"quantile": ",".join(map(str, levels))}}
    replies = (
        regression.post("/predict", json=ROWS[0], params={"quantile": levels}),
        regression.post(INFER, json=asked),
    )
    for reply in replies:
        assert reply.status_code == 400
        assert '"quantile"' in reply.json()["error"]
        assert said in reply.json()["error"]


def test_a_classifier_has_no_quantiles(classifier):
    replies = (
        classifier.post("/predict?quantile=0.5", json=ROWS[0]),
        classifier.post(INFER, json={"inputs": [MATRIX], "parameters": {"quantile": 0.5}}),
    )
    for reply in replies:
        assert reply.status_code == 400
        assert '"quantile" is for a regression' in reply.json()["error"]


def test_quantiles_count_towards_the_size_of_a_reply(regression, monkeypatch):
    monkeypatch.setattr(limits, "DECOMPRESSED_BYTES", 50_000)
    assert len(predict(regression, ROWS, quantile=0.5)["quantiles"]) == len(ROWS)
    reply = regression.post("/predict", json=ROWS, params={"quantile": TOO_MANY[:100]})
    assert reply.status_code == 413
    assert "the limit for 100 quantiles" in reply.json()["error"]


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize(
    ("given", "levels"),
    [(0.9, [0.9]), ([0.9, 0.1], [0.9, 0.1]), ("0.9, 0.1", [0.9, 0.1]), (None, [0.05, 0.5, 0.95])],
)
def test_the_inference_route_gives_the_quantiles_of_predict(regression, binary, given, levels):
    outputs = [triton.InferRequestedOutput("quantile", binary)]
    result = infer(regression, COLUMNS, outputs=outputs, parameters=given and {"quantile": given})
    wanted = predict(regression, ROWS, quantile=levels)["quantiles"]
    np.testing.assert_allclose(result.as_numpy("quantile"), wanted, strict=True)


@pytest.mark.parametrize(
    ("parameters", "names"),
    [
        ({}, ["prediction"]),
        ({"interval": 0.5}, ["prediction", "interval"]),
        ({"quantile": 0.5}, ["prediction", "quantile"]),
        ({"quantile": "0.1,0.5", "interval": 0.5}, ["prediction", "interval", "quantile"]),
        ({"quantile": [0.1, 0.5]}, ["prediction", "quantile"]),
    ],
)
def test_a_parameter_adds_its_output_and_is_in_the_document(regression, parameters, names):
    reply = regression.post(INFER, json={"inputs": [MATRIX], "parameters": parameters}).json()
    assert [output["name"] for output in reply["outputs"]] == names
    schemas = regression.get("/openapi.json").json()["components"]["schemas"]
    described = schemas["InferRequest"]["properties"]["parameters"]
    jsonschema.validate(parameters, described | {"additionalProperties": False})


@pytest.mark.slow
def test_a_row_that_asks_for_quantiles_is_recorded_like_any_other(tmp_path):
    store = tmp_path / "store"
    with learning(store, *JOIN) as client:
        client.post("/learn", json=FIRST).raise_for_status()
        eventually(lambda: rows_in(store) and client.post("/predict", json=[]).is_success)
        reply = predict(client, points(1)[0] | {"id": "first"}, quantile=[0.1, 0.9])
        [row] = eventually(lambda: [row for row in logged(store) if "id" in row])
    assert reply["recorded"] == 1
    assert np.shape(reply["quantiles"]) == (1, 2)
    assert json.loads(row["_served"])["prediction"] == reply["predictions"][0]
