import datetime as dt

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_sqn.errors import OptionError
from online_sqn.features.columns.dates import detect, to_seconds

MOMENT = dt.datetime(2024, 3, 5, 14, 7, 9, tzinfo=dt.UTC)
SPELLINGS = {
    "%Y-%m-%dT%H:%M:%S": "ymd",
    "%Y-%m-%d %H:%M:%S.%f": "ymd",
    "%Y/%m/%d %H:%M": "ymd",
    "%Y%m%dT%H%M%SZ": "ymd",
    "%Y-%m": "ymd",
    "%d.%m.%Y": "dmy",
    "%d/%m/%y %H.%M.%S": "dmy",
    "%m/%d/%Y %I:%M:%S %p": "mdy",
    "%d-%b-%y": "ymd",
    "%B %d, %Y": "ymd",
    "%a, %d %b %Y %H:%M:%S GMT": "ymd",
    "%a %b %d %H:%M:%S %Y": "ymd",
    "%d%b%Y:%H:%M:%S": "ymd",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_times_read_as_strptime_reads_them(spelling):
    seconds = np.random.default_rng(0).uniform(0, 2e9, 300)
    texts = [dt.datetime.fromtimestamp(at, dt.UTC).strftime(spelling) for at in seconds]
    expected = [dt.datetime.strptime(t, spelling).replace(tzinfo=dt.UTC).timestamp() for t in texts]
    assert detect("at", pa.array(texts), None) == SPELLINGS[spelling]
    assert to_seconds(pa.array(texts), SPELLINGS[spelling]) == pytest.approx(
        expected, abs=1e-6, rel=0
    )


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-05T16:07:09+02:00",
        "2024-03-05 08:37:09-0530",
        "2024-03-05 15:07:09+01",
        "2024-03-05 14:07:09 UTC",
        "Tue Mar 05 09:07:09 EST 2024",
        "Tue Mar 05 2024 15:07:09 GMT+0100 (Central European Standard Time)",
        "2024-03-05T15:07:09+01:00[Europe/Paris]",
        "05/Mar/2024:07:07:09 -0700",
        "March 5th, 2024 at 2:07:09\u202fPM",
    ],
)
def test_a_zone_is_taken_off(text):
    assert to_seconds(pa.array([text]), "ymd").tolist() == [MOMENT.timestamp()]


def test_what_is_no_date_is_missing():
    texts = pa.array(["x", "2024-02-29", "2023-02-29", "2024-13-01", "2024-01-01 25:00", None])
    assert np.isnan(to_seconds(texts[1:], "ymd")).tolist() == [False, True, True, True, True]


def test_a_time_of_day_is_seconds_since_midnight():
    texts = pa.array(["18.00.00", "0:30", "12:15 AM", "12:15 pm"])
    assert detect("at", texts, None) == "clock"
    assert to_seconds(texts, "clock").tolist() == [64_800, 1_800, 900, 44_100]


@pytest.mark.parametrize(
    "texts", [["1.2.10", "1.10.12"], ["4711-03-12", "5120-01-02"], ["may", "oct"], ["10-20", "1-5"]]
)
def test_versions_and_codes_are_no_dates(texts):
    assert detect("code", pa.array(texts), None) is None


def test_the_order_of_day_and_month_is_settled_by_the_data_or_asked_for():
    unclear = ["01/02/2024", "03/02/2024"]
    assert detect("at", pa.array([*unclear, "13/02/2024"]), None) == "dmy"
    assert detect("at", pa.array([*unclear, "02/13/2024"]), None) == "mdy"
    assert [detect("at", pa.array(unclear), first) for first in (True, False)] == ["dmy", "mdy"]
    for texts in (unclear, ["13/02/2024", "02/13/2024"]):
        with pytest.raises(OptionError, match="--day-first or --month-first"):
            detect("at", pa.array(texts), None)


@given(st.lists(st.text("0123456789-/.: TZ+apmé", max_size=24), min_size=1, max_size=5))
def test_a_cell_reads_the_same_alone_and_among_others(texts):
    alone = [to_seconds(pa.array([text]), "dmy")[0] for text in texts]
    np.testing.assert_array_equal(to_seconds(pa.array(texts), "dmy"), alone)


@pytest.mark.parametrize(
    ("spelling", "style"), [("%y-%m-%d", "yymmdd"), ("%d-%m-%y", "dmy"), ("%b %d %H:%M:%S", "ymd")]
)
def test_a_short_or_absent_year_is_found(spelling, style):
    days = [dt.datetime(2024, 1, 1, 9, tzinfo=dt.UTC) + dt.timedelta(at) for at in range(99)]
    texts = pa.array([day.strftime(spelling) for day in days])
    assert detect("at", texts, None) == style
    assert set(np.diff(to_seconds(texts, style))) == {86_400}


def test_three_decades_of_full_years_are_not_taken_for_year_first():
    texts = pa.array([f"03/01/{year}" for year in range(2001, 2031)])
    with pytest.raises(OptionError, match="--day-first or --month-first"):
        detect("at", texts, None)


def test_hours_past_a_day_are_learned_as_a_duration(tmp_path):
    from online_sqn import load
    from tests.support.cli import learn

    lines = [f"{hours}:30:00,{hours + 0.5}" for hours in range(100)]
    (source := tmp_path / "jobs.csv").write_text("\n".join(["spent,y", *lines]))
    learn(source, tmp_path / "store", "--target", "y", "--hidden", 0, "--l2", 0)
    predicted = load(tmp_path / "store").predict_one({"spent": "-838:00:00"})
    assert predicted == pytest.approx(-838)
