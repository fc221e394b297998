"""The flights app against a real `serve --learn`."""

import json
import subprocess
import sys
import urllib.request
from contextlib import suppress

import pandas as pd
import pytest

from tests.support import needs
from tests.support.broker import free_port
from tests.support.faults import inspect, running, stored_rows, wait_while_running

HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.mark.slow
def test_every_flight_is_learned_once_and_the_model_beats_the_mean(tmp_path):
    table = pd.read_csv(needs.shared_data("tables/nycflights13.csv.gz"), nrows=10_000)
    table.to_csv(path := tmp_path / "flights.csv", index=False)
    flights = ((table.month == 1) & (table.day <= 7)).sum()
    store, port = tmp_path / "flights", free_port()
    url, flags = f"http://127.0.0.1:{port}", ["--target=arr_delay", "--task=regression"]
    flags += ["--join-on=id", "--hidden=0", "--snapshot-every=1", f"--port={port}"]
    flags += ["--history-by=origin", "--history-by=carrier"]

    def is_up():
        with suppress(OSError), HTTP.open(f"{url}/v2/health/ready"):
            return True

    with running("serve", store, "--learn", *flags) as server:
        try:
            wait_while_running(server, is_up)
            app = [sys.executable, needs.ROOT / "examples" / "flight_delays.py", path, "--url", url]
            report = json.loads(subprocess.check_output([*app, "--days=7", "--days-per-second=50"]))
            wait_while_running(server, lambda: stored_rows(store) >= flights)
        finally:
            server.terminate()
            server.wait(60)
    learned = inspect(store)
    assert report["flights"] == learned["rows"] == flights
    assert not learned["rejected"]
    assert report["predicted"] > flights / 2
    # On a busy machine the first version, of two days' flights, serves the whole week.
    assert report["mae"]["model"] < 0.8 * report["mae"]["mean_delay"]
