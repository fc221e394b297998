"""History in the warm-up: a new store's plan, or the hint that it would help."""

from __future__ import annotations

import logging
import shlex
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.features.columns import dates, keys
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import Column, find_column
from online_sqn.features.history.choosing import chosen_plan, likely_keys
from online_sqn.features.spec import Spec
from online_sqn.pipeline.options import ModelOptions

log = logging.getLogger(__name__)

_FEWEST_MOMENTS = 10
_SHARE_IN_ORDER = 0.99
_SHARE_REPEATED = 0.5


def with_plan(spec: Spec, head: Batch, options: ModelOptions, *, has_record_times: bool) -> Spec:
    """A new store's spec, with the history that its settings ask for."""
    examples = spec.examples(head)
    rows = examples.features.valid_rows()
    plan = chosen_plan(
        spec.settings,
        spec.schema,
        head.take(rows),
        examples.take(rows),
        has_record_times=has_record_times,
        folds_case=spec.inputs.folds_case,
    )
    if spec.target in plan.columns:
        raise OptionError(
            f'The history cannot go by the target "{clip(spec.target or "")}", which would give '
            "each row its own label. The whole stream's past labels are always among the inputs."
        )
    columns = dict(spec.schema.columns)
    for name in plan.key_columns:
        if columns.get(name) == Column("number") and not find_column(name, options.numeric):
            columns[name] = Column("category")
    # Whoever asks for a coefficient for each id gets them, however many there are.
    left_to_history = [
        name for name in plan.key_columns if not find_column(name, options.categorical)
    ]
    return replace(
        spec,
        schema=replace(spec.schema, columns=columns),
        inputs=replace(spec.inputs, history_keys=tuple(left_to_history)),
        history=plan,
    )


def suggest_history(spec: Spec, head: Batch, wider: Callable[[], Batch]) -> None:
    """Say so if the rows are in time order and have keys. `wider` is from all over the source."""
    if spec.settings.history_by or not likely_keys(spec.schema, head):
        return
    times = [name for name in spec.schema.spelled_dates if _moments_in_order(spec, head, name)]
    if not times:
        return
    rows = wider()
    times = [name for name in times if _moments_in_order(spec, rows, name) >= _FEWEST_MOMENTS]
    repeating = [
        name
        for name in likely_keys(spec.schema, rows)
        if keys.repeated_share(Cells.of(rows, name)) >= _SHARE_REPEATED
    ]
    if times and repeating:
        log.info(
            'The rows are in the order of "%s", and the values of "%s" repeat. '
            "--history-by %s would probably help: it gives each row its key's past labels.",
            clip(times[0]),
            clip(repeating[0]),
            shlex.quote(clip(repeating[0])),
        )


def _moments_in_order(spec: Spec, rows: Batch, column: str) -> int:
    """How many different times the column has, or 0 if they are not in order."""
    seconds = dates.to_seconds(Cells.of(rows, column).texts, spec.schema.columns[column].style)
    seconds = seconds[~np.isnan(seconds)]
    if len(seconds) < 2 or np.mean(np.diff(seconds) >= 0) < _SHARE_IN_ORDER:
        return 0
    return len(np.unique(seconds))
