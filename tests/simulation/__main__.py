"""python -m tests.simulation [--schedules 10000] [--first 0] [--layered 0.25] [--trace]

--renewing runs the default layer through many generations, which takes seconds for each schedule.
--operations draws refits, skips, pins and rewinds, beside joins, wrong clocks and rows past limits.
"""

import argparse
import sys
import time
import traceback
from collections import Counter

from tests.simulation.operations import OperationsSchedule
from tests.simulation.renewing import RenewingSchedule
from tests.simulation.schedule import LAYERED_SHARE, Schedule


def schedule_for(seed, options):
    if options.operations:
        return OperationsSchedule(seed)
    return RenewingSchedule(seed) if options.renewing else Schedule(seed, options.layered)


def main():
    parser = argparse.ArgumentParser(description="Run seeded schedules of faults.")
    parser.add_argument("--schedules", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--trace", action="store_true", help="print each step of a failure")
    parser.add_argument(
        "--layered", type=float, default=LAYERED_SHARE, help="the share with a hidden layer"
    )
    parser.add_argument("--renewing", action="store_true", help="with a layer that is renewed")
    parser.add_argument("--operations", action="store_true", help="with an operator's bad day")
    options = parser.parse_args()
    events, failed = Counter(), []
    for seed in range(options.first, options.first + options.schedules):
        schedule = schedule_for(seed, options)
        try:
            events += schedule.run().events
        except Exception as error:
            failed.append(seed)
            if options.trace:
                print(*schedule.scheduler.trace, traceback.format_exc(), sep="\n")
            print(f"Seed {seed}: {error!r}", flush=True)
        if (seed + 1) % 500 == 0:
            print(f"Up to seed {seed}: {len(failed)} failed.", flush=True)
    print(
        f"{options.schedules:,} schedules, {len(failed)} failed, {time.process_time():.0f} CPU s."
    )
    print(", ".join(f"{name}: {count:,}" for name, count in sorted(events.items())))
    sys.exit(bool(failed))


main()
