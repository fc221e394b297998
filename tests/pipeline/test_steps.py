"""A step that is only listed in the table has its state counted exactly once, as the sums are."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.typing import NDArray

from online_sqn.batch import Fault, Reason
from online_sqn.pipeline.steps import table
from online_sqn.pipeline.steps.chunk_step import ChunkStep
from online_sqn.store.store import Store
from tests.support import tables
from tests.support.cli import inspect, learn, run

OPTIONS = (*tables.LINEAR, "--batch-size", 64)


@dataclass(frozen=True)
class Totals:
    rows: int
    # "array" is also how a file refers to its tensors.
    by_name: dict[str, NDArray[np.float64]]


class RunningTotal(ChunkStep[Totals]):
    """Adds the column "total": the sum of column "a" up to and including each row."""

    name = "running-total"

    @classmethod
    def of(cls, context):
        return cls()

    def first_state(self):
        return Totals(0, {"array": np.zeros(1)})

    def apply(self, batch, state):
        totals = state.by_name["array"] + batch.numbers[:, batch.names.index("a")].cumsum()
        absent = None if batch.absent is None else np.pad(batch.absent, [(0, 0), (0, 1)])
        numbers = np.column_stack([batch.numbers, totals])
        wider = replace(batch, names=(*batch.names, "total"), numbers=numbers, absent=absent)
        return wider, Totals(state.rows + len(batch), {"array": totals[-1:]})


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(table, "STEPS", [*table.STEPS, f"{__name__}:RunningTotal"])


@pytest.fixture
def rows():
    rows = tables.regression(600)
    return rows.assign(y=rows.y + rows.a.cumsum())


def assert_is_the_fit_of(rows, store):
    expected = rows.assign(total=rows.a.cumsum())
    found = tables.predictions(store, tables.saved(expected, store.with_name("expected.csv")))
    assert inspect(store)["rows"] == len(rows)
    np.testing.assert_allclose(found.prediction, tables.lstsq_predictions(expected), atol=1e-8)


def learn_in_parts(rows, store, *options):
    for stop in (200, 400, 600):
        source = tables.saved(rows[:stop], store.with_name("rows.csv"))
        learn(source, store, *OPTIONS, *options)
    return source


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--half-life", 1e15]])
def test_the_state_carries_over_restarts(options, rows, store):
    learn_in_parts(rows, store, *options)
    assert_is_the_fit_of(rows, store)


def test_the_state_goes_back_with_a_rewind(rows, store):
    source = learn_in_parts(rows, store)
    run("snapshots", "rewind", store, 1)
    assert learn(source, store).json["rows"] == 400
    assert_is_the_fit_of(rows, store)


def test_the_state_goes_back_with_a_damaged_shard(rows, store):
    source = learn_in_parts(rows, store)
    (entry,) = Store(store).newest().shards.values()
    (store / "shards" / entry.file).write_bytes(b"damaged")
    learn(source, store)
    assert_is_the_fit_of(rows, store)


def test_a_refit_starts_from_the_first_state(rows, store):
    source = tables.saved(rows[:300], store.with_name("rows.csv"))
    learn(source, store, *OPTIONS)
    learn(source, store, "--refit")
    learn(tables.saved(rows, source), store)
    assert_is_the_fit_of(rows, store)


def test_the_state_does_not_pass_a_chunk_that_stops_the_run(rows, store):
    bad = rows.astype({"b": object})
    bad.loc[300, "b"] = "oops"
    source = tables.saved(bad, store.with_name("rows.csv"))
    learn(source, store, *OPTIONS, "--on-error", "fail", status=1)
    assert 0 < inspect(store)["rows"] <= 300
    learn(tables.saved(rows, source), store)
    assert_is_the_fit_of(rows, store)


@pytest.mark.slow
def test_the_state_is_kept_when_a_new_layer_sums_the_shard_again(rows, store):
    learn_in_parts(rows, store, "--hidden", 4)
    snapshot = Store(store).newest()
    assert snapshot.predictor.spec.revision.number >= 2
    (entry,) = snapshot.shards.values()
    (states,) = Store(store).shard(entry, snapshot.predictor.spec).states.values()
    assert states["running-total"].record["rows"] == 600


def test_the_warm_up_still_sees_all_over_a_sorted_file(store):
    rows = tables.regression(3000)
    rows["y"] = rows.y.clip(lower=1) - 1
    learn(tables.saved(rows.sort_values("y"), store.with_name("rows.csv")), store, *OPTIONS)
    assert (inspect(store)["task"], inspect(store)["rows"]) == ("regression", 3000)


def test_rows_that_a_step_leaves_out_are_counted_and_are_no_errors(rows, store, monkeypatch):
    def every_other(self, batch, state):
        faults = dict.fromkeys(range(0, len(batch), 2), Fault(Reason.LEFT_OUT, "it is even."))
        return replace(batch, faults=faults), state

    monkeypatch.setattr(RunningTotal, "apply", every_other)
    learn(tables.saved(rows, store.with_name("rows.csv")), store, *OPTIONS, "--on-error", "fail")
    assert (inspect(store)["rows"], inspect(store)["rejected"]) == (300, {"left_out": 300})
    assert not (store / "dead-letters").exists()


@pytest.mark.slow
def test_a_step_follows_the_join(rows, store, tmp_path):
    with_ids = rows.assign(id=[f"r{number}" for number in range(len(rows))])
    for stop in (300, 600):
        features = tables.saved(with_ids[:stop].drop(columns="y"), tmp_path / "features.csv")
        labels = tables.saved(with_ids[:stop][["id", "y"]], tmp_path / "labels.csv")
        learn(features, store, "--labels", labels, "--join-on", "id", *OPTIONS)
    assert_is_the_fit_of(rows, store)
