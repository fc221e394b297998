import json
import subprocess
import time

import numpy as np
import pytest

from online_sqn import SQNClassifier
from online_sqn.batch import Reason
from online_sqn.errors import OnlineSQNError
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.monitoring.learner import export_metrics
from online_sqn.monitoring.measures import CLASS_MEASURES, NUMBER_MEASURES
from online_sqn.monitoring.progress import Progress
from online_sqn.monitoring.server import ServerMetrics
from online_sqn.store.history import Tally
from online_sqn.store.interval_sums import IntervalSums
from tests.monitoring.scoring import board, feed, logistic_rows
from tests.serving.models import saved
from tests.serving.running import client_of, samples, serving
from tests.support import needs


@pytest.fixture
def learner():
    progress = Progress()
    with export_metrics(progress, "127.0.0.1", 0) as url, client_of(url) as client:
        yield progress, client


def assert_promtool_is_content(client):
    line = [needs.program("promtool"), "check", "metrics"]
    done = subprocess.run(line, input=client.get("/metrics").text, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.external
def test_what_a_learner_does_not_know_yet_has_no_sample(learner):
    _, client = learner
    found = samples(client)
    assert found["rows_learned_total",] == found["rows_rejected_total", "malformed"] == 0
    unknown = {"recent_error", "snapshot_age_seconds", "step_norm", "condition_number"}
    assert not unknown & {key[0] for key in found}
    assert_promtool_is_content(client)


@pytest.mark.external
@pytest.mark.parametrize("classifies", [True, False])
def test_a_learners_metrics_are_its_progress(learner, classifies):
    progress, client = learner
    progress.measures = CLASS_MEASURES if classifies else NUMBER_MEASURES
    progress.rows_learned = 120
    intervals = None if classifies else IntervalSums(rows=10, weight=100, covered=80, width=500)
    progress.recent = Tally(100, 10, 400, baseline_error=40, baseline_loss=900, intervals=intervals)
    progress.rejected[Reason.NO_TARGET] = 3
    progress.lag = {'odd."topic"/12': 7}
    progress.snapshot_time = time.time() - 1000
    quality = (
        {("recent_accuracy", "model"): 0.9, ("recent_log_loss", "baseline"): 9}
        if classifies
        else {
            ("recent_rmse", "model"): 2,
            ("recent_rmse", "baseline"): 3,
            ("recent_interval_coverage", "model"): 0.8,
        }
    )
    wanted = quality | {
        ("rows_learned_total",): 120,
        ("rows_rejected_total", "no_target"): 3,
        ("lag_messages", "12", 'odd."topic"'): 7,
        ("recent_error", "model"): 0.1,
        ("recent_error", "baseline"): 0.4,
    }
    found = samples(client)
    assert {key: found[key] for key in wanted} == pytest.approx(wanted)
    assert 1000 <= found["snapshot_age_seconds",] < 1100
    assert_promtool_is_content(client)


@pytest.mark.external
def test_a_learner_shows_its_layer_and_its_late_labels(learner):
    progress, client = learner
    progress.measures, progress.training = CLASS_MEASURES, 0.25
    progress.layer_generation, progress.layer_rows, progress.rows_retained = 3, 4096, 5000
    progress.join = JoinStats(
        label_wait=3600,
        memory_limit=1000,
        rows_waiting=7,
        rows_joined=5,
        rows_defaulted=2,
        delay_counts=(1, 0, 3, *[0] * 7, 1),
        delay_seconds=1e6,
        last_label=time.time() - 1000,
        served_recent=Tally(rows=10, error=1, loss=3, baseline_error=4, baseline_loss=6),
    )
    wanted = {
        ("layer_generation",): 3,
        ("layer_rows",): 4096,
        ("rows_retained",): 5000,
        ("training_progress_ratio",): 0.25,
        ("join_rows_waiting",): 7,
        ("join_rows_total", "labelled"): 5,
        ("join_rows_total", "defaulted"): 2,
        ("label_delay_seconds_bucket", "1.0"): 1,
        ("label_delay_seconds_bucket", "10.0"): 4,
        ("label_delay_seconds_count",): 5,
        ("as_served_error", "model"): 0.1,
        ("as_served_log_loss", "baseline"): 0.6,
    }
    found = samples(client)
    assert {key: found[key] for key in wanted} == pytest.approx(wanted)
    assert 1000 <= found["label_age_seconds",] < 1100
    assert_promtool_is_content(client)


@pytest.mark.external
def test_the_alert_fires_on_a_rare_class_whose_accuracy_has_not_moved(tmp_path):
    """From a scoreboard, through its metrics, to the rule that is shipped."""
    log_odds, truth = logistic_rows(100_000, -5.5, 1.2)
    series = []
    for model, said in (("well", log_odds), ("backwards", -11 - log_odds)):
        progress, scoreboard = board()
        feed(progress, scoreboard, said, truth)
        with export_metrics(progress, "127.0.0.1", 0) as url, client_of(url) as client:
            assert_promtool_is_content(client)
            found = {key: value for key, value in samples(client).items() if "recent" in key[0]}
        assert found["recent_accuracy", "model"] > 0.99
        assert (found["recent_roc_auc", "model"] > 0.75) == (model == "well")
        assert found["recent_roc_auc", "baseline"] == pytest.approx(0.5)
        assert found["recent_error", "model"] < 1.05 * found["recent_error", "baseline"]
        series += [
            {
                "series": f'online_sqn_{name}{{model="{model}", predictor="{predictor}"}}',
                "values": f"{value:.9f}x20",
            }
            for (name, predictor), value in found.items()
        ]
    firing = {
        "expr": 'count by (alertname, model) (ALERTS{alertstate="firing"})',
        "eval_time": "20m",
        "exp_samples": [
            {"labels": '{alertname="OnlineSQNWorseThanBaseline", model="backwards"}', "value": 1}
        ],
    }
    case = {"interval": "1m", "input_series": series, "promql_expr_test": [firing]}
    rules = str(needs.ROOT / "deploy/prometheus/alerts.yml")
    (path := tmp_path / "test.yml").write_text(json.dumps({"rule_files": [rules], "tests": [case]}))
    subprocess.run([needs.program("promtool"), "test", "rules", path], check=True)


def test_a_learner_is_ready_only_while_it_reaches_its_source(learner):
    progress, client = learner
    for progress.connected, status in ((False, 503), (True, 200)):
        assert client.get("/v2/health/live").json() == {"live": True}
        ready = client.get("/v2/health/ready")
        assert (ready.status_code, ready.json()["ready"]) == (status, progress.connected)
    assert client.get("/predict").status_code == 404


def test_a_taken_metrics_port_is_refused_by_name(learner):
    taken = learner[1].base_url.port
    with pytest.raises(OnlineSQNError, match="--metrics-port"):
        export_metrics(Progress(), "127.0.0.1", taken).__enter__()


@pytest.mark.external
def test_1000_paths_and_class_names_add_no_series(tmp_path):
    names = [f"class-{at}" for at in range(1000)]
    path = saved(SQNClassifier(), np.arange(1000.0)[:, None], names, tmp_path / "model")
    with serving(path) as client:
        before = samples(client)
        for at, name in enumerate(names):
            kinds = (
                f"/{name}",
                f"/v2/models/{name}",
                f"/v2/models/default/versions/{at + 2}/ready",
            )
            assert client.get(kinds[at % 3]).status_code == 404
        assert len(client.post("/predict", json={"0": 1}).json()["probabilities"][0]) == 1000
        after = samples(client)
        assert_promtool_is_content(client)
    assert after.keys() == before.keys()
    assert len(after) < 300
    refused = [
        after["http_requests_total", "404", route] for route in ("other", "metadata", "health")
    ]
    assert refused == [334, 333, 333]


def test_the_table_sums_requests_and_shows_the_worker_that_is_furthest_behind():
    metrics = ServerMetrics(2)
    first, second = metrics.recorder(0), metrics.recorder(1)
    first.request("infer", 200, 0.001)
    second.request("infer", 200, 0.002)
    second.request("infer", 413, 99)
    first.serving(9, time.time(), pinned=False)
    second.serving(8, time.time() - 1000, pinned=False)
    found = {
        (sample.name.removeprefix("online_sqn_"), *sample.labels.values()): sample.value
        for family in metrics.collect()
        for sample in family.samples
    }
    seconds = "http_request_duration_seconds"
    bounds = ("0.0005", "0.001", "0.0025", "10.0", "+Inf")
    assert [found[f"{seconds}_bucket", "infer", bound] for bound in bounds] == [0, 1, 2, 2, 3]
    assert found[f"{seconds}_sum", "infer"] == pytest.approx(99.003)
    assert found["http_requests_total", "infer", "200"] == 2
    assert (found["served_version",], found["served_age_seconds",] >= 1000) == (8, True)
