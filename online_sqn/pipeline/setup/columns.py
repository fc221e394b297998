"""Deciding how a new store reads each column, and telling the user."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.features.columns import inference, keys, times
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import Column, Schema, find_column
from online_sqn.features.columns.zones import Zone
from online_sqn.features.history.choosing import named_keys
from online_sqn.features.inputs.dense import SparseKind
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.growth.budget import MOST_TRAINING_ROWS
from online_sqn.model.size_limits import check_width
from online_sqn.model.solution import FEWEST_REPEATS
from online_sqn.pipeline.options import ModelOptions

log = logging.getLogger(__name__)

IDENTIFIER_NOTICE = (
    'Leaving out column "%s": nearly every row has its own value, as an identifier does. '
    "Pass --categorical to learn from it anyway."
)
LEFT_OUT = Column("ignored", "inferred")
"""Unlike a column that the user dropped, a refit looks at this one again."""
_DROPPED = Column("ignored")
_REPEATS_OF_A_KEY = 0.05
"""A column in which a smaller share of the values are repeats is taken for an identifier."""
_FEWEST_TO_JUDGE = 20
"""With fewer rows than this, no column is taken for an identifier."""
_KIND_NAMES = {
    "number": "numeric",
    "mixed": "numeric",
    "category": "categorical",
    "text": "text",
    "time": "date or time",
    "ignored": "left out",
}


class Survey(NamedTuple):
    """A sample of rows from all over the source, where the warm-up has only the first ones."""

    rows: Batch
    is_whole: bool
    """Whether these are all the rows that the source will ever have."""


def propose_columns(
    head: Batch,
    survey: Callable[[], Survey],
    options: ModelOptions,
    settings: Settings,
    reserved: set[str],
) -> Spec:
    """Propose a new store's spec, before its inputs and its layer are made.

    `reserved` names the columns that are not features, such as the target. `survey` is called only
    if `head` leaves doubt, and at most once.
    """
    told = _told(head, options, settings)
    names = [name for name in head.dense_columns_in_source_order if name not in reserved]
    # Check the width first, since looking at each of so many columns takes a while.
    if not settings.hidden and head.absent is None:
        dropped = sum(column.kind == "ignored" for column in told.values())
        check_width(len(names) - dropped)

    survey = cache(survey)
    columns, undecided = _decide_columns(head, names, told, survey, options, settings)
    for name, column in told.items():
        if name not in reserved and (name in head.columns or column == _DROPPED):
            columns[name] = column
    schema = _schema_of(columns, head, options)
    schema = _with_usual_cells(schema, head, survey)
    _log_kinds(columns, head)

    sparse: dict[str, SparseKind] = {}
    if undecided and len(head) >= _FEWEST_TO_JUDGE:
        log.warning(
            "No value of %s has repeated yet. It counts as a category once some do.",
            listing(undecided),
        )
        # Their first values all differ, so they would pass the limit for a dense column at once.
        sparse = dict.fromkeys(undecided, "values")
    spec = Spec.new(settings, schema, folds_case=not options.keep_case)
    inputs = replace(spec.inputs, sparse_columns=spec.inputs.sparse_columns | sparse)
    schema = replace(schema, undecided=tuple(undecided), adds_columns=options.new_columns == "add")
    return replace(spec, schema=schema, inputs=inputs)


def _told(head: Batch, options: ModelOptions, settings: Settings) -> dict[str, Column]:
    """The columns whose kind is not inferred: from the flags, or from the spec before a refit."""
    told = {}
    for name, column in options.former_columns.items():
        # A column may have been dropped because it leaks the target, and codes look like numbers.
        is_numeric_category = column.kind == "category" and name not in head.texts
        if column in (_DROPPED, Column("text")) or is_numeric_category:
            told[name] = column
    if options.text and not settings.has_sparse_block:
        raise OptionError("--text needs the sparse block, which the QR form and recurrences lack.")
    for key in named_keys(settings.history_by, head.columns):
        told = dict.fromkeys(key, Column("category")) | told
    if settings.label_time is not None:
        told[inference.require_column("label_time", settings.label_time, head.columns)] = _DROPPED
    for flag, (kind, names) in options.told_kinds.items():
        for name in names:
            for found in inference.columns_named(flag, name, head.columns):
                told[found] = Column(kind)
    return told


def _decide_columns(
    head: Batch,
    names: list[str],
    told: dict[str, Column],
    survey: Callable[[], Survey],
    options: ModelOptions,
    settings: Settings,
) -> tuple[dict[str, Column], list[str]]:
    """Give each column its kind, and warn of those that are left out.

    Also returns the undecided columns: categories that may yet turn out to be identifiers.
    """
    features = [name for name in names if name not in told or told[name].kind != "ignored"]
    has_one_feature = len(features) == 1 and head.sparse is None
    columns = {}
    undecided = []
    for name in names:
        if name in told:
            columns[name] = told[name]
            continue
        # Past the width limit, only a block of plain numbers such as pixels can be learned.
        if len(names) > limits.WIDTH and name not in head.texts:
            columns[name] = Column("number")
            continue
        rows = _rows_to_judge(name, head, survey)
        column = inference.infer_column(rows, name, options.day_first)
        cells = Cells.of(rows, name)
        # A linear model keeps the one coefficient that a batch fit to the same table has.
        is_plain_time = column == Column("time", times.UNIX) and not settings.hidden
        if column.kind == "number" or is_plain_time:
            column = _as_number(name, cells, alone=has_one_feature)
        elif column.kind == "text" and not settings.has_sparse_block:
            log.warning(
                'Leaving out the text in "%s": this method has no sparse block.', clip(name)
            )
            column = LEFT_OUT
        elif column.kind == "category" and keys.repeated_share(cells) < _REPEATS_OF_A_KEY:
            repeats = _repeats(name, survey())
            if repeats is None and settings.has_sparse_block:
                undecided.append(name)
            elif not repeats and len(head) >= _FEWEST_TO_JUDGE:
                log.warning(IDENTIFIER_NOTICE, clip(name))
                column = LEFT_OUT
        columns[name] = column
    return columns, undecided


def _rows_to_judge(name: str, head: Batch, survey: Callable[[], Survey]) -> Batch:
    """The survey, if the column begins late, as one does that a folder's first part lacks."""
    if head.absent is None or name not in head.names:
        return head
    absent = head.absent[:, head.names.index(name)]
    begins_late = absent[: len(head) // 2 + 1].all() and not (absent[1:] > absent[:-1]).any()
    return survey().rows if begins_late and name in survey().rows.columns else head


def _with_usual_cells(schema: Schema, head: Batch, survey: Callable[[], Survey]) -> Schema:
    """The schema, knowing which columns most rows have, and the zones of its times."""
    usual = []
    zones: dict[str, Zone] = {}
    for name in schema.used:
        rows = _rows_to_judge(name, head, survey)
        if head.sparse is None and inference.is_usual(rows, name):
            usual.append(name)
        zones |= inference.zones_in(rows, {name: schema.columns[name]})
    return replace(schema, usual=tuple(usual), zones=zones)


def _schema_of(columns: dict[str, Column], head: Batch, options: ModelOptions) -> Schema:
    """The schema of these columns. Raises `OptionError` if it leaves nothing to learn from."""
    # A dropped name that is not a column is kept, since it stands for those nested under it.
    nested = [name for name in options.drop if find_column(name, head.columns) is None]
    dropped = dict.fromkeys([*options.formerly_dropped, *nested])
    schema = replace(
        options.empty_schema,
        columns=columns,
        reads_unlisted=head.sparse is not None,
        dropped=tuple(dropped),
    )
    if not (schema.used or schema.reads_unlisted):
        raise OptionError(
            f"There is no column to learn from: the data have only {listing(head.columns)}."
        )
    return schema


def _log_kinds(columns: dict[str, Column], head: Batch) -> None:
    counts = Counter(_KIND_NAMES[column.kind] for column in columns.values())
    if head.sparse is not None and head.sparse.names:
        counts["sparse, so far"] = len(head.sparse.names)
    log.info("Columns: %s.", ", ".join(f"{count:,} {kind}" for kind, count in counts.items()))


def _as_number(name: str, cells: Cells, *, alone: bool) -> Column:
    """Decide on a column of numbers, and warn if it looks like a key.

    A row counter is left out, unless it is `alone`: the only feature.
    """
    shown = clip(name)
    if not alone and keys.counts_rows(name, cells):
        log.warning(
            'Leaving out column "%s": it only counts the rows. Pass --numeric %s to keep it.',
            shown,
            shown,
        )
        return LEFT_OUT
    if times.look_like_unix_times(cells) and not keys.is_named_as_a_key(name):
        log.warning(
            'Column "%s" may hold Unix times, but is read as a number. For its daily and weekly '
            "cycles, write it as dates.",
            shown,
        )
    elif keys.looks_like_key(name, cells):
        log.warning(
            'Column "%s" looks like a key, but is read as a number. If its size means nothing, '
            "pass --categorical %s to give each value a coefficient, or --drop it.",
            shown,
            shown,
        )
    return Column("number")


def _repeats(name: str, survey: Survey) -> bool | None:
    """Whether a column's values repeat over the source. None if it is too early to say."""
    share = keys.repeated_share(Cells.of(survey.rows, name))
    if survey.is_whole:
        return share >= _REPEATS_OF_A_KEY
    # A value's other rows are mostly outside a sample, so a sample needs far fewer repeats.
    if share >= FEWEST_REPEATS:
        return True
    if len(survey.rows) < MOST_TRAINING_ROWS:
        return None
    return False
