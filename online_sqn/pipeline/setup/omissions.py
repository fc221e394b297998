"""Checking the `--skip` and `--exclude` that are new to a store."""

from __future__ import annotations

import logging

from online_sqn.errors import OptionError
from online_sqn.features.columns.inference import require_column
from online_sqn.features.spec import Spec
from online_sqn.sources.times import time_text
from online_sqn.store.omissions import Omissions
from online_sqn.store.records import Snapshot

log = logging.getLogger(__name__)


def check_columns(new: Omissions, spec: Spec, id_column: str | None, *, may_come: bool) -> None:
    """Refuse an exclusion by a column that the model has not heard of, unless that `may_come`."""
    columns = [*spec.schema.columns, *filter(None, [id_column])]
    for exclusion in new.exclusions:
        try:
            require_column("--exclude", exclusion.column, columns)
        except OptionError as error:
            if not (may_come or spec.schema.takes_any_column):
                raise
            log.warning("%s It will apply to any row that has one.", error)


def warn_of_learned_rows(new: Omissions, newest: Snapshot | None) -> None:
    if newest is None:
        return
    for skipped in new.times:
        if newest.outline.has_rows_from(skipped.start):
            log.warning(
                "--skip cannot take back rows that have been learned, and the model has some from "
                "%s on. To unlearn them, run snapshots rewind with this --skip, or pass --refit.",
                time_text(skipped.start),
            )
    if new.exclusions and newest.rows:
        log.warning(
            "--exclude holds from now on. To unlearn the earlier rows, pass --refit, and then run "
            "snapshots purge."
        )
