"""A source in time order is judged by a model of its earlier rows, on its latest ones."""

import numpy as np
import pandas as pd
import pytest

from online_sqn.pipeline.scoring import final_score
from tests.support import tables
from tests.support.cli import learn, run

LINEAR = ("--target", "y", "--hidden", 0)


def wandering(rows=800):
    """Six days of a level that wanders, with four rows at each time."""
    random = np.random.default_rng(0)
    days = np.arange(rows) // 4 * 24 / rows
    table = tables.regression(rows)
    table["at"] = pd.Timestamp("2024-03-06") + pd.to_timedelta(days, "D").round("s")
    table["y"] += np.interp(days, np.arange(13) / 2, random.normal(size=13))
    return table


def by_hand(table, latest, folder, *options):
    """The metrics of a model that never saw the latest rows, but for those of its intervals."""
    learn(tables.saved(table[:-latest], folder / "earlier.csv"), folder / "earlier", *options)
    source = tables.saved(table[-latest:], folder / "latest.csv")
    metrics = run("evaluate", folder / "earlier", source, "--json").json["metrics"]
    return {name: value for name, value in metrics.items() if not name.startswith("interval_")}


def with_novelties(table):
    """With weights, and with a category and a number that only the latest rows have."""
    is_late = table.index >= len(table) - 30
    city = table.city.mask(is_late, "Mons")
    return table.assign(city=city, late=is_late * table.a, w=1 + table.index % 3 / 7)


def with_ids(table):
    return table.assign(note=[f"w{at % 50} w{at // 20}" for at in table.index])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "step", "options"),
    [
        (pd.DataFrame.copy, 1, ()),
        (pd.DataFrame.copy, -1, ("--precision", "qr")),
        (with_novelties, 1, ("--weight", "w", "--l2", 1e-3)),
        (with_novelties, -1, ("--weight", "w")),
        (with_ids, 1, ("--text", "note")),
        (lambda table: table.assign(y=table.y > 1), 1, ()),
    ],
)
def test_the_figure_is_that_of_a_model_without_them(change, step, options, store, tmp_path):
    table = change(wandering())
    source = tables.saved(table[::step], tmp_path / "rows.csv")
    result = learn(source, store, *LINEAR, *options).json
    assert result["metrics_method"] == "latest-rows"
    assert result["metrics_rows"] == 100
    wanted = by_hand(table, 100, tmp_path, *LINEAR, *options)
    assert result["metrics"] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, -1])
def test_a_long_source_keeps_a_bounded_block_of_whole_dates(step, store, tmp_path, monkeypatch):
    monkeypatch.setattr(final_score, "_MOST_ROWS", 42)
    table = wandering()
    source = tables.saved(table[::step], tmp_path / "rows.csv")
    result = learn(source, store, *LINEAR, "--batch-size", 25).json
    assert result["metrics_rows"] == 44
    assert result["metrics"] == pytest.approx(by_hand(table, 44, tmp_path, *LINEAR), rel=1e-3)


@pytest.mark.parametrize(
    "change", [lambda table: table.sample(frac=1), lambda table: table.assign(at="2024-03-06")]
)
def test_rows_in_no_time_order_are_held_out_one_by_one(change, store, tmp_path):
    source = tables.saved(change(wandering()), tmp_path / "rows.csv")
    assert learn(source, store, *LINEAR).json["metrics_method"] == "held-out"


@pytest.mark.slow
def test_a_learned_layer_does_not_flatter_the_figure(store, tmp_path):
    table = wandering(2400)
    table["y"] += 2 * table.a * table.b
    options = ("--target", "y", "--hidden", 32)
    result = learn(tables.saved(table, tmp_path / "rows.csv"), store, *options).json
    assert result["metrics_rows"] == 300
    wanted = by_hand(table, 300, tmp_path, *options)
    assert result["metrics"]["rmse"] == pytest.approx(wanted["rmse"], rel=0.2)
