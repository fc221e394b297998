"""A source without the rows that `--skip` and `--exclude` name."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from online_sqn.batch import Batch
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.sources.omitted_rows import Excluded, is_skipped, marked
from online_sqn.sources.wrapped import WrappedSource
from online_sqn.store.cursor import Cursor
from online_sqn.store.media.base import MediumError
from online_sqn.store.omissions import StoredOmissions

log = logging.getLogger(__name__)


class Omitting(WrappedSource):
    """In a chunk such rows keep their places, with a fault. The warm-up never sees them."""

    def __init__(self, source: Source, omissions: StoredOmissions) -> None:
        super().__init__(source)
        self._omissions = omissions
        omissions.add(source.skipped_offsets())
        source.pass_over(omissions.current)

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        dropped = 0

        def ask_without_the_dropped(found: int) -> bool:
            return give_up(max(found - dropped, 0))

        while True:
            batch = super().head(rows + 2 * dropped, ask_without_the_dropped)
            kept = self._without_excluded(batch)
            valid = kept.valid_rows()
            if len(valid) > rows:
                return kept.take(slice(valid[rows]))
            if len(valid) == rows or len(batch) - len(kept) <= dropped:
                return kept
            dropped = len(batch) - len(kept)

    def survey(self, rows: int) -> Batch | None:
        surveyed = super().survey(rows)
        if surveyed is None:
            return None
        return self._without_excluded(surveyed)

    def poll(self, ledger: Ledger) -> list[Chunk]:
        chunks = super().poll(ledger)
        return list(map(self._marked, chunks)) if self._omissions.current else chunks

    def acknowledge(self, cursors: Mapping[str, Cursor]) -> None:
        """At each checkpoint it also takes on what other runs have added."""
        super().acknowledge(cursors)
        try:
            self._omissions.refresh()
        except MediumError as error:
            log.debug("%s The omissions stay as they are.", error)

    @property
    def _excluded(self) -> Excluded:
        return Excluded(self._omissions.current.exclusions, self._omissions.categories)

    def _marked(self, chunk: Chunk) -> Chunk:
        is_omitted = self._excluded.rows_of(chunk.batch)
        if chunk.times is not None:
            is_omitted |= is_skipped(chunk.times, self._omissions.current.times)
        return replace(chunk, batch=marked(chunk.batch, is_omitted))

    def _without_excluded(self, batch: Batch) -> Batch:
        is_excluded = self._excluded.rows_of(batch)
        return batch.take(np.flatnonzero(~is_excluded)) if is_excluded.any() else batch
