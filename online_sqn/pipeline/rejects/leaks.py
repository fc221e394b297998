"""Telling the user of a column that almost determines the target."""

from __future__ import annotations

import logging

from online_sqn.features.columns.faults import clip
from online_sqn.model.closed_spec import closed_spec
from online_sqn.model.columns.leaks import FEWEST_ROWS, likely_leaks
from online_sqn.model.model import Model

log = logging.getLogger(__name__)

_COLUMNS_SHOWN = 5


class LeakWatch:
    """It looks again each time that the rows have doubled, and names a column once."""

    def __init__(self) -> None:
        self._due = FEWEST_ROWS
        self._named: set[str] = set()

    def look_at(self, model: Model) -> None:
        if model.sums.rows < self._due:
            return
        self._due = 2 * model.sums.rows
        leaks = likely_leaks(closed_spec(model.spec, model.sums), model.sums)
        new = [name for name in leaks if name not in self._named]
        self._named.update(new)
        for name in new[:_COLUMNS_SHOWN]:
            log.warning(
                'Column "%s" alone almost determines the target, so it is a likely leak. If it '
                "is known only after the outcome, the measures are too good. Pass --drop with it, "
                "and --refit.",
                clip(name),
            )
