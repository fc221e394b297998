"""`learn`: one run, or for `--refit` a run into a draft of the store and then any that goes on."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from threading import Event
from typing import Any

from online_sqn.errors import OptionError
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.join.settings import stored_settings
from online_sqn.pipeline.options import Job
from online_sqn.pipeline.run import Run
from online_sqn.pipeline.scoring.prediction_file import check_destination
from online_sqn.pipeline.setup.inherited_options import announce_dropped_columns, inherited_options
from online_sqn.pipeline.setup.refit import Refit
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
    refitted = refit(job, progress, stop) if job.model.refit else None
    if refitted is None:
        return Run(job, Store(job.store), progress, stop).learn()
    if stop.is_set() or not job.reads_a_log or job.source.until_end:
        return refitted
    later = Run(replace(job, predictions=None), Store(job.store), progress, stop).learn()
    return refitted | later | {"rows": refitted["rows"] + later["rows"]}


def refit(job: Job, progress: Progress, stop: Event) -> dict[str, Any] | None:
    """Replace the model with one of what the source now holds. None if there is no model yet."""
    store = Store(job.store)
    former = store.current_spec()
    if former is None:
        return None
    if job.model.init:
        raise OptionError("--refit reads the source again from its start, so it takes no --init.")
    join = stored_settings(store, former.refit_id)
    announce_dropped_columns(former, job.model, None if join is None else join.id_column)
    again = replace(
        job,
        source=replace(job.source, until_end=job.reads_a_log or job.source.until_end),
        opened=job.opened and job.opened.again(for_refit=True),
        model=inherited_options(former, job.model),
        run=replace(job.run, snapshot_every=math.inf),
    )
    new = Refit(store, former, has_offsets=job.reads_a_log)
    result = Run(again, new.draft, progress, stop, new).learn()
    if stop.is_set():
        log.warning("The refit was stopped before it had caught up, so the store is as it was.")
        return result | {"rows": 0, "version": max(store.versions(), default=0)}
    version, left_out = new.finish()
    return result | {"left_out": left_out, "version": version}
