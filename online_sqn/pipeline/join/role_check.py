"""Noticing that a server takes all of its labelled rows for labels, and so learns nothing."""

from __future__ import annotations

import logging

import numpy as np

from online_sqn.features.columns.faults import listing
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.pipeline.join.shard.records import LABEL, LABELLED_ROW, JoinRecords, RecordReader

log = logging.getLogger(__name__)

_ENOUGH = 100


class RoleCheck:
    """That happens if the first rows had many columns that later ones lack."""

    def __init__(self, reader: RecordReader, stats: JoinStats) -> None:
        self._reader = reader
        self._stats = stats
        self._joined = stats.rows_joined
        self._labels = 0
        """Those with further cells that have come since a row was last labelled."""

    def watch(self, records: JoinRecords) -> None:
        if (records.roles == LABELLED_ROW).any():
            self._labels = 0
            return
        cells = records.features
        has_cells = ~np.isnan(cells.numbers).all(axis=1)
        for texts in cells.texts.values():
            has_cells |= texts.is_valid().to_numpy(zero_copy_only=False)
        # An omitted record is never joined.
        has_cells[list(cells.faults)] = False
        self._labels += int(np.count_nonzero(has_cells & (records.roles == LABEL)))

    def judge(self) -> None:
        """Call it once all that was watched has been joined."""
        if self._stats.rows_joined != self._joined:
            self._joined = self._stats.rows_joined
            self._labels = 0
        is_suspect = self._labels >= _ENOUGH
        if is_suspect and not self._stats.takes_rows_for_labels:
            log.error(
                "%s records with a target have found no row. They count as labels, since they have "
                "at most half of the first rows' columns (%s). If they are rows, send them without "
                "an id, or refit with a --skip of the first rows.",
                f"{self._labels:,}",
                listing(self._reader.features),
            )
        self._stats.takes_rows_for_labels = is_suspect
