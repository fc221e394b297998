import subprocess
import sys

import numpy as np
import pytest
from river.drift import ADWIN

from online_sqn.pipeline.scoring.drift import DriftDetector
from tests.monitoring.scoring import board, feed, logistic_rows

BLOCK = 128


def errors(*stretches, seed=0):
    rates = np.concatenate([np.full(blocks * BLOCK, rate) for blocks, rate in stretches])
    return (np.random.default_rng(seed).random(len(rates)) < rates).astype(float)


def alarm_blocks(values):
    detector = DriftDetector()
    return [at for at, block in enumerate(values.reshape(-1, BLOCK)) if detector.alarms(block)]


@pytest.mark.parametrize(("before", "after"), [(0.05, 0.5), (0.1, 0.15), (0.3, 0.35)])
def test_a_rise_is_found_once_and_as_soon_as_river_finds_it(before, after):
    values, theirs = errors((300, before), (300, after)), ADWIN(clock=1)
    for first, mean in enumerate(values.reshape(-1, BLOCK).mean(axis=1)):  # noqa: B007
        theirs.update(BLOCK**0.5 * mean)
        if theirs.drift_detected:
            break
    [ours] = alarm_blocks(values)
    assert 300 <= ours <= first < 599


def test_a_steady_or_falling_error_is_no_alarm():
    assert alarm_blocks(errors((2000, 0.3), (500, 0.1), (500, 0.0))) == []


def test_one_large_batch_shows_each_rise():
    assert DriftDetector().alarms(errors((500, 0.1), (500, 0.2), (500, 0.1), (500, 0.3))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("bias", "slope"), [(0, 1), (0, 6), (-6, 1)])
def test_a_change_of_concept_is_an_alarm_even_where_accuracy_stays(bias, slope):
    progress, scoreboard = board()
    feed(progress, scoreboard, *logistic_rows(500_000, bias, slope))
    assert progress.drift_alarms == 0
    log_odds, truth = logistic_rows(100_000, bias, 2 * slope, seed=1)
    feed(progress, scoreboard, bias - (log_odds - bias) / 2, truth)
    history = scoreboard.history()
    assert history.drift_alarms == progress.drift_alarms >= 1
    assert sum(point.drift_alarms for point in history.points) == history.drift_alarms


@pytest.mark.slow
def test_learning_imports_neither_river_nor_what_only_the_page_and_the_metrics_need(tmp_path):
    line = [sys.executable, "-X", "importtime", "-m", "online_sqn", "learn"]
    options = ["generator:drift?rows=5000", "--store", tmp_path, "--hidden", "0"]
    done = subprocess.run([*line, *options], capture_output=True, text=True, check=True)
    imported = {each.rpartition("|")[2].strip() for each in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"river", "jinja2", "prometheus_client", "rich"}
