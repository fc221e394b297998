"""Each row of a file counts once, however often and in whatever form it is offered."""

import pytest

from tests.support import tables
from tests.support.cli import inspect, learn
from tests.support.tables import LINEAR


@pytest.fixture
def table():
    return tables.regression(300).round(6)


def added(path, store, *options):
    return learn(path, store, *LINEAR, *options).json["rows"]


@pytest.mark.slow
@pytest.mark.parametrize("first", [1, 5, 16, 200])
def test_the_same_file_adds_nothing_and_a_longer_one_adds_the_rest(first, table, store, tmp_path):
    path = tables.saved(table[:first], tmp_path / "rows.csv")
    assert [added(path, store, "--task", "regression"), added(path, store)] == [first, 0]
    assert inspect(store)["version"] == 1
    assert added(tables.saved(table, path), store, "--batch-size", 33) == 300 - first
    assert list(inspect(store)["offsets"].values()) == [300]


def test_a_copy_in_another_format_adds_nothing(table, store, tmp_path):
    added(tables.saved(table, tmp_path / "rows.csv"), store)
    table[table.columns[::-1]].to_parquet(tmp_path / "copy.parquet")
    assert added(tmp_path / "copy.parquet", store) == 0


def test_other_files_add_their_own_rows_whatever_their_names(table, store, tmp_path):
    paths = [
        tmp_path / "jan" / "rows.csv",
        tmp_path / "feb" / "rows.csv",
        tmp_path / "jan" / "rows.csv",
    ]
    for at, path in enumerate(paths):
        assert added(tables.saved(table[100 * at : 100 * (at + 1)], path), store) == 100
    found = tables.predictions(store, tables.saved(table, tmp_path / "all.csv")).prediction
    assert found.to_numpy() == pytest.approx(tables.lstsq_predictions(table), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit",
    [
        lambda t: t.assign(a=t.a.mask(t.index == 3, 0.5)),
        lambda t: t.assign(city=t.city.mask(t.index == 150, "Mons")),
        lambda t: t.drop(index=2),
        lambda t: t[:100],
    ],
    ids=["early", "middle", "row removed", "cut"],
)
def test_an_edited_file_is_refused(edit, table, store, tmp_path):
    added(path := tables.saved(table, tmp_path / "rows.csv"), store)
    assert "edited or cut" in learn(tables.saved(edit(table), path), store, status=1).err
    assert inspect(store)["rows"] == 300


def test_a_half_written_last_line_is_learned_once_it_is_whole(table, store, tmp_path):
    text, path = table.to_json(orient="records", lines=True), tmp_path / "rows.jsonl"
    lines = text.splitlines(keepends=True)
    path.write_text("".join(lines[:100]) + lines[100][:25])
    assert added(path, store) == 100
    path.write_text(text)
    assert added(path, store) == 200
    assert inspect(store)["rejected"] == {}


def test_a_last_number_that_was_cut_short_does_not_block_the_file(table, store, tmp_path):
    text, path = table.to_csv(index=False), tmp_path / "rows.csv"
    path.write_text("".join(text.splitlines(keepends=True)[:101])[:-3])
    added(path, store)
    path.write_text(text)
    done = learn(path, store)
    assert done.json["rows"] == 200
    assert "has changed since" in done.err


def test_a_generator_resumes_like_a_file(store):
    rows = [
        learn(f"generator:linear?{q}", store).json["rows"]
        for q in ("rows=50", "rows=80", "rows=9&seed=1")
    ]
    assert rows == [50, 30, 9]


def test_cumulative_exports_can_be_offered_again_in_any_order(table, store, tmp_path):
    days = [tables.saved(table[: 100 * day], tmp_path / f"day{day}.csv") for day in (1, 2, 3)]
    assert [added(path, store) for path in days * 2] == [100, 100, 100, 0, 0, 0]
    assert (
        "edited or cut" in learn(tables.saved(table.drop(index=99), days[2]), store, status=1).err
    )


@pytest.mark.slow
@pytest.mark.parametrize("rows", [slice(200), slice(100, 150), slice(150, 300)])
def test_rows_shared_with_another_file_are_reported(rows, table, store, tmp_path):
    added(tables.saved(table[:100], tmp_path / "jan.csv"), store)
    assert "in common" not in learn(tables.saved(table[100:200], tmp_path / "feb.csv"), store).err
    again = learn(tables.saved(table[rows], tmp_path / "export.csv"), store)
    assert again.err.count("in common with feb.csv") == 1
