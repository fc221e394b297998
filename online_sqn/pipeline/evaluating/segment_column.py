"""Reading the column that `--by` names."""

from __future__ import annotations

from dataclasses import replace
from threading import Event

import pyarrow as pa
import pyarrow.compute as pc

from online_sqn import limits
from online_sqn.batch import Batch, Texts
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.inference import require_column
from online_sqn.features.columns.schema import find_column
from online_sqn.formats.cells import MAYBE_CLASSES, spelling_indices
from online_sqn.sources.base import Source
from online_sqn.sources.opening import SourceOptions

_HEAD_ROWS = 1024


class SegmentColumn:
    """Gives each row's segment as text, in the same way whether or not a model reads it."""

    def __init__(self, name: str) -> None:
        self.name = name
        """As the source spells it, once it has been found."""
        self._is_found = False
        self._is_sparse = False
        self._other_columns: dict[str, None] = {}
        """Until it is found, for the message that says so."""

    def kept_exact(self, reading: SourceOptions) -> SourceOptions:
        """Options by which 3.10 is not 3.1. `keep_text` would change what a model reads."""
        read = replace(reading.read, categories=reading.read.categories | {self.name})
        return replace(reading, read=read)

    def look_ahead(self, source: Source, stop: Event) -> None:
        """Refuse a file without the column at once. On a topic, later rows may have it."""
        if source.endless:
            return
        head = source.head(_HEAD_ROWS, lambda rows: rows > 0 or stop.is_set())
        if len(head) > len(head.faults):
            self._find(head)
            self.require()

    def require(self) -> None:
        """Raise `OptionError` if no row so far has had the column."""
        if not self._is_found:
            require_column("--by", self.name, self._other_columns)

    def values(self, batch: Batch) -> Texts:
        """Each row's value, which is empty for a gap."""
        name = self._find(batch)
        if name is None and self._is_sparse:
            # A batch lists only the sparse columns that are not 0 in some row.
            return pa.repeat("0", len(batch))
        cells = Cells.of(batch.with_dense([name or ""]), name)
        texts = cells.as_exact_categories().fill_null("")
        # A decoder takes "NA" for missing, but as a segment it may well be North America.
        spellings = spelling_indices(cells.numbers)
        spelled = pa.array(MAYBE_CLASSES).take(pa.array(spellings, mask=spellings < 0))
        return pc.coalesce(spelled, texts)

    def _find(self, batch: Batch) -> str | None:
        name = find_column(self.name, batch.columns)
        if name is not None and not self._is_found:
            self.name = name
            self._is_found = True
            self._is_sparse = name not in batch.dense_columns
        if not self._is_found and len(self._other_columns) < limits.COLUMNS:
            self._other_columns |= dict.fromkeys(batch.columns)
        return name
