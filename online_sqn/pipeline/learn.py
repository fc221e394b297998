"""`learn`: one run, or for `--refit` a run into memory and then any that goes on from it."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from threading import Event
from typing import Any

from online_sqn.errors import OptionError
from online_sqn.features.spec import Spec
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.options import Job
from online_sqn.pipeline.run import Run
from online_sqn.pipeline.scoring.prediction_file import check_destination
from online_sqn.pipeline.setup.refit import Refit, inherited_options
from online_sqn.sources.opening import is_topic
from online_sqn.store.reading import is_file
from online_sqn.store.store import Store

log = logging.getLogger(__name__)


def learn(job: Job, progress: Progress, stop: Event) -> dict[str, Any]:
    """Learn until the source ends or `stop` is set. Returns what `--json` prints."""
    if is_file(job.store):
        raise OptionError(
            f"--store {job.store} is a file. To go on from a saved model, use --init."
        )
    check_destination(job)
    store = Store(job.store)
    old = store.current_spec() if job.model.refit else None
    if old is not None:
        return _refit(job, store, old, progress, stop)
    return Run(job, store, progress, stop).learn()


def _refit(job: Job, store: Store, old: Spec, progress: Progress, stop: Event) -> dict[str, Any]:
    if job.opened or job.model.init:
        raise OptionError(
            "--refit reads a file or a topic again. It takes no --init, and no server's log."
        )
    on_topic = is_topic(job.source.address)
    again = replace(
        job,
        source=replace(job.source, until_end=on_topic or job.source.until_end),
        model=inherited_options(old, job.model),
        run=replace(job.run, snapshot_every=math.inf, keep=1),
    )
    refit = Refit(store, has_offsets=on_topic)
    result = Run(again, store, progress, stop, refit).learn()
    if stop.is_set():
        log.warning("The refit was stopped before it had caught up, so the store is as it was.")
        return result | {"rows": 0, "version": max(store.versions(), default=0)}
    result["left_out"] = refit.finish()
    result["version"] = max(store.versions())
    if not on_topic or job.source.until_end:
        return result
    later = Run(replace(job, predictions=None), store, progress, stop).learn()
    return result | later | {"rows": result["rows"] + later["rows"]}
