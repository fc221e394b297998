"""History through `learn` on files, its backtest, and the commands that read its stores."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import SQNRegressor, load
from online_sqn.store.store import Store
from tests.history.streams import as_json, assert_same_histories, rmse, sales
from tests.serving.running import eventually, learning, serving
from tests.support import cli

ROWS = sales()
PAST = ROWS[:-12]
TOMORROW = ROWS[-12:]
LINEAR = ("--target=units", "--hidden=0", "--l2=1", "--history-by=store")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def learn(rows, store, *options, status=0, name=None):
    name = name or f"{store}.csv"
    rows.to_csv(name, index=False)
    return cli.learn(name, store, *options, status=status)


def backtest(rows, store, *options):
    learn(rows, store, "--predictions=out.csv", *options)
    return pd.read_csv("out.csv")


def predict(store, rows):
    rows.drop(columns="units").to_csv("asked.csv", index=False)
    cli.run("predict", store, "asked.csv", "--output=answers.csv")
    return pd.read_csv("answers.csv").prediction


@pytest.mark.slow
def test_the_backtest_has_each_row_and_gives_the_reported_figure():
    rows = ROWS.astype({"units": object}).assign(w=1)
    rows.loc[1500, "units"] = "broken"
    rows.loc[1501, "w"] = 0
    outcome = learn(rows, "store", *LINEAR, "--weight=w", "--predictions=out.parquet")
    found = pd.read_parquet("out.parquet")
    assert list(found) == ["date", "store", "units", "prediction"]
    assert found.store.tolist() == ROWS.store.tolist()
    assert np.flatnonzero(found.prediction.isna()).tolist() == [*range(12), 1500, 1501]
    # The figure leaves out the warm-up, to the nearest part.
    later = found[1024:]
    assert outcome.json["metrics"]["rmse"] == pytest.approx(
        rmse(later.prediction, later.units), 0.02
    )
    assert rmse(later.prediction, later.units) < 3.7
    assert 'with time from the column "date"' in outcome.err

    again = cli.learn("store.csv", "store", "--predictions=out.parquet")
    assert "left as it was" in again.err
    assert len(pd.read_parquet("out.parquet")) == len(ROWS)


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["none", "horizon", "label time"])
@pytest.mark.parametrize("task", ["regression", "classification"])
def test_no_label_that_was_not_yet_known_changes_a_prediction(timing, task):
    rows = sales(260)
    days = {
        "none": 1,
        "horizon": 7,
        "label time": np.random.default_rng(0).integers(1, 9, len(rows)),
    }
    known = rows.date + pd.to_timedelta(days[timing], "D")
    flags = ["--target=units", f"--task={task}", "--hidden=16", "--history-by=store"]
    if timing == "horizon":
        flags.append("--horizon=7d")
    if timing == "label time":
        rows["came"] = known - pd.Timedelta(days=1)
        flags.append("--label-time=came")
    if task == "classification":
        rows["units"] = np.where(rows.units > 47, "many", "few")
    expected = backtest(rows, "store", *flags).filter(regex="^pr")
    for day in (40, 215):
        today = rows.date[12 * day]
        other = rows.units.where(known <= today, rows.units[::-1].to_numpy())
        found = backtest(rows.assign(units=other), f"store{day}", *flags).filter(regex="^pr")
        pd.testing.assert_frame_equal(found[rows.date <= today], expected[rows.date <= today])
        assert not found[rows.date > today][:48].equals(expected[rows.date > today][:48])


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--hidden=0",), ("--predictions=out.csv",)])
def test_shuffled_targets_show_no_skill(options):
    rows = sales(400)
    rows["units"] = np.random.default_rng(0).permutation(rows.units)
    result = learn(rows, "store", "--target=units", "--history-by=auto", *options).json
    assert result["metrics_rows"] > 3000
    assert -0.1 < result["metrics"]["r2"] < 0.005


@pytest.mark.slow
def test_rows_of_one_day_teach_each_other_nothing():
    rows = ROWS.assign(units=np.repeat(np.random.default_rng(0).normal(size=200), 12))
    assert learn(rows, "store", *LINEAR, "--batch-size=5").json["metrics"]["r2"] < 0.02


@pytest.mark.slow
def test_a_backtest_without_history_has_a_column_for_a_late_class():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=3000)})
    rows["y"] = np.where(rows.x > 0, "up", "down")
    rows.loc[2500:, "y"] = np.where(rows.x[2500:] > 1, "far", rows.y[2500:])
    found = backtest(rows, "store", "--target=y", "--hidden=0")
    assert list(found)[:3] == ["y", "prediction", "probability.down"]
    assert np.mean(found.prediction[:2500] == rows.y[:2500]) > 0.95
    assert not found["probability.far"][100:2500].any()
    assert found["probability.far"].iloc[-50:].any()


@pytest.mark.parametrize("path", ["store.csv", "nowhere/out.csv", "kafka://127.0.0.1:1/out"])
def test_a_file_of_predictions_that_cannot_be_written_is_refused_first(path):
    assert "--predictions" in learn(ROWS, "store", *LINEAR, f"--predictions={path}", status=2).err
    assert not Store("store").versions()


@pytest.mark.slow
@pytest.mark.usefixtures("settles_early")
def test_two_files_a_rewind_and_a_refit_give_the_history_of_one_run():
    learn(PAST, "whole", *LINEAR)
    learn(PAST[:1500], "store", *LINEAR, name="first.csv")
    version = Store("store").newest().version
    learn(PAST[1500:].assign(units=0.5), "store", name="wrong.csv")
    cli.run("snapshots", "rewind", "store", version)
    learn(PAST[1500:], "store", "--batch-size=100", name="second.csv")
    assert_same_histories("store", "whole")
    np.testing.assert_allclose(predict("store", TOMORROW), predict("whole", TOMORROW), rtol=1e-8)

    learn(PAST, "plain", *LINEAR[:-1])
    assert "--history-by store contradicts" in learn(PAST, "plain", *LINEAR, status=2).err
    learn(PAST, "plain", "--refit", "--history-by=store")
    learn(PAST, "plain", "--refit")
    assert_same_histories("plain", "whole")


@pytest.mark.slow
def test_every_door_gives_the_same_forecast():
    learn(PAST, "store", *LINEAR)
    X = TOMORROW.drop(columns="units")
    expected = predict("store", TOMORROW)
    assert rmse(expected, TOMORROW.units) < 4.5

    estimator = SQNRegressor(l2=1, history_by="store")
    estimator.learn_many(PAST[X.columns], PAST.units)
    estimator.save("saved")
    found = [estimator.predict_many(X), load("store").predict_many(X), predict("saved", TOMORROW)]
    for location in ("store", "saved"):
        with serving(location) as client:
            found.append(client.post("/predict", json=as_json(X)).json()["predictions"])
            singles = [client.post("/predict", json=row).json() for row in as_json(X)]
            found.append([reply["predictions"][0] for reply in singles])
            assert singles[0].keys() == {"version", "predictions"}
    for each in found:
        np.testing.assert_allclose(each, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_store_goes_on_from_a_saved_estimators_history():
    estimator = SQNRegressor(l2=1, history_by="store")
    estimator.learn_many(PAST[:1200].drop(columns="units"), PAST.units[:1200])
    estimator.save("saved")
    often = ("--snapshot-every=0", "--batch-size=200")
    learn(PAST[1200:], "store", "--target=units", "--init=saved", *often)
    assert Store("store").newest().version > 3
    learn(PAST, "whole", *LINEAR)
    np.testing.assert_allclose(predict("store", TOMORROW), predict("whole", TOMORROW), rtol=1e-6)


@pytest.mark.slow
def test_a_damaged_shard_takes_its_history_back_with_it():
    learn(PAST, "whole", *LINEAR)
    learn(PAST[:1500], "store", *LINEAR)
    learn(PAST, "store")
    (entry,) = Store("store").newest().shards.values()
    Store("store").blobs.replace(f"shards/{entry.file}", b"damaged")
    assert "Falling back" in cli.learn("store.csv", "store").err
    assert_same_histories("store", "whole")


@pytest.mark.slow
def test_evaluate_lets_the_history_go_on_and_refuses_learned_rows():
    learn(ROWS[:1800], "store", *LINEAR)
    ROWS[1800:].to_csv("later.csv", index=False)
    assert cli.run("evaluate", "store", "later.csv", "--json").json["metrics"]["rmse"] < 3.7
    ROWS[:900].to_csv("earlier.csv", index=False)
    for command in ("evaluate", "predict"):
        assert "before the latest rows" in cli.run(command, "store", "earlier.csv", status=1).err


@pytest.mark.slow
def test_a_request_without_a_usable_time_or_key_is_told_so():
    learn(PAST, "store", *LINEAR)
    (row,) = as_json(TOMORROW[:1].drop(columns="units"))
    with serving("store") as client:
        for change, words in [({"date": "2024-02-01"}, "before"), ({"date": None}, "has no time")]:
            reply = client.post("/predict", json=row | change)
            assert (reply.status_code, words in reply.text) == (400, True), reply.text
        del row["store"]
        assert client.post("/predict", json=row).json()["missing_columns"] == ["store"]
        assert "history of store: last label" in client.get("/").text


@pytest.mark.parametrize("order", ["shuffled", "by store", "backwards"])
def test_a_file_out_of_order_is_refused_before_it_is_learned(order):
    rows = {
        "shuffled": ROWS.sample(frac=1, random_state=0),
        "by store": ROWS.sort_values(["store", "date"]),
        "backwards": ROWS[::-1],
    }[order]
    assert "Sort them by time" in learn(rows, "store", *LINEAR, status=1).err
    assert not Store("store").versions()


@pytest.mark.slow
def test_a_file_from_before_the_last_one_gets_a_warning_and_no_score():
    learn(ROWS[1200:], "store", *LINEAR)
    outcome = learn(ROWS[:1200], "store", name="earlier.csv")
    assert "far out of the order" in outcome.err
    assert not outcome.json["metrics"]


@pytest.mark.parametrize(
    "option", ["--history-by=units", "--history-by=store+units", "--time=units"]
)
def test_the_target_cannot_be_a_key_or_a_time(option):
    assert "its own label" in learn(ROWS, "store", *LINEAR, option, status=2).err


def test_keys_that_a_float_cannot_tell_apart_are_refused():
    ROWS.assign(store=2.0**60 + 1024 * (ROWS.index % 12)).to_parquet("long.parquet")
    assert "Give the key as text" in cli.learn("long.parquet", "store", *LINEAR, status=1).err


@pytest.mark.slow
def test_a_stray_early_date_turns_no_guard_off():
    rows = ROWS.copy()
    rows.loc[0, "date"] = pd.Timestamp("1900-01-01")
    by_store = rows.sort_values(["store", "date"])
    assert "Sort them by time" in learn(by_store, "unsorted", *LINEAR, status=1).err
    learn(pd.concat([rows[1:500], rows[:1], rows[500:]]), "store", *LINEAR)
    ROWS[1200:2000].to_csv("learned.csv", index=False)
    assert "before the latest rows" in cli.run("evaluate", "store", "learned.csv", status=1).err


@pytest.mark.slow
def test_a_stray_late_date_does_not_hold_the_backtest_back():
    rows = ROWS.copy()
    rows.loc[100, "date"] = pd.Timestamp("2052-01-13")
    backtest(rows[:1200], "store", *LINEAR)
    found = backtest(rows, "store")
    assert found.prediction.notna().all()
    assert rmse(found.prediction, found.units) < 3.7
    found = backtest(rows, "whole", *LINEAR)[1200:]
    assert rmse(found.prediction, found.units) < 3.7


@pytest.mark.slow
def test_a_label_may_bring_its_own_time_and_a_join_without_one_warns():
    rows = PAST.assign(id=[f"r{n}" for n in range(len(PAST))], came=PAST.date + pd.Timedelta("9D"))
    rows[["id", "units", "came"]].to_csv("labels.csv", index=False)
    join = ("--join-on=id", "--labels=labels.csv")
    bare = rows.drop(columns=["units", "came"])
    assert "flatter" not in learn(bare, "store", *LINEAR, *join, "--label-time=came").err
    learn(rows.drop(columns="id"), "whole", *LINEAR, "--label-time=came")
    assert_same_histories("store", "whole")
    assert "pass --label-time or --horizon" in learn(bare, "untimed", *LINEAR, *join).err


@pytest.mark.slow
def test_dates_packed_into_numbers_are_dates_and_other_small_numbers_get_a_warning():
    learn(PAST, "whole", *LINEAR)
    learn(PAST.assign(date=PAST.date.dt.strftime("%Y%m%d")), "store", *LINEAR, "--time=date")
    assert_same_histories("store", "whole")
    counted = PAST.assign(date=PAST.index // 12)
    assert "counts as a second" in learn(counted, "steps", *LINEAR, "--time=date").err


@pytest.mark.slow
def test_a_backtests_targets_keep_their_column_and_compare_with_its_predictions():
    rows = PAST.assign(prediction=PAST.units > 47).drop(columns="units")
    learn(rows, "store", "--target=prediction", *LINEAR[1:], "--predictions=out.jsonl")
    found = pd.read_json("out.jsonl", lines=True)
    assert found["actual.prediction"].equals(rows.prediction)
    assert np.mean(found.prediction[100:] == rows.prediction[100:]) > 0.8


@pytest.mark.slow
def test_a_key_that_is_no_input_is_still_asked_for():
    learn(PAST, "store", *LINEAR, "--drop=store")
    TOMORROW[["date", "price"]].to_csv("asked.csv", index=False)
    assert 'no column "store"' in cli.run("predict", "store", "asked.csv", status=2).err
    with serving("store") as client:
        inputs = client.get("/v2/models/default").json()["inputs"]
    assert "store" in [each["name"] for each in inputs]


@pytest.mark.slow
def test_rows_a_little_out_of_order_are_learned():
    jitter = np.random.default_rng(0).normal(size=len(ROWS)) * 10
    outcome = learn(ROWS.iloc[np.argsort(ROWS.index + jitter)], "store", *LINEAR)
    assert (outcome.json["rows"], "order" in outcome.err) == (len(ROWS), False)
    assert outcome.json["metrics"]["rmse"] < 4.5


@pytest.mark.slow
def test_the_hint_comes_once_and_only_for_rows_in_time_order():
    hint = "--history-by store would probably help"
    assert learn(ROWS, "store", *LINEAR[:-1]).err.count(hint) == 1
    assert hint not in cli.learn("store.csv", "store").err
    assert hint not in learn(ROWS.sample(frac=1, random_state=0), "shuffled", *LINEAR[:-1]).err
    assert hint not in learn(ROWS, "with", *LINEAR).err


@pytest.mark.slow
def test_inspect_names_the_history_in_words():
    learn(PAST, "store", *LINEAR)
    facts = cli.inspect("store")
    assert facts["history"]["keys"] == ["store"]
    assert facts["history"]["labels"] == len(PAST)
    assert 0.6 < facts["coefficients"]["history of store: last label"] < 1.1
    assert "store: lift over 3 days" in cli.run("inspect", "store").out


@pytest.mark.slow
def test_a_key_with_many_values_is_left_to_its_history_unless_asked():
    rows = sales(12, 600)
    for options, has_ids in [((), False), (("--categorical=store",), True)]:
        learn(rows, f"store{has_ids}", *LINEAR, *options)
        assert ("store=s599" in cli.inspect(f"store{has_ids}")["coefficients"]) == has_ids


@pytest.mark.slow
def test_labels_from_a_second_file_count_in_the_history():
    rows = PAST.assign(id=[f"r{number}" for number in range(len(PAST))])
    rows[["id", "units"]].to_csv("labels.csv", index=False)
    flags = ("--join-on=id", "--labels=labels.csv", "--predictions=out.csv")
    learn(rows.drop(columns="units"), "store", *LINEAR, *flags)
    learn(PAST, "whole", *LINEAR)
    assert_same_histories("store", "whole")
    assert pd.read_csv("out.csv").id.tolist() == rows.id.tolist()


@pytest.mark.slow
def test_a_server_learns_each_row_with_the_values_that_it_was_served_with():
    learn(PAST[:1200], "store", *LINEAR)
    rows = PAST[1200:1320].assign(id=range(120))
    before = load("store")._path.settled().sums
    with learning("store", "--learn", "--join-on=id", "--snapshot-every=0.1") as client:
        # Ten days are asked for before any is reported, so all see the same last label.
        client.post("/predict", json=as_json(rows.drop(columns="units"))).raise_for_status()
        client.post("/learn", json=rows[["id", "units"]].to_dict("records")).raise_for_status()
        eventually(lambda: Store("store").newest().rows == 1320)
        whole = as_json(PAST[1320:1321].assign(date=None).fillna({"date": ""}))
        assert client.post("/learn", json=whole).status_code == 400
    after = load("store")._path.settled().sums

    def total(sums):
        return sums.rows * sums.moments.mean[sums.inputs.numbers["history of store: last label"]]

    assert total(after) - total(before) == pytest.approx(10 * PAST.units[1188:1200].sum())
    assert cli.inspect("store")["history"]["labels"] == 1320
