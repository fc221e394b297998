"""Local hours, zones, Unix times and spellings."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from online_sqn import SQNRegressor
from online_sqn.errors import MergeError
from online_sqn.formats.arrow.tables import from_arrow
from online_sqn.formats.options import DEFAULTS
from tests.inputs.doors import predicted, write
from tests.support.cli import inspect, learn, run

LINEAR = ("--target", "y", "--hidden", 0, "--l2", 1e-6)
LAYERED = ("--target=y", "--hidden=2", "--layer=sampled", "--loss=squared", "--l2=1e-6")
HOURS = np.random.default_rng(0).integers(0, 24 * 700, 300).tolist()
TOKYO, DENVER = (timezone(timedelta(hours=hours)) for hours in (9, -7))
NOON = datetime(2024, 6, 3, 12)


def rows_in(*zones, name="at"):
    """The target is 10 at noon by the local clock, and 0 at six."""
    rows = []
    for at, hour in enumerate(HOURS):
        time = datetime(2023, 1, 1, tzinfo=zones[at % len(zones)]) + timedelta(hours=hour)
        rows.append({name: time, "y": -10 * np.cos(time.hour * np.pi / 12).item()})
    return rows


def ask(store, folder, *cells, name="at"):
    done = run("predict", store, write(folder / "asked", "rows.json", [{name: c} for c in cells]))
    return [round(float(line), 1) for line in done.out.split()[1:]], done.err


def test_rows_with_several_offsets_each_keep_their_hour(store, tmp_path):
    learn(write(tmp_path, "rows.csv", rows_in(TOKYO, DENVER, UTC)), store, *LINEAR)
    noons = [NOON.replace(tzinfo=zone) for zone in (TOKYO, DENVER, UTC)]
    assert ask(store, tmp_path, *noons) == ([10] * 3, "")


@pytest.mark.parametrize(
    ("learned", "asked", "warning"),
    [
        (None, TOKYO, "was learned without a zone, and now has times with local offsets"),
        (None, UTC, "was learned without a zone, and now has times in UTC"),
        (TOKYO, None, "was learned with local offsets, and now has times without a zone"),
        (TOKYO, UTC, "was learned with local offsets, and now has times in UTC"),
        (UTC, None, "was learned in UTC, and now has times without a zone"),
    ],
)
def test_a_zone_on_one_side_shifts_no_hour_and_is_named(
    store, tmp_path, caplog, learned, asked, warning
):
    rows = rows_in(learned)
    learn(write(tmp_path, "rows.csv", rows), store, *LINEAR)
    found, said = ask(store, tmp_path, NOON.replace(tzinfo=asked))
    assert (found, warning in said) == ([10], True)
    model = SQNRegressor(l2=1e-6)
    for row in rows:
        model.learn_one({"when": row["at"]}, row["y"])
    assert model.predict_one({"when": NOON.replace(tzinfo=asked)}) == pytest.approx(10, abs=0.05)
    assert f'"when" {warning}' in caplog.text


def test_a_model_of_utc_converts_other_zones(store, tmp_path):
    learn(write(tmp_path, "rows.parquet", rows_in(UTC)), store, *LINEAR)
    assert ask(store, tmp_path, NOON.replace(tzinfo=UTC).astimezone(TOKYO)) == ([10], "")


def test_models_with_different_clocks_do_not_merge():
    models = SQNRegressor(), SQNRegressor()
    for model, zone in zip(models, (UTC, TOKYO), strict=True):
        model.learn_one({"at": NOON.replace(tzinfo=zone)}, 1)
    with pytest.raises(MergeError, match="local hour"):
        models[0].merge(models[1])


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_times_have_cycles_and_are_the_same_as_their_dates(store, tmp_path, per_second):
    def unix(time):
        return int(time.timestamp()) * per_second

    dated = rows_in(UTC, name="created_at")
    counted = [row | {"created_at": unix(row["created_at"])} for row in dated]
    noon = NOON.replace(tzinfo=UTC)
    for name, rows in {"dated": dated, "counted": counted}.items():
        learn(write(tmp_path / name, "rows.jsonl", rows), store / name, *LAYERED)
        assert ask(store / name, tmp_path, noon, unix(noon), name="created_at") == ([10, 10], "")


@pytest.mark.parametrize(("name", "options"), [("t0", LAYERED), ("timestamp", LINEAR)])
def test_other_unix_times_stay_numbers_and_get_a_notice(store, tmp_path, name, options):
    rows = [{name: row["at"].timestamp(), "y": row["y"]} for row in rows_in(UTC)]
    assert "may hold Unix times" in learn(write(tmp_path, "rows.csv", rows), store, *options).err
    assert inspect(store)["columns"] == {name: "number"}


def test_an_estimator_reads_unix_times_when_told(caplog):
    rows = [{"t0": row["at"].timestamp(), "y": row["y"]} for row in rows_in(UTC)]
    frame = pd.DataFrame(rows)
    SQNRegressor().learn_many(frame[["t0"]], frame.y)
    assert 'kinds={"t0": "unix time"}' in caplog.text
    model = SQNRegressor(l2=1e-6, kinds={"t0": "unix time"})
    model.learn_many(frame[["t0"]], frame.y)
    assert model.predict_one({"t0": rows[0]["t0"]}) == pytest.approx(rows[0]["y"], abs=0.05)


def test_a_unix_time_is_the_historys_clock_only_by_name(store, tmp_path):
    rows = [{"ts": 1_700_000_000 + 600 * at, "k": "ab"[at % 2], "y": at / 7} for at in range(99)]
    path = write(tmp_path, "rows.csv", rows)
    learn(path, store / "rows", *LAYERED, "--history-by=k")
    learn(path, store / "named", *LAYERED, "--history-by=k", "--time=ts")
    clocks = [inspect(store / name)["history"]["time"] for name in ("rows", "named")]
    assert clocks == ["the order of the rows", 'the column "ts"']


def test_int96_does_not_wrap_around(store, tmp_path):
    learn("generator:linear?features=1&rows=50", store, "--hidden", 0)
    table = pa.table({"to": [datetime(9999, 12, 31), datetime(1, 1, 2)], "x0": [1.0, 2.0]})
    path = tmp_path / "spark.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    lines = run("predict", store, path, "--id", "to").out.split()[1:]
    assert [line.split("T")[0] for line in lines] == ["9999-12-31", "0001-01-02"]


def test_another_spelling_is_read_if_it_can_mean_only_one_date(store, tmp_path):
    learn(write(tmp_path, "rows.csv", rows_in(None)), store, *LINEAR)
    same = ["2024-11-26 06:00", "26/11/2024 06:00", "11/26/2024 6:00 AM", "26.11.2024 06:00"]
    found = predicted(store, write(tmp_path, "rows.json", [{"at": text} for text in same]))
    assert len(set(found.tolist())) == 1
    for text in ("05/11/2024", "26/11/24"):
        done = run("predict", store, write(tmp_path, "rows.json", [{"at": text}]), status=1)
        assert "has held dates such as 2024-11-26" in done.err


def test_the_other_order_of_day_and_month_is_refused(store, tmp_path):
    rows = [row | {"at": f"{row['at']:%d/%m/%Y}"} for row in rows_in(None)]
    learn(write(tmp_path, "rows.csv", rows), store, *LINEAR)
    done = run("predict", store, write(tmp_path, "rows.json", [{"at": "11/26/2024"}]), status=1)
    assert "dates with the day first" in done.err


def test_a_store_of_format_2_gets_the_cells_by_which_it_knows_its_files():
    noon = NOON.replace(tzinfo=TOKYO)
    table = pa.table({"at": [noon], "visits": [[noon]], "last": [{"at": noon}]})
    row = from_arrow(table, replace(DEFAULTS, as_format_2=True)).row(0)
    assert row == dict.fromkeys(["at", "visits.0", "last.at"], "2024-06-03T03:00:00+00:00")
