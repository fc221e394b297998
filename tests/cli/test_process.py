"""What only a real process shows: signals, pipes and terminals."""

import json
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from online_sqn.store.store import Store
from tests.support import tables
from tests.support.cli import inspect, learn

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


@contextmanager
def started(*arguments, **streams):
    command = [sys.executable, "-m", "online_sqn", *map(str, arguments)]
    with subprocess.Popen(command, **(PIPES | streams), text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_rows(store, rows, process):
    while (newest := Store(store).newest()) is None or newest.rows < rows:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_quiet_pipe_is_snapshotted_on_the_timer_and_on_a_signal(number, tmp_path):
    options = ("--store", tmp_path, *tables.LINEAR, "--snapshot-every", 0.2, "--json")
    with started("learn", "-", *options, stdin=subprocess.PIPE) as process:
        process.stdin.write(tables.regression(1100).to_csv(index=False))
        process.stdin.flush()
        wait_for_rows(tmp_path, 1100, process)
        process.send_signal(number)
        assert process.wait() == 0, process.stderr.read()
        assert json.loads(process.stdout.read())["rows"] == 1100
        assert "\x1b" not in process.stderr.read()


@pytest.mark.slow
def test_a_signal_during_the_warm_up_keeps_its_rows(tmp_path):
    options = ("--store", tmp_path, *tables.LINEAR, "--snapshot-every", 999)
    with started("learn", "-", *options, stdin=subprocess.PIPE) as process:
        # More than a pipe holds, so the write returns only once the rows are being read.
        process.stdin.write(tables.regression(500).assign(pad="x" * 999).to_csv(index=False))
        process.stdin.flush()
        time.sleep(2)
        process.terminate()
        assert process.wait() == 0, process.stderr.read()
    assert 400 < inspect(tmp_path)["rows"] <= 500


@pytest.mark.slow
def test_kills_in_mid_file_change_nothing(tmp_path):
    path = tables.saved(tables.classification(30_000), tmp_path / "rows.csv")
    options = ("--target", "y", "--hidden", 20, "--batch-size", 100)
    store, rows = tmp_path / "killed", 0
    for _ in range(3):
        with started("learn", path, "--store", store, *options, "--snapshot-every", 0) as process:
            wait_for_rows(store, rows + 500, process)
        rows = inspect(store)["rows"]
    assert learn(path, store).json["rows"] == 30_000 - rows > 0
    learn(path, tmp_path / "calm", *options)
    found, expected = (
        tables.predictions(s, path, "--probabilities").iloc[:, 1:]
        for s in (store, tmp_path / "calm")
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
def test_a_second_worker_is_refused_with_the_reason(tmp_path):
    source, options = "generator:linear?rows=inf&rate=500", ("--hidden", 0, "--half-life", 99)
    with started("learn", source, "--store", tmp_path, *options, "--snapshot-every", 0.1) as first:
        wait_for_rows(tmp_path, 1, first)
        assert "With a half-life in rows" in learn(source, tmp_path, status=1).err
        assert first.poll() is None


@pytest.mark.slow
def test_a_terminal_shows_progress_rate_and_quality(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = pty.openpty()
    source, shown = "generator:drift?rows=inf&rate=500", b""
    with started("learn", source, "--store", tmp_path, "--hidden", 0, stderr=theirs) as process:
        os.close(theirs)
        while b"(recent" not in shown:
            shown += os.read(ours, 4096)
        process.terminate()
        with suppress(OSError):
            while os.read(ours, 4096):
                pass
        assert process.wait() == 0
    os.close(ours)
    assert b"rows/s, accuracy" in shown
    assert inspect(tmp_path)["rows"] > 0


@pytest.mark.slow
def test_a_closed_pipe_ends_predict_quietly(tmp_path):
    learn("generator:linear?rows=50", tmp_path, "--hidden", 0)
    with started("predict", tmp_path, "generator:linear?rows=inf") as process:
        assert process.stdout.readline() == "prediction\n"
        process.stdout.close()
        process.wait()
        assert process.stderr.read() == ""
