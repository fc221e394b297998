"""The figures that the page shows."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_sqn import ELMRegressor, SQNClassifier, SQNRegressor
from online_sqn.errors import OnlineSQNError
from online_sqn.monitoring.page.charts import Axis
from online_sqn.monitoring.page.effects import effects
from online_sqn.monitoring.page.panels import Panels
from online_sqn.monitoring.page.render import render_page
from online_sqn.monitoring.page.report import write_report
from online_sqn.monitoring.page.state import StoreState
from online_sqn.store.history import History, Point, Tally
from online_sqn.store.reading import load_snapshot
from online_sqn.store.store import Store
from tests.monitoring.scoring import board, feed, logistic_rows
from tests.serving.models import labelled, saved, trips
from tests.serving.running import command, learn, serving
from tests.support.cli import inspect

X = np.random.default_rng(0).standard_normal((2000, 3)) * [1, 100, 1]
FRAME = pa.table(dict(zip("abc", X.T, strict=True)))
Y = X @ [2, -0.05, 0] + 7


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    return saved(SQNRegressor(l2=0), FRAME, Y, tmp_path_factory.mktemp("linear") / "model")


def with_history(path, *points, **rest):
    return replace(load_snapshot(path), history=History(points, **rest))


def test_coefficients_are_in_the_datas_units(linear):
    found = effects(load_snapshot(linear).predictor)
    assert {e.name: e.slope for e in found} == pytest.approx({"a": 2, "b": -0.05, "c": 0}, abs=1e-9)


@pytest.mark.slow
def test_a_hidden_layers_slopes_are_ranked_by_what_they_move(tmp_path):
    found = effects(load_snapshot(saved(ELMRegressor(), FRAME, Y, tmp_path / "m")).predictor)
    assert [effect.name for effect in found] == ["b", "a", "c"]
    assert [effect.slope for effect in found[:2]] == pytest.approx([-0.05, 2], rel=0.02)


def test_a_classifiers_coefficient_is_the_change_in_its_log_odds_at_the_mean(tmp_path):
    model = SQNClassifier()
    path = saved(model, FRAME, np.where(Y + X[:, 2] > 7, "high", "low"), tmp_path / "m")
    effect = next(e for e in effects(load_snapshot(path).predictor) if e.name == "a")
    mean, step = FRAME.to_pandas().mean().to_dict(), 1e-4
    rows = (mean | {"a": mean["a"] + sign * step / 2} for sign in (-1, 1))
    before, after = (model.predict_proba_one(row)[effect.favours] for row in rows)
    change = np.log(after / (1 - after) * (1 - before) / before)
    assert effect.slope == pytest.approx(change / step)


def test_the_charts_put_each_stretch_where_it_belongs(linear):
    panels = Panels(
        with_history(
            linear,
            Point(110, 10, 3000, Tally(3000, error=9000, baseline_error=12000)),
            Point(111, 1, 1000, Tally(1000, error=1000, baseline_error=4000)),
        )
    )
    quality = panels.quality()
    assert (quality.y.low, quality.y.high) == (0, 4)
    assert quality.series["model"] == [(0, 25), (37.5, 25), (87.5, 75), (100, 75)]
    assert {up for _, up in quality.series["baseline"]} == {0}
    assert [panels.time_at(rows) for rows in (0, 1500, 4000)] == [100, 105, 111]
    assert (panels.rate, panels.score(panels.recent)) == (4000 / 11, 2.5)


def test_drift_alarms_and_each_new_layer_are_marked_once(linear):
    # Two learners, of which one takes up layer 2 later than the other.
    stretches = [(1, 0), (2, 0), (1, 1), (2, 0), (3, 0)]
    points = (Point(100, 1, 1000, Tally(1000, 1, 1, 2, 2), n, layer) for layer, n in stretches)
    marks = Panels(with_history(linear, *points)).quality().marks
    assert [mark[:2] for mark in marks] == [(20, "layer"), (60, "drift"), (80, "layer")]


def test_a_stretch_ends_where_the_layer_changes():
    progress, scoreboard = board()
    progress.rows_learned = 10**6
    for progress.layer_generation, rows in ((1, 300), (2, 500)):
        feed(progress, scoreboard, *logistic_rows(rows, 0, 1), batch=100)
    found = [(p.layer_generation, p.learned, p.tally.rows) for p in scoreboard.history().points]
    assert found == [(1, 300, 300), (2, 500, 500)]


def test_a_rare_class_is_judged_by_rank_and_log_loss(tmp_path):
    x, truth = logistic_rows(6000, -5, 2)
    rows = [{"x": a, "y": "fraud" if b else "legit"} for a, b in zip(x, truth, strict=True)]
    snapshot = load_snapshot(learn(rows, tmp_path / "store", "--hidden", 0))
    panels = Panels(snapshot)
    assert (panels.measure, panels.headline()[0]) == ("log_loss", "roc_auc")
    assert (panels.effects[0].favours, panels.effects[0].slope > 0) == ("fraud", True)
    assert [name for name, *_ in panels.measures()][::5] == ["roc_auc", "accuracy"]
    # As often right as the baseline, but with worse probabilities.
    history = History((Point(1, 1, 9999, Tally(9999, 99, 700, 99, 560)),))
    html = render_page("store", StoreState(replace(snapshot, history=history)))
    assert b"Worse than the baseline" in html


def test_the_confusion_matrix_has_true_classes_down_and_the_commonest_only(linear):
    counts = {str(at): {str(at): 100 - at, "2": 1} for at in range(20) if at != 2}
    matrix = Panels(
        with_history(linear, confusion=counts | {"2": {"2": 150, "10": 50}})
    ).confusion()
    assert (matrix.classes, matrix.left_out) == (list(map(str, range(12))), 8)
    assert (matrix.rows[2][10], matrix.rows[10][2][0]) == ((50, 0.25), 1)


NUMBERS = st.floats(-1e101, 1e101)


@given(st.lists(NUMBERS, min_size=1, max_size=4))
def test_an_axis_holds_its_values_with_a_few_distinct_labels(values):
    axis = Axis.around(values)
    assert all(0 <= axis.place(value) <= 100 for value in values)
    assert 2 <= len({tick.label for tick in axis.ticks}) == len(axis.ticks) <= 7


@given(
    points=st.lists(
        st.tuples(st.floats(-1, 1e6), st.integers(0, 10**9), st.integers(0, 3), NUMBERS.map(abs)),
        max_size=4,
    ),
    residuals=st.lists(st.tuples(NUMBERS, NUMBERS), max_size=3),
)
def test_any_history_can_be_drawn(linear, points, residuals):
    stretches = [
        Point(1.8e9, s, n, Tally(rows, error, error, 1, 1)) for s, n, rows, error in points
    ]
    snapshot = with_history(linear, *stretches, residuals=tuple(residuals))
    html = render_page("store", StoreState(snapshot)).decode()
    assert not re.search(r"\b(nan|inf)\b", html)


@pytest.mark.slow
def test_the_report_lists_versions_and_rejects(tmp_path):
    rows = [{"x": at % 17, "y": at % 17 + at / 1000} for at in range(300)]
    rows[40]["y"] = rows[50]["y"] = None
    store = learn(rows[:200], tmp_path / "store", "--hidden", 0)
    learn(rows, store)
    Store(store).pin(1)
    done = command("report", store, "--output", "-")
    words = " ".join(re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", done.stdout).split())
    assert "Rows learned 198 2 rejected" in words
    assert re.search(r" 2 \S+ \S+ 298 .* 1 pinned \S+ \S+ 198 ", words)
    assert "No usable target no_target 2" in words


def test_a_report_that_cannot_be_written_says_why_and_spoils_nothing(linear, tmp_path):
    before = linear.read_bytes()
    for location, output, said in (
        (linear, linear, "would overwrite"),
        (linear, tmp_path / "no" / "report.html", "No such file"),
        (tmp_path / "absent", tmp_path / "report.html", "no store or saved model"),
    ):
        with pytest.raises(OnlineSQNError, match=said):
            write_report(str(location), str(output))
    assert (linear.read_bytes(), list(tmp_path.iterdir())) == (before, [])


def test_an_unchanged_page_is_not_sent_again(linear):
    with serving(linear) as client:
        tag = client.get("/").headers["ETag"]
        assert client.get("/", headers={"If-None-Match": tag}).status_code == 304
        assert client.get("/", headers={"If-None-Match": '"old"'}).status_code == 200


@pytest.mark.slow
def test_inspect_and_the_page_show_a_layer_that_was_trained_again(tmp_path):
    rows, store = trips(1500), tmp_path / "store"
    rows = labelled(rows, [row["km"] * row["stops"] for row in rows])
    first = inspect(learn(rows[:40], store))["hidden_layer"]
    later = inspect(learn(rows, store))["hidden_layer"]
    assert first["rows"] <= 40 < later["rows"] <= 1500
    assert first["generation"] < later["generation"]
    # Some rows must be learned with the new layer before the chart has a place for its mark.
    learn(rows + rows[:100], store)
    html = render_page("store", StoreState(load_snapshot(store))).decode()
    assert f"layer {later['generation']}, from {later['rows']:,} rows" in html
    assert f"<title>Layer {later['generation']}, from " in html
