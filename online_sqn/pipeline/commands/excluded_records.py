"""Finding excluded rows among lines of JSON, and in a join their labels too."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.spec import Spec
from online_sqn.formats.messages.decoder import MessageDecoder
from online_sqn.formats.options import ReadOptions
from online_sqn.pipeline.join.settings import stored_settings
from online_sqn.pipeline.join.shard.records import LABEL, ROW, RecordReader
from online_sqn.sources.base import Chunk
from online_sqn.sources.omitted_rows import Excluded
from online_sqn.store.cursor import Cursor
from online_sqn.store.store import Store


class ExcludedRecords:
    """It remembers the ids of the rows that it finds. Another customer may have had one before."""

    def __init__(self, store: Store, spec: Spec, excluded: Excluded) -> None:
        self._spec = spec
        self._excluded = excluded
        self._join = stored_settings(store, spec.refit_id)
        self.id_column = None if self._join is None else self._join.id_column
        kept = () if self.id_column is None else (self.id_column,)
        self._decoder = MessageDecoder(ReadOptions(keep_text=kept).for_model(spec.schema))
        self._row_times: defaultdict[bytes, list[float | None]] = defaultdict(list)
        self._others_times: defaultdict[bytes, list[float]] = defaultdict(list)
        """Of other customers' later rows with one of those ids."""
        self.has_seen_every_row = False
        """Until then, a late label may be an early one of a row that is still to come."""

    def among(self, lines: list[bytes], time: float | None = None) -> NDArray[np.bool_]:
        """`time` is the lines' record time, if they have one."""
        batch = self._decoder.decode([line or None for line in lines], [None] * len(lines))
        is_found = self._excluded.rows_of(batch)
        is_found[self._labels_of(batch, is_found, time)] = True
        assert batch.positions is not None
        return np.isin(np.arange(len(lines)), batch.positions[is_found])

    def _labels_of(
        self, batch: Batch, is_found: NDArray[np.bool_], time: float | None
    ) -> list[int]:
        """The labels that belong to these rows, or to any that were found before."""
        join = self._join
        if join is None:
            return []
        reader = RecordReader.of(join.id_column, join.features or (), self._spec)
        records = reader.read(Chunk("", batch, Cursor(0)))
        ids = records.ids.to_pylist()
        for row in np.flatnonzero(is_found).tolist():
            self._row_times[ids[row]].append(time)

        if time is not None and self._row_times:
            for row in np.flatnonzero(~is_found & (records.roles & ROW > 0)).tolist():
                if ids[row] in self._row_times:
                    self._others_times[ids[row]].append(time)
        labels = np.flatnonzero(records.roles == LABEL).tolist()
        return [row for row in labels if self._is_theirs(ids[row], time, join.wait)]

    def _is_theirs(self, id: bytes, time: float | None, wait: float) -> bool:
        """Whether a label is within a wait of their row, or later and can be no other row's."""
        for row_time in self._row_times.get(id, ()):
            if time is None or row_time is None or abs(time - row_time) <= wait:
                return True
            others = self._others_times.get(id, ())
            has_other_row = any(row_time < other <= time + wait for other in others)
            if self.has_seen_every_row and time > row_time and not has_other_row:
                return True
        return False
