"""Settling the history options by the first rows: which keys, and which clock."""

from __future__ import annotations

import logging
from collections.abc import Collection

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.features.columns import dates, keys
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.inference import require_column
from online_sqn.features.columns.schema import Schema, find_column
from online_sqn.features.examples import Examples
from online_sqn.features.history.plan import KEY_SEPARATOR, SECOND, Clock, HistoryPlan, TimeColumn
from online_sqn.features.history.reading import class_name, packed_dates
from online_sqn.features.settings import Settings

log = logging.getLogger(__name__)

AUTO = "auto"
_MOST = 0.9
_MOST_CHOSEN_KEYS = 6
_NO_DATES = (None, "clock", "duration")
_FIRST_UNIX_TIME = 1e8
"""Smaller numbers in a time column are taken for a count, such as the number of the day."""


def named_keys(history_by: Collection[str], columns: Collection[str]) -> list[tuple[str, ...]]:
    """The columns of each key that the user has named, spelled as the data spell them."""
    named = []
    for name in history_by:
        if find_column(name, columns):
            parts = [name]
        elif name == AUTO:
            continue
        else:
            parts = name.split(KEY_SEPARATOR)
        named.append(tuple(require_column("history_by", part, columns) for part in parts))
    return named


def chosen_plan(
    settings: Settings,
    schema: Schema,
    rows: Batch,
    examples: Examples,
    *,
    has_record_times: bool,
    folds_case: bool,
) -> HistoryPlan:
    """`examples` are the first rows that can be learned, and `rows` are those as they came."""
    chosen = named_keys(settings.history_by, rows.columns)
    label_time = _time_column("label_time", settings.label_time, schema, rows)
    time = _time_column("time", settings.time or _only_date(schema, rows, label_time), schema, rows)
    if AUTO in settings.history_by and not find_column(AUTO, rows.columns):
        times = {column.name for column in (time, label_time) if column}
        chosen += [(name,) for name in likely_keys(schema, rows) if name not in times]
    clock_of_source: Clock = "records" if has_record_times else "rows"
    base_class = None
    if examples.labels:
        base_class = class_name(examples.labels[examples.targets[0]], folds_case)
    plan = HistoryPlan(
        keys=tuple(dict.fromkeys(chosen)),
        clock=clock_of_source if time is None else "column",
        time=time,
        label_time=label_time,
        horizon=round((settings.horizon or 0) * SECOND),
        has_seasons=has_record_times if time is None else _holds_dates(time, rows),
        base_class=base_class,
        folds_case=folds_case,
    )
    _check(plan)
    if not plan.keys:
        log.warning("No column looks like a key, so only the whole stream has a history.")
    if time is not None and not plan.has_seasons:
        log.warning(
            'Column "%s" holds no Unix times, so each step of 1 counts as a second, and there are '
            'no seasons. A horizon of 7 steps is "7s".',
            clip(time.name),
        )
    by = f"by {listing(plan.key_names)} and " if plan.keys else ""
    log.info("History: %sof the whole stream, with time from %s.", by, plan.clock_in_words)
    return plan


def likely_keys(schema: Schema, rows: Batch) -> list[str]:
    """The columns of categories or ids, those with the most values first."""
    values = {}
    for name in rows.dense_columns_in_source_order:
        cells = Cells.of(rows, name)
        if name in schema.columns:
            kind = schema.columns[name].kind
        elif schema.open:
            kind = "category" if cells.has_text().any() else "number"
        else:
            continue
        if kind == "category" or (kind == "number" and keys.looks_like_key(name, cells)):
            values[name] = len(cells.as_categories().unique())
    return sorted(values, key=lambda name: -values[name])[:_MOST_CHOSEN_KEYS]


def _only_date(schema: Schema, rows: Batch, label_time: TimeColumn | None) -> str | None:
    found = [name for name in schema.spelled_dates if name not in schema.guessed_times]
    if schema.open and not found:
        # An estimator goes by dates in strings only if no column has a date type.
        styles = {name: dates.detect(name, texts, None) for name, texts in rows.texts.items()}
        found = [name for name, style in styles.items() if style not in _NO_DATES]
    found = [name for name in found if label_time is None or name != label_time.name]
    if len(found) > 1:
        raise OptionError(
            f"The history needs each row's time, which may be any of {listing(found)}. "
            "Name it with --time, or time= in Python."
        )
    return found[0] if found else None


def _time_column(option: str, name: str | None, schema: Schema, rows: Batch) -> TimeColumn | None:
    if name is None:
        return None
    name = require_column(option, name, rows.columns)
    if name in schema.spelled_dates:
        return TimeColumn(name, schema.columns[name].style)
    cells = Cells.of(rows, name).reading_numbers({})
    numbers = np.count_nonzero(~np.isnan(cells.numbers))
    if numbers > cells.has_text().sum():
        are_dates = np.count_nonzero(~np.isnan(packed_dates(cells))) > _MOST * numbers
        return TimeColumn(name, "yyyymmdd" if are_dates else "number")
    known = {column.style for column in schema.columns.values()} & {"dmy", "mdy"}
    style = dates.detect(name, cells.texts, known == {"dmy"} if len(known) == 1 else None)
    if style in _NO_DATES:
        raise OptionError(
            f'{option}: column "{clip(name)}" must hold dates, or numbers of seconds.'
        )
    return TimeColumn(name, str(style))


def _holds_dates(time: TimeColumn, rows: Batch) -> bool:
    if time.style != "number":
        return True
    return bool((Cells.of(rows, time.name).reading_numbers({}).numbers >= _FIRST_UNIX_TIME).any())


def _check(plan: HistoryPlan) -> None:
    if len(plan.keys) > limits.HISTORY_KEYS:
        raise OptionError(f"A history can have up to {limits.HISTORY_KEYS} keys.")
    if plan.clock == "rows" and (plan.horizon or plan.label_time):
        raise OptionError(
            "A horizon or a label time needs the rows' own times, and there is no date column. "
            "Name one with --time, or time= in Python."
        )
    if plan.time is not None and plan.time.name in plan.key_columns:
        raise OptionError(f'Column "{clip(plan.time.name)}" is the time, so it cannot be a key.')
