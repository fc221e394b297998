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
from online_sqn.features.columns import inference, keys
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.schema import Column, Schema, find_column
from online_sqn.features.inputs.dense import SparseKind
from online_sqn.features.settings import Settings
from online_sqn.features.spec import Spec
from online_sqn.model.growth.budget import MOST_TRAINING_ROWS
from online_sqn.model.solution import FEWEST_REPEATS
from online_sqn.model.sums import check_width
from online_sqn.pipeline.options import ModelOptions

log = logging.getLogger(__name__)

IDENTIFIER_NOTICE = (
    'Leaving out column "%s": nearly every row has its own value, as an identifier does. '
    "Pass --categorical to learn from it anyway."
)
LEFT_OUT = Column("ignored", "inferred")
"""Unlike a column that the user dropped, a refit looks at this one again."""
_REPEATS_OF_A_KEY = 0.05
_FEWEST_TO_JUDGE = 20
_KIND_NAMES = {
    "number": "numeric",
    "mixed": "numeric",
    "category": "categorical",
    "text": "text",
    "time": "date or time",
    "ignored": "left out",
}


class Survey(NamedTuple):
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
    """The spec before its inputs and layer. The source is surveyed only if `head` leaves doubt."""
    told, survey = _told(head, options, settings), cache(survey)
    names = [name for name in head.dense_columns_in_source_order if name not in reserved]
    # Before each column is looked at, which for so many takes a while.
    if not settings.hidden and head.absent is None:
        check_width(len(names) - sum(column.kind == "ignored" for column in told.values()))
    features = sum(name not in told or told[name].kind != "ignored" for name in names)
    columns, undecided = {}, []
    for name in names:
        # Past the width limit, only a block of plain numbers such as pixels can be learned.
        if len(names) > limits.WIDTH and name not in told and name not in head.texts:
            columns[name] = Column("number")
            continue
        columns[name] = column = told.get(name) or inference.infer_column(
            head, name, options.day_first
        )
        if name in told:
            continue
        cells = Cells.of(head, name)
        if column.kind == "number":
            columns[name] = _as_number(name, cells, alone=features == 1 and head.sparse is None)
        elif column.kind == "text" and not settings.has_sparse_block:
            log.warning(
                'Leaving out the text in "%s": this method has no sparse block.', clip(name)
            )
            columns[name] = LEFT_OUT
        elif column.kind == "category" and keys.repeated_share(cells) < _REPEATS_OF_A_KEY:
            repeats = _repeats(name, survey())
            if repeats is None and settings.has_sparse_block:
                undecided.append(name)
            elif not repeats and len(head) >= _FEWEST_TO_JUDGE:
                log.warning(IDENTIFIER_NOTICE, clip(name))
                columns[name] = LEFT_OUT
    columns |= {
        name: column
        for name, column in told.items()
        if (name in head.columns or column == Column("ignored")) and name not in reserved
    }
    nested = [name for name in options.drop if find_column(name, head.columns) is None]
    schema = Schema(
        columns,
        missing=options.na_values,
        not_missing=options.not_na,
        reads_unlisted=head.sparse is not None,
        dropped=tuple(dict.fromkeys((*options.formerly_dropped, *nested))),
    )
    if not (schema.used or schema.reads_unlisted):
        raise OptionError(
            f"There is no column to learn from: the data have only {listing(head.columns)}."
        )
    kinds = Counter(_KIND_NAMES[column.kind] for column in columns.values())
    kinds["sparse, so far"] = len(head.sparse.names) if head.sparse else 0
    log.info("Columns: %s.", ", ".join(f"{count:,} {kind}" for kind, count in (+kinds).items()))
    if undecided and len(head) >= _FEWEST_TO_JUDGE:
        log.warning(
            "No value of %s has repeated yet. It counts as a category once some do.",
            listing(undecided),
        )
    spec = Spec.new(settings, schema, folds_case=not options.keep_case)
    # Its first values all differ, so it would pass the limit for a dense column at once.
    sparse: dict[str, SparseKind] = dict.fromkeys(
        undecided if len(head) >= _FEWEST_TO_JUDGE else (), "values"
    )
    inputs = replace(spec.inputs, sparse_columns=spec.inputs.sparse_columns | sparse)
    schema = replace(schema, undecided=tuple(undecided), adds_columns=options.new_columns == "add")
    return replace(spec, schema=schema, inputs=inputs)


def _told(head: Batch, options: ModelOptions, settings: Settings) -> dict[str, Column]:
    # A column may have been dropped because it leaks the target, and codes look like numbers.
    told = {
        name: column
        for name, column in options.former_columns.items()
        if column in (Column("ignored"), Column("text"))
        or (column.kind == "category" and name not in head.texts)
    }
    if options.text and not settings.has_sparse_block:
        raise OptionError("--text needs the sparse block, which the QR form and recurrences lack.")
    for flag, (kind, names) in options.told_kinds.items():
        for name in names:
            told |= dict.fromkeys(inference.columns_named(flag, name, head.columns), Column(kind))
    return told


def _as_number(name: str, cells: Cells, *, alone: bool) -> Column:
    shown = clip(name)
    if not alone and keys.counts_rows(name, cells):
        log.warning(
            'Leaving out column "%s": it only counts the rows. Pass --numeric %s to keep it.',
            shown,
            shown,
        )
        return LEFT_OUT
    if keys.looks_like_key(name, cells):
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
    # A sample meets a key's other rows far less often than the whole does.
    if share >= FEWEST_REPEATS:
        return True
    return False if len(survey.rows) >= MOST_TRAINING_ROWS else None
