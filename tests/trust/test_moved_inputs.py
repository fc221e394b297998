"""Inputs that are unlike the learned ones, in replies, metrics and warnings."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import SQNRegressor
from online_sqn.store.reading import load_snapshot
from tests.serving.running import client_of, eventually, samples, server_process, serving
from tests.support.cli import learn, run


def trips(rows, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "miles": (80 + random.gamma(2, 400, rows)).round(),
            "wait": random.exponential(600, rows),
            "wind": np.where(random.random(rows) < 0.2, np.nan, random.normal(0, 5, rows)),
            "origin": random.choice(["EWR", "JFK", "LGA"], rows, p=[0.5, 0.45, 0.05]),
        }
    )


def records(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def learned(folder, rows, *options):
    y = rows.miles / 100 + np.random.default_rng(1).normal(size=len(rows))
    rows.assign(y=y).to_csv(folder / "rows.csv", index=False)
    learn(folder / "rows.csv", folder / "store", "--target", "y", "--hidden", 0, *options)
    return folder / "store"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return learned(tmp_path_factory.mktemp("trips"), trips(20_000))


def moved(client):
    found = samples(client).items()
    return {key[1]: count for key, count in found if key[0] == "moved_columns" and count}


FAULTS = {
    "metres": ("miles", "range", lambda column: column * 1609.344),
    "three times": ("miles", "range", lambda column: column * 3),
    "thousands": ("miles", "range", lambda column: column / 1000),
    "hours": ("wait", "range", lambda column: column / 3600),
    "empty number": ("wind", "gaps", lambda column: np.nan),
    "empty category": ("origin", "gaps", lambda column: None),
    "renamed": ("origin", "values", lambda column: column.replace("LGA", "LaGuardia")),
}


@pytest.mark.parametrize("rows_a_request", [pytest.param(1, marks=pytest.mark.slow), 50, 500])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_within_500_rows_and_ends_with_it(store, fault, rows_a_request):
    column, change, spoil = FAULTS[fault]
    good = trips(500, seed=1)

    def send(rows):
        for start in range(0, len(rows), rows_a_request):
            client.post("/predict", json=rows[start : start + rows_a_request]).raise_for_status()

    with serving(store) as client:
        client.post("/predict", json=records(good))
        assert moved(client) == {}
        send(records(good.assign(**{column: spoil(good[column])})))
        assert moved(client) == {change: 1}
        assert (
            f"<bdi>{column}</bdi>" in client.get("/").text.split('id="moved"')[1].split("</sec")[0]
        )
        assert column not in client.get("/metrics").text
        client.post("/predict", json=records(good))
        assert moved(client) == {}


def test_a_column_that_is_left_out_has_gone_empty_on_any_route(store):
    rows = trips(400, seed=1)
    tensors = [
        {"name": name, "shape": [len(rows)], "datatype": kind, "data": rows[name].tolist()}
        for name, kind in (("miles", "FP64"), ("wait", "FP64"), ("origin", "BYTES"))
    ]
    tensors[0]["data"] = (1609 * rows.miles).tolist()
    tensors.append(tensors[1] | {"name": "wind", "data": rows.wind.fillna(1).tolist()})
    with serving(store) as client:
        instances = records(rows.drop(columns="wait"))
        client.post("/v1/models/default:predict", json={"instances": instances}).raise_for_status()
        assert moved(client) == {"gaps": 1}
        client.post("/v2/models/default/infer", json={"inputs": tensors}).raise_for_status()
        assert moved(client) == {"range": 1}


@pytest.mark.slow
def test_every_process_reports_what_one_has_found(store):
    rows = records(trips(500, seed=1).assign(wind=np.nan))
    with server_process(store, "--workers", 2) as server, client_of(server.url) as client:
        eventually(lambda: client.post("/predict", json=rows).is_success)
        server.said('Column "wind" has moved. Empty in 100% of rows')
        for _ in range(8):
            with client_of(server.url) as another:
                assert moved(another) == {"gaps": 1}


ROW = {"miles": 900, "wait": 500.0, "wind": 1.5, "origin": "JFK"}


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize(
    ("change", "notes"),
    [
        ({}, {}),
        ({"wait": 0, "wind": None}, {}),
        ({"miles": 1_448_410}, {"out_of_range_columns": ["miles"]}),
        ({"miles": 0.9, "wind": -90}, {"out_of_range_columns": ["miles", "wind"]}),
        ({"origin": "BOS"}, {"unseen_values": {"origin": ["BOS"]}}),
    ],
)
def test_a_reply_lists_what_is_unlike_the_learned_rows(store, change, notes, copies):
    with serving(store) as client:
        # Later requests for one row take a quicker path.
        for _ in range(5):
            reply = client.post("/predict", json=[ROW | change] * copies).json()
            assert {k: v for k, v in reply.items() if k not in ("version", "predictions")} == notes


def test_rows_like_the_learned_ones_are_not_listed_even_with_a_long_tail(tmp_path):
    def rows(seed):
        return trips(20_000, seed).assign(
            wait=np.random.default_rng(seed).lognormal(0, 1.5, 20_000)
        )

    with serving(learned(tmp_path, rows(0))) as client:
        assert client.post("/predict", json=records(rows(1))).json().keys() == {
            "version",
            "predictions",
        }


def test_a_date_is_far_once_the_trend_has_stopped(tmp_path):
    rows = trips(2000)
    rows["when"] = pd.Timestamp("2013-01-01") + pd.to_timedelta(4 * np.arange(len(rows)), "h")
    with serving(learned(tmp_path, rows)) as client:
        for when, far in (("2014-01-15", None), ("2026-01-01", ["when"]), ("1970-01-01", ["when"])):
            for _ in range(5):
                reply = client.post("/predict", json=ROW | {"when": f"{when} 08:00:00"}).json()
                assert reply.get("out_of_range_columns") == far


def test_new_ids_are_no_news_but_a_new_value_beside_them_is(tmp_path):
    random = np.random.default_rng(0)
    rows = trips(6000).assign(
        user=[f"u{n}" for n in random.integers(3000, size=6000)],
        gate=[f"g{n}" for n in random.integers(30, size=6000)],
    )
    store = learned(tmp_path, rows)
    assert "gate" in load_snapshot(store).predictor.inputs.sparse_columns
    with serving(store) as client:
        reply = client.post("/predict", json=ROW | {"user": "new", "gate": "new"}).json()
        assert reply["unseen_values"] == {"gate": ["new"]}
        client.post("/predict", json=records(rows[:400].assign(user="U-" + rows.user[:400] + "!")))
        assert moved(client) == {"values": 1}


def test_a_renamed_key_is_told_by_its_history(tmp_path):
    random = np.random.default_rng(0)
    rows = trips(6000).assign(shop=[f"s{n}" for n in random.integers(100, size=6000)])
    rows["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(rows)), "min")
    asked = rows[:400].assign(when="2024-01-05 05:00:00")
    with serving(learned(tmp_path, rows, "--history-by", "shop")) as client:
        client.post("/predict", json=records(asked)).raise_for_status()
        assert moved(client) == {}
        client.post("/predict", json=records(asked.assign(shop="shop-" + asked.shop)))
        assert moved(client) == {"values": 1}


def test_predict_warns_once_of_each_column(store, tmp_path):
    rows = trips(5000, seed=1)
    rows.to_csv(tmp_path / "good.csv", index=False)
    assert run("predict", store, tmp_path / "good.csv").err == ""
    rows.loc[7, "wait"] = 30_000
    rows.assign(miles=1609 * rows.miles, wind=np.nan).to_csv(tmp_path / "bad.csv", index=False)
    said = run("predict", store, tmp_path / "bad.csv").err.splitlines()
    assert [line.split('"')[1] for line in said] == ["miles", "wind", "wait"]


def test_a_linear_regressions_profile_is_of_all_its_rows_however_they_are_batched(tmp_path):
    X = pd.DataFrame({"rising": np.arange(200_000.0), "even": np.arange(200_000) % 2})
    profiles = []
    for size in (200_000, 7_777):
        model = SQNRegressor()
        for start in range(0, len(X), size):
            model.learn_many(X[start : start + size], X.rising[start : start + size])
        model.save(tmp_path / "model")
        profiles.append(load_snapshot(tmp_path / "model").predictor.profile)
    assert profiles[0].features == profiles[1].features
    rising = profiles[0].features["rising"].numbers
    assert rising.typical == pytest.approx(100_000, rel=0.1)
    assert rising.usual == pytest.approx((2000, 198_000), abs=2000)
    assert profiles[0].features["even"].numbers.usual == (0, 1)


def test_a_column_of_few_values_or_of_mostly_zeros_is_named_when_it_shrinks(tmp_path):
    def rows(count, seed):
        random = np.random.default_rng(seed)
        tip = np.where(random.random(count) < 0.8, 0, 100 + random.gamma(2, 200, count))
        return trips(count, seed).assign(share=10 * random.integers(11, size=count), tip=tip)

    asked = rows(400, 1)
    with serving(learned(tmp_path, rows(3000, 0))) as client:
        client.post("/predict", json=records(asked))
        assert moved(client) == {}
        client.post(
            "/predict", json=records(asked.assign(share=asked.share / 100, tip=asked.tip / 100))
        )
        assert moved(client) == {"range": 2}


def test_a_stray_date_and_a_mixed_columns_text_leave_the_ranges_alone(tmp_path):
    rows = trips(2000)
    rows["when"] = pd.Timestamp("2013-01-01") + pd.to_timedelta(np.arange(len(rows)), "h")
    rows.loc[5, "when"] = pd.Timestamp("2204-01-01")
    rows["rating"] = [*["unrated"] * 5, *np.linspace(900, 1000, len(rows) - 5).round(1)]
    row = ROW | {"when": "2013-03-01 00:00:00", "rating": 950}
    with serving(learned(tmp_path, rows)) as client:
        for asked in ([row | {"rating": "unrated"}], [row, row | {"rating": "unrated"}]) * 4:
            assert "out_of_range_columns" not in client.post("/predict", json=asked).json()
        reply = client.post("/predict", json=row | {"when": "2045-01-01 00:00:00"}).json()
        assert reply["out_of_range_columns"] == ["when"]
        assert "2204" not in client.get("/").text


def test_a_column_that_a_refit_adds_has_not_gone_empty(tmp_path):
    store = learned(tmp_path, trips(1000).drop(columns="wait"))
    with serving(store) as client:
        client.post("/predict", json=records(trips(400, seed=1)))
        learned(tmp_path, trips(1000, seed=2), "--refit")
        eventually(lambda: samples(client)["served_version",] == 2)
        assert moved(client) == {}


def test_an_interval_stays_sane_for_a_row_that_is_far_outside():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(1000, 2)), columns=["a", "idle"])
    model = SQNRegressor(loss="poisson")
    model.learn_many(X, np.exp(3 + X.a + 0.4 * random.normal(size=len(X))))
    far = {"a": 0.0, "idle": 1000.0}
    assert model.predict_quantiles_one(far, [0.95])[0.95] < 100 * max(model.predict_one(far), 20)
