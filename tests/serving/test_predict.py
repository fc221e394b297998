import io
import json

import numpy as np
import pyarrow as pa
import pytest

from online_sqn import SQNClassifier, SQNRegressor, load
from tests.serving.models import fares, labelled, saved, trips
from tests.serving.running import learn_from, samples, serving

ROWS = trips(50, seed=1)


def predict(client, rows, **query):
    reply = client.post("/predict", json=rows, params=query)
    assert reply.status_code == 200, reply.text
    return reply.json()


def test_a_regression_answers_as_the_loaded_model_does(regression, fare_store):
    model = load(fare_store)
    expected = [model.predict_one(row) for row in ROWS]
    assert predict(regression, ROWS) == {"version": 1, "predictions": pytest.approx(expected)}
    for row, value in zip(ROWS, expected, strict=True):
        assert predict(regression, row) == {"version": 1, "predictions": [pytest.approx(value)]}


def test_a_classifier_answers_as_the_loaded_model_does(classifier, band_store):
    model = load(band_store)
    for rows in [ROWS, *([row] for row in ROWS)]:
        assert predict(classifier, rows) == {
            "version": 1,
            "predictions": [model.predict_one(row) for row in rows],
            "probabilities": [pytest.approx(model.predict_proba_one(row)) for row in rows],
        }


def test_json_lines_and_arrow_bodies_give_the_same_answer(regression):
    table, stream = pa.Table.from_pylist(ROWS), io.BytesIO()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)
    for body in ("\n".join(map(json.dumps, ROWS)), stream.getvalue()):
        assert regression.post("/predict", content=body).json() == predict(regression, ROWS)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_cover_new_targets_as_often_as_they_say(regression, level):
    rows = trips(5000, seed=2)
    lower, upper = np.transpose(predict(regression, rows, interval=level)["intervals"])
    truth = fares(rows, seed=2)
    assert ((lower < truth) & (truth < upper)).mean() == pytest.approx(level, abs=0.03)


def test_no_rows_give_no_predictions(regression, classifier):
    assert predict(regression, [], interval=0.9) == {
        "version": 1,
        "predictions": [],
        "intervals": [],
    }
    assert predict(classifier, []) == {"version": 1, "predictions": [], "probabilities": []}


def test_a_column_that_every_training_row_had_is_listed_and_counted_when_left_out(tmp_path):
    rows = trips(300)
    sometimes = [row | ({"toll": 1.5} if at % 3 else {}) for at, row in enumerate(rows)]
    source = tmp_path / "rows.jsonl"
    source.write_text("\n".join(map(json.dumps, labelled(sometimes, fares(rows)))))
    whole = rows[0]

    def without(*names):
        return {name: value for name, value in whole.items() if name not in names}

    with serving(learn_from(source, tmp_path / "store", "--target", "y", "--hidden", 0)) as client:
        for body in (whole, whole | {"km": None}, [without("km") | {"KM": 1}], [whole] * 2, []):
            assert "missing_columns" not in predict(client, body)
        # Several times, since the short cut for one row has to meet each category first.
        for _ in range(4):
            assert predict(client, without("km"))["missing_columns"] == ["km"]
        mixed = predict(client, [without("colour"), whole, without("km", "colour")])
        assert mixed["missing_columns"] == ["km", "colour"]
        reply = client.post("/v1/models/default:predict", json={"instances": [without("stops")]})
        assert reply.json()["missing_columns"] == ["stops"]
        assert samples(client)["rows_with_missing_columns_total",] == 4 + 2 + 1


def test_a_column_that_the_model_lacks_is_named_and_the_target_is_not(regression):
    assert predict(regression, ROWS[0] | {"kms": 3, "y": 1})["unknown_columns"] == ["kms"]
    assert "unknown_columns" not in predict(regression, ROWS[0] | {"y": 1})


@pytest.mark.slow
@pytest.mark.parametrize("labels", [(False, True), (3, 7), (0.5, 1.5), ("007", "<b>\n")])
def test_labels_keep_their_type(tmp_path, labels):
    rows = [{"x": float(x)} for x in range(-5, 5)]
    path = saved(SQNClassifier(), rows, [labels[row["x"] >= 0] for row in rows], tmp_path / "m")
    with serving(path) as client:
        found = predict(client, [{"x": -9}])["predictions"] + predict(client, rows)["predictions"]
    assert [repr(found[0]), repr(found[-1])] == list(map(repr, labels))


def test_nested_rows_are_flattened_as_they_were_for_learning(tmp_path):
    rows = [{"at": [x, x * x], "user": {"age": x % 3}} for x in range(20)]
    path = saved(SQNRegressor(l2=0), rows, [sum(row["at"]) for row in rows], tmp_path / "m")
    with serving(path) as client:
        found = predict(client, {"at": [2, 5], "user": {"age": 1}})
    assert found["predictions"] == [pytest.approx(7)]


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ('{"km": "far"}', 'Row 0: column "km" holds "far"'),
        ('[{"km": 1}, {"km": 2}, {"stops": "few"}]', 'Row 2: column "stops" holds "few"'),
        ('{"km": 1e300}', 'column "km" holds 1e+300'),
        ('{"km": Infinity}', 'column "km" holds inf'),
        (f'{{"km": {10**400}}}', 'column "km" holds inf'),
        ('{"miles": 1}', 'none of the model\'s columns ("km", "stops"'),
        ("{}", "none of the model's columns"),
        ('[{"km": 1}, 5]', "Row 1: a row must be a JSON object"),
        ('{"km": ', "not valid JSON"),
        ("", "not valid JSON"),
        (b'{"colour": "\xff"}', "not UTF-8"),
        ('{"km": "\\ud800"}', 'column "km"'),
    ],
)
def test_a_bad_body_gets_a_400_that_names_the_field(regression, body, said):
    reply = regression.post("/predict", content=body)
    assert reply.status_code == 400
    assert said in reply.json()["error"]
    assert "--" not in reply.json()["error"]


@pytest.mark.parametrize(
    "query",
    [
        *(f"interval={level}" for level in ("0", "1", "95", "nan", "", "0.9999999999999999")),
        *(f"version={version}" for version in ("-1", "new", "", "٣", "9" * 5000)),
        "verison=1",
    ],
    ids=lambda query: query[:30],
)
def test_a_bad_parameter_gets_a_400_that_names_it(regression, query):
    reply = regression.post(f"/predict?{query}", json=ROWS[0])
    assert reply.status_code == 400
    assert f'"{query.partition("=")[0]}"' in reply.json()["error"]


def test_a_classifier_has_no_intervals(classifier):
    reply = classifier.post("/predict?interval=0.9", json=ROWS[0])
    assert (reply.status_code, "regression" in reply.json()["error"]) == (400, True)


def test_a_wrong_path_or_method_is_answered_in_json(regression):
    assert "/openapi.json" in regression.get("/predictions").json()["error"]
    reply = regression.get("/predict")
    assert (reply.status_code, reply.headers["allow"]) == (405, "POST")


@pytest.fixture(scope="module")
def two_classes(tmp_path_factory):
    """The positive class is the first in the alphabet."""
    rows = trips(500)
    labels = ["fraud" if fare > 16 else "legit" for fare in fares(rows, seed=3)]
    path = saved(SQNClassifier(), rows, labels, tmp_path_factory.mktemp("two") / "model")
    with serving(path) as client:
        yield client, load(path)


@pytest.mark.slow
@pytest.mark.parametrize("query", [{}, {"positive": "Legit"}])
def test_a_threshold_chooses_the_positive_class_from_that_probability_on(two_classes, query):
    client, model = two_classes
    positive, other = ("legit", "fraud") if query else ("fraud", "legit")
    shares, counts = [model.predict_proba_one(row)[positive] for row in ROWS], []
    for threshold in (0, 0.02, 0.98):
        wanted = [positive if share >= threshold else other for share in shares]
        found = predict(client, ROWS, threshold=threshold, **query)
        assert (found["predictions"], found["positive_class"]) == (wanted, positive)
        assert found["probabilities"] == predict(client, ROWS)["probabilities"]
        for row, label in zip(ROWS, wanted, strict=True):
            found = predict(client, row, threshold=threshold, **query)
            assert (found["predictions"], found["positive_class"]) == ([label], positive)
        counts.append(wanted.count(positive))
    assert counts[0] > counts[1] > counts[2]


@pytest.mark.parametrize(
    "query",
    [
        *(f"threshold={p}" for p in ("-0.1", "20", "nan", "")),
        "positive=x&threshold=1",
        "positive=a",
    ],
)
def test_a_bad_threshold_gets_a_400(two_classes, query):
    reply = two_classes[0].post(f"/predict?{query}", json=ROWS[0])
    assert reply.status_code == 400
    assert reply.json()["error"].startswith(f'"{query.partition("=")[0]}"')


def test_a_threshold_needs_two_classes(regression, classifier):
    for client, said in ((regression, "is a regression"), (classifier, 'has 3: "cheap"')):
        reply = client.post("/predict?threshold=0.5", json=ROWS[0])
        assert (reply.status_code, said in reply.json()["error"]) == (400, True)
