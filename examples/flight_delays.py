"""An app that predicts each flight's arrival delay as it leaves, and reports the truth as it lands.

It replays New York's flights of 2013 against a server that starts with no model:

    online-sqn serve flights --learn --join-on id --target arr_delay --task regression \\
      --history-by origin --history-by carrier --snapshot-every 1
    python examples/flight_delays.py nycflights13.csv.gz

The history tells each flight how late the last ones from its airport, and of its airline, were.
The file is the `flights` table of the R package nycflights13, as CSV. Each replay needs a new
store, since the server would take the same ids for repeats.
"""

import argparse
import csv
import gzip
import json
import statistics
import time
import urllib.error
import urllib.request
from collections import defaultdict
from datetime import datetime, timedelta

KNOWN_AT_DEPARTURE = ["left", "carrier", "origin", "dest", "distance", "dep_delay"]
TAXI_MINUTES = 25
WARM_UP_LABELS = 2_000
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def post(url, rows, headers=None):
    """The server's reply, or None while it has no model or is too busy."""
    request = urllib.request.Request(url, json.dumps(rows).encode(), headers or {})
    try:
        with HTTP.open(request) as reply:
            return json.load(reply)
    except urllib.error.HTTPError as error:
        if error.code in (429, 503):
            return None
        raise SystemExit(f"{url}: {error.read().decode()}") from None


def timetable(path, days):
    """For each hour, the flights that leave in it and those that land in it."""
    hours = defaultdict(lambda: ([], []))
    with (gzip.open if path.endswith(".gz") else open)(path, "rt", newline="") as file:
        for number, flight in enumerate(csv.DictReader(file)):
            day = datetime(2013, int(flight["month"]), int(flight["day"])).timetuple().tm_yday
            if day > days or flight["arr_delay"] in ("", "NA"):
                continue
            hour, minute = divmod(int(flight["sched_dep_time"]), 100)
            leaves = (day * 24 + hour) * 60 + minute + float(flight["dep_delay"])
            lands = leaves + TAXI_MINUTES + float(flight["air_time"])
            flight["left"] = str(datetime(2012, 12, 31) + timedelta(minutes=leaves))
            flight["id"] = f"{flight['carrier']}{flight['flight']}-{number}"
            hours[leaves // 60][0].append(flight)
            hours[lands // 60][1].append(flight)
    return [hours[hour] for hour in sorted(hours)]


def replay(url, hours, seconds_per_hour):
    """Yields each flight as it lands, with what was predicted for it, if anything."""
    predictions, labels_sent = {}, 0
    for tick, (leaving, landing) in enumerate(hours):
        if leaving:
            rows = [{key: f[key] for key in ["id", *KNOWN_AT_DEPARTURE]} for f in leaving]
            # The replay runs far ahead of real time, so it lets the first model catch up.
            while not (reply := post(f"{url}/predict", rows)) and labels_sent > WARM_UP_LABELS:
                time.sleep(0.2)
            if reply:
                predictions |= zip((row["id"] for row in rows), reply["predictions"], strict=True)
        if landing:
            labels = [{"id": f["id"], "arr_delay": float(f["arr_delay"])} for f in landing]
            while not post(f"{url}/learn", labels, {"Idempotency-Key": f"arrivals-{tick}"}):
                time.sleep(0.2)
            labels_sent += len(labels)
            yield from ((flight, predictions.pop(flight["id"], None)) for flight in landing)
        time.sleep(seconds_per_hour)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--days", type=int, default=90, help="how much of the year to replay")
    parser.add_argument("--days-per-second", type=float, default=2)
    options = parser.parse_args()

    hours, errors = timetable(options.file, options.days), defaultdict(list)
    flights, total_delay = 0, 0.0
    for flight, predicted in replay(options.url, hours, 1 / 24 / options.days_per_second):
        delay = float(flight["arr_delay"])
        if predicted is not None:
            guesses = {
                "model": predicted,
                "departure_delay": float(flight["dep_delay"]),
                "mean_delay": total_delay / max(flights, 1),
            }
            for name, guess in guesses.items():
                errors[name].append(abs(guess - delay))
        flights, total_delay = flights + 1, total_delay + delay
    minutes = {name: round(statistics.fmean(values), 2) for name, values in errors.items()}
    print(json.dumps({"flights": flights, "predicted": len(errors["model"]), "mae": minutes}))


if __name__ == "__main__":
    main()
