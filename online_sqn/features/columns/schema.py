"""What each column means, and the one set of rules that applies that to a batch."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.batch import Batch, Fault, Reason, SparseColumns, Texts
from online_sqn.features.caching import WithCaches
from online_sqn.features.columns import dates
from online_sqn.features.columns.cells import FLAG_SPELLINGS, Cells
from online_sqn.features.columns.faults import (
    fault_cells,
    fault_extremes,
    fault_sparse_extremes,
    listing,
)
from online_sqn.features.columns.missing import blank
from online_sqn.features.columns.time_features import time_features
from online_sqn.solvers.blas import Array

Kind: TypeAlias = Literal["number", "category", "mixed", "text", "time", "ignored"]


log = logging.getLogger(__name__)


class Column(NamedTuple):
    kind: Kind
    """In a mixed column a number is a number, and a text is a category value."""
    style: str = ""
    """How a time is spelled, or how a mixed column spells true and false."""


def loosely(name: str) -> str:
    """A name without what people get wrong in one: outer spaces and letter case."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def find_column(name: str, among: Collection[str]) -> str | None:
    if name in among:
        return name
    wanted = loosely(name)
    matches = [other for other in among if loosely(other) == wanted]
    return matches[0] if len(matches) == 1 else None


class Match(NamedTuple):
    """How a batch's columns line up with a schema's."""

    sources: dict[str, str]
    """For each column of the schema that the batch has, the batch's name for it."""
    unknown: tuple[str, ...]
    plain: tuple[str, ...]
    """Columns that hold only numbers and need no conversion."""
    plain_indices: slice | list[int]
    others: tuple[str, ...]
    used_indices: list[int] | None
    """Where the used columns are among the batch's names, or None if one is never absent."""


@dataclass(frozen=True)
class Schema(WithCaches):
    columns: dict[str, Column] = field(default_factory=dict)
    open: bool = False
    """Whether a column that is not listed is a mixed one, as in River, or is left out."""
    missing: tuple[str, ...] = ()
    """Codes that stand for a missing value in any column."""
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    """By column: what a decoder makes of a category value, and that value as it was learned."""
    not_missing: tuple[str, ...] = ()
    """Spellings such as "NA" that decoders must take as real values."""
    reads_unlisted: bool = False
    """Whether a closed schema also reads a column that it does not list, as a mixed one."""
    yearly: bool = True
    """Whether a date gives the time of year, and keeps its trend out of the layer."""
    dropped: tuple[str, ...] = ()
    """Nested names that are left out, with whatever comes to be under them."""
    numbered: bool = False
    """Whether unlisted columns were learned under integer keys, as a SciPy matrix's are."""
    reads_quoted_numbers: bool = True
    """Whether an open schema reads "10.5" as a number, in a column that has held only numbers."""
    adds_columns: bool = False
    """Whether learning takes in a column that is not listed."""
    undecided: tuple[str, ...] = ()
    """Columns whose values have not repeated so far. They count only once they do."""
    aliases: dict[str, str] = field(default_factory=dict)
    """By column: the name that decoders now give it, if it was learned under another."""

    @property
    def takes_any_column(self) -> bool:
        return self.open or self.reads_unlisted

    @cached_property
    def dates(self) -> tuple[str, ...]:
        """The columns that have a trend and a yearly cycle."""
        times = (
            name
            for name, (kind, style) in self.columns.items()
            if kind == "time" and style not in ("clock", "duration")
        )
        return tuple(times) if self.yearly else ()

    @cached_property
    def used(self) -> tuple[str, ...]:
        return tuple(name for name, column in self.columns.items() if column.kind != "ignored")

    @cached_property
    def _matches(self) -> dict[object, Match]:
        return {}

    def including(self, other: Schema) -> Schema:
        if other.columns.keys() <= self.columns.keys():
            return self
        return replace(self, columns={**self.columns, **other.columns})

    def match(self, batch: Batch) -> Match:
        return self._cached_match(self._with_listed_dense(batch))

    def _cached_match(self, batch: Batch) -> Match:
        unread = () if batch.sparse is None or self.takes_any_column else batch.sparse.names
        key = (batch.names, tuple(batch.texts), unread)
        if (match := self._matches.get(key)) is None:
            if len(self._matches) >= 16:
                self._matches.clear()
            match = self._matches[key] = self._line_up(batch, unread)
        return match

    def conform(self, batch: Batch) -> Batch:
        """The batch as the model's inputs read it, with a fault on each row that cannot be read.

        An absent number is 0, an absent category is none of them, and an absent time is missing.
        """
        batch = self._with_listed_dense(batch)
        match, batch = self._cached_match(batch), blank(batch, self.missing)
        faults = dict(batch.faults)
        plain = batch.numbers[:, match.plain_indices]
        if batch.absent is not None:
            plain = np.where(batch.absent[:, match.plain_indices], 0, plain)
        numbers: dict[str, Array] = {}
        texts: dict[str, Texts] = {}
        for name in match.others:
            cells = Cells.of(batch, match.sources.get(name))
            self._convert(name, cells, numbers, texts, faults)
        names = (*match.plain, *numbers) if numbers else match.plain
        block = np.column_stack([plain, *numbers.values()]) if numbers else plain
        terms = batch.sparse if self.takes_any_column else None
        if terms is not None:
            fault_sparse_extremes(terms, faults)
        elif match.used_indices is not None and not self.open:
            self._fault_unrelated_rows(batch, match.used_indices, faults)
        fault_extremes(names, block, faults)
        return Batch(
            names, block, texts, _absent(batch, match, names), batch.positions, faults, terms
        )

    def _with_listed_dense(self, batch: Batch) -> Batch:
        """The rules for a column are written for dense ones."""
        if (terms := batch.sparse) is None:
            return batch
        if self.numbered:
            terms = SparseColumns(tuple(map(self._as_unlisted, terms.names)), terms.matrix)
            batch = replace(batch, sparse=terms)
        # Only a dense column can have an indicator for its missing values.
        gaps = terms.with_missing() if self.takes_any_column else set()
        if not gaps and self.columns.keys().isdisjoint(terms.names):
            return batch
        is_listed = np.array([name in self.columns or name in gaps for name in terms.names])
        listed, others = (tuple(compress(terms.names, flags)) for flags in (is_listed, ~is_listed))
        moved, absent = terms.matrix[:, is_listed].toarray(), batch.absent
        if gaps or absent is not None:
            before = np.zeros(batch.numbers.shape, bool) if absent is None else absent
            unlisted = np.array([name not in self.columns for name in listed])
            absent = np.hstack([before, (moved == 0) & unlisted])
        return replace(
            batch,
            names=(*batch.names, *listed),
            numbers=np.hstack([batch.numbers, moved]),
            absent=absent,
            sparse=SparseColumns(others, terms.matrix[:, ~is_listed]),
        )

    def _line_up(self, batch: Batch, unread: tuple[str, ...]) -> Match:
        sources = {name: name for name in batch.dense_columns if self.open or name in self.columns}
        unmatched = {loosely(name): name for name in self.columns if name not in sources}
        unmatched |= {loosely(self.aliases.get(name, name)): name for name in unmatched.values()}
        self._warn_of_shared_fields(batch)
        unknown, under_dropped = [], tuple(f"{name}." for name in self.dropped)
        for name in batch.dense_columns:
            if name not in sources:
                own = unmatched.pop(loosely(name), None) or unmatched.pop(_as_key(name), None)
                if own is None and not self.reads_unlisted:
                    unknown.append(name)
                elif own or not name.startswith(under_dropped):
                    sources[own or self._as_unlisted(name)] = name
        index = {name: at for at, name in enumerate(batch.names)}
        unlisted = (name for name in sources if name not in self.columns)
        used = [*self.used, *unlisted]
        present = [name for name in used if name in sources]
        plain = {
            name: index[sources[name]]
            for name in present
            if self._column(name).kind in ("number", "mixed") and sources[name] not in batch.texts
        }
        others = [
            name
            for name in used
            if name not in plain and (name in sources or self._column(name).kind == "time")
        ]
        indices = [index.get(sources[name], -1) for name in present]
        always = -1 in indices or not used
        return Match(
            sources,
            (*unknown, *unread),
            tuple(plain),
            _as_slice(list(plain.values())),
            tuple(others),
            None if always else indices,
        )

    def _warn_of_shared_fields(self, batch: Batch) -> None:
        """Warn where several of the model's columns now arrive as one."""
        claims = Counter(self.aliases[name] for name in self.used if name in self.aliases)
        shared = [name for name in batch.dense_columns if claims[name] > 1]
        if shared:
            log.warning(
                "%s was learned as several columns, and is now read as one. Pass --refit.",
                listing(shared),
            )

    def _as_unlisted(self, name: str) -> str:
        is_number = self.numbered and name.removeprefix("column_").isdecimal()
        return _as_key(name) if is_number and name not in self.columns else name

    def _column(self, name: str) -> Column:
        return self.columns.get(name) or Column("mixed", "" if self.open else "words")

    def _convert(
        self,
        name: str,
        cells: Cells,
        numbers: dict[str, Array],
        texts: dict[str, Texts],
        faults: dict[int, Fault],
    ) -> None:
        kind, style = self._column(name)
        if kind in ("category", "text"):
            texts[name] = self._as_learned(name, cells.as_categories())
        elif kind == "time":
            seconds = dates.to_seconds(cells.texts, style)
            unread = np.isnan(seconds) & (cells.has_text() | ~np.isnan(cells.numbers))
            fault_cells(name, cells, unread, "it has held times so far.", faults, "--drop {}")
            waves, weekday = time_features(name, seconds, style, yearly=self.yearly)
            numbers |= waves
            texts |= weekday
        else:
            if kind == "number" or style:
                cells = cells.reading_numbers(FLAG_SPELLINGS[style or "words"])
            has_text = cells.has_text()
            no_number = has_text | cells.absent
            if kind == "number" or not no_number.all():
                numbers[name] = np.where(no_number, 0, cells.numbers)
            if kind == "mixed":
                texts[name] = self._as_learned(name, cells.texts)
            else:
                but = "it has been numeric so far."
                fault_cells(name, cells, has_text, but, faults, "--categorical {}")

    def _as_learned(self, name: str, texts: Texts) -> Texts:
        if not (learned := self.spellings.get(name)):
            return texts
        coded = texts.dictionary_encode()
        values = [learned.get(text, text) for text in coded.dictionary.to_pylist()]
        return pa.array(values, pa.string()).take(coded.indices)

    def _fault_unrelated_rows(
        self, batch: Batch, indices: list[int], faults: dict[int, Fault]
    ) -> None:
        if not indices:
            unrelated: Iterable[int] = range(len(batch))
        elif batch.absent is not None:
            unrelated = np.flatnonzero(batch.absent[:, indices].all(axis=1)).tolist()
        else:
            return
        for row in unrelated:
            message = f"the row has none of the model's columns ({listing(self.used)})."
            faults.setdefault(row, Fault(Reason.NO_COLUMNS, message))


def _absent(batch: Batch, match: Match, names: tuple[str, ...]) -> NDArray[np.bool_] | None:
    """Which cells of the conformed numbers the rows lacked."""
    if batch.absent is None:
        return None
    index = {name: at for at, name in enumerate(batch.names)}
    sources = np.array([index.get(match.sources.get(name, ""), -1) for name in names], np.intp)
    absent: NDArray[np.bool_] = batch.absent[:, sources] & (sources >= 0)
    return absent


def _as_key(name: str) -> str:
    """An estimator's name for the key 0 is "#0". A file's is "0", or with no header "column_1"."""
    unnamed = re.fullmatch(r"column_([0-9]{1,9})", name)
    return f"#{int(unnamed[1]) - 1 if unnamed else name}"


def _as_slice(indices: list[int]) -> slice | list[int]:
    """A slice where one will do, since it selects columns without copying them."""
    run = range(indices[0], indices[0] + len(indices)) if indices else range(0)
    return slice(run.start, run.stop) if indices == list(run) else indices
