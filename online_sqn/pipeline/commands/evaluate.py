"""`evaluate`: score a model on labelled rows, without learning them."""

from __future__ import annotations

from dataclasses import replace
from threading import Event
from typing import Any

import numpy as np

from online_sqn.errors import DataError, OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.pipeline.commands.single_pass import chunks_of
from online_sqn.pipeline.rejects.notices import Notices
from online_sqn.pipeline.scoring.row_errors import errors_of
from online_sqn.solvers.moments import Moments
from online_sqn.sources.opening import SourceOptions, open_source
from online_sqn.store.history import Tally
from online_sqn.store.records import Snapshot


def evaluate(
    snapshot: Snapshot, reading: SourceOptions, target: str | None, stop: Event
) -> dict[str, Any]:
    """Returns what `--json` prints. Every row counts alike, whatever its weight."""
    predictor = snapshot.predictor
    assert predictor is not None
    tally, targets, rejected = Tally(), Moments.empty(1, "gram"), 0
    with open_source(replace(reading, until_end=True)) as source:
        if (target := target or predictor.spec.target or source.default_target()) is None:
            raise OptionError("--target is needed: a saved estimator does not know its column.")
        spec = predictor.spec.aimed_at(target)
        notices = Notices(source)
        for chunk in chunks_of(source, stop):
            batch = chunk.batch
            if not (source.endless or tally.rows or rejected) and len(batch) > len(batch.faults):
                require_column("The target", target, batch.columns)
            examples = spec.examples(batch)
            notices.columns(batch, spec.schema)
            notices.bad_rows(chunk, examples.features.faults)
            rejected += len(examples.features.faults)
            if len(examples := examples.valid()):
                errors = errors_of(predictor.predict(examples.features), examples)
                sums = float(errors.error.sum()), float(errors.loss.sum())
                tally = tally.plus(Tally(len(examples), *sums))
                targets.add_rows(examples.targets[:, None].astype(float), np.ones(len(examples)))
    if not tally.rows:
        raise DataError(f"The source has no row that can be scored. {notices.first_bad}".strip())
    # R² compares with the mean of these very rows.
    tally = tally.plus(Tally(baseline_loss=float(targets.spread.diagonal()[0])))
    return {
        "rows": int(tally.rows),
        "rejected": rejected,
        "version": snapshot.version,
        "metrics": tally.metrics(spec.settings.classifies),
    }
