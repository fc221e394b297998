"""What each column means, and the one set of rules that applies that to a batch."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from online_sqn.batch import Batch, SparseColumns, Texts
from online_sqn.features.caching import WithCaches
from online_sqn.features.columns import times
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.conversion import Conversion
from online_sqn.features.columns.faults import (
    fault_extremes,
    fault_sparse_extremes,
    fault_unrelated_rows,
    listing,
)
from online_sqn.features.columns.match import Match as Match
from online_sqn.features.columns.missing import blank, with_absent_as_missing, with_absent_columns
from online_sqn.features.columns.zones import Zone

Kind: TypeAlias = Literal["number", "category", "mixed", "text", "time", "ignored"]

_CACHED_MATCHES = 16


log = logging.getLogger(__name__)


class Column(NamedTuple):
    """How one column's cells are read."""

    kind: Kind
    """In a mixed column a number is a number, and a text is a category value."""
    style: str = ""
    """How a time is spelled, or how a mixed column spells true and false."""


def loosely(name: str) -> str:
    """A name in the form in which names are compared: no outer spaces, and no letter case."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def find_column(name: str, among: Collection[str]) -> str | None:
    """The column with this name, or else the only one that matches it `loosely`."""
    if name in among:
        return name
    wanted = loosely(name)
    matches = [other for other in among if loosely(other) == wanted]
    return matches[0] if len(matches) == 1 else None


@dataclass(frozen=True)
class Schema(WithCaches):
    """The kind of each column, and the rules by which `conform` reads a decoded batch."""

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
    limits_trends: bool = True
    """Whether a date's trend stops some way past the dates that were learned."""
    decimal: str | None = None
    """The decimal mark that the user named. It settles numbers that can be read in two ways."""
    zones: dict[str, Zone] = field(default_factory=dict)
    """By time column. One that is not listed gives the hour in UTC."""
    usual: tuple[str, ...] = ()
    """Columns that most rows had. In a closed schema, a row that lacks one has it as missing."""
    told: tuple[str, ...] = ()
    """The columns that an estimator's `kinds` has named."""
    guessed_times: tuple[str, ...] = ()
    """Those in whose strings an estimator has found times. Any other cell there is missing."""
    reads_as_format_2: bool = False
    """Whether it keeps the rules of models that were stored in formats 1 and 2.

    Those read a category that looks like a number as that number, and decode some files otherwise.
    """

    @property
    def takes_any_column(self) -> bool:
        return self.open or self.reads_unlisted

    @cached_property
    def dates(self) -> tuple[str, ...]:
        """The columns that have a trend and a yearly cycle."""
        if not self.yearly:
            return ()
        return tuple(
            name
            for name, (kind, style) in self.columns.items()
            if kind == "time" and style not in ("clock", "duration")
        )

    @cached_property
    def spelled_dates(self) -> tuple[str, ...]:
        """The dates other than Unix times, which are the history's time only if they are named."""
        return tuple(name for name in self.dates if self.columns[name].style != times.UNIX)

    @cached_property
    def categories(self) -> frozenset[str]:
        """The columns in which a number is a name, and has no size."""
        kinds = ("category", "text")
        return frozenset(name for name, column in self.columns.items() if column.kind in kinds)

    @cached_property
    def used(self) -> tuple[str, ...]:
        """The listed columns that are not ignored."""
        return tuple(name for name, column in self.columns.items() if column.kind != "ignored")

    @cached_property
    def _matches(self) -> dict[object, Match]:
        return {}

    def without_columns(self) -> Schema:
        """Only the rules that hold for every column."""
        return Schema(
            missing=self.missing,
            not_missing=self.not_missing,
            decimal=self.decimal,
            reads_as_format_2=self.reads_as_format_2,
        )

    def other_than(self, settled: Schema) -> Schema:
        """This schema, without a claim to any column that the other lists."""
        columns = {name: kind for name, kind in self.columns.items() if name not in settled.columns}
        return replace(self, columns=columns)

    def including(self, other: Schema) -> Schema:
        """This schema with the other's columns too. It is `self` if none of them is new."""
        if self.limits_trends and not other.limits_trends:
            # The other's model has not kept the span of its dates.
            return replace(self, limits_trends=False).including(other)
        has_all = other.columns.keys() <= self.columns.keys() and (self.usual or not other.usual)
        zones = {} if self.reads_as_format_2 else other.zones | self.zones
        if has_all and zones == self.zones:
            return self
        return replace(
            self,
            columns={**self.columns, **other.columns},
            zones=zones,
            guessed_times=tuple(dict.fromkeys((*self.guessed_times, *other.guessed_times))),
            usual=self.usual or other.usual,
        )

    def match(self, batch: Batch) -> Match:
        """How the batch's columns line up with this schema's."""
        return self._cached_match(self._with_listed_dense(batch))

    def _cached_match(self, batch: Batch) -> Match:
        unread = () if batch.sparse is None or self.takes_any_column else batch.sparse.names
        key = (batch.names, tuple(batch.texts), unread)
        match = self._matches.get(key)
        if match is None:
            if len(self._matches) >= _CACHED_MATCHES:
                self._matches.clear()
            match = self._line_up(batch, unread)
            self._matches[key] = match
        return match

    def conform(self, batch: Batch) -> Batch:
        """The batch as the model's inputs read it, with a fault on each row that cannot be read.

        An absent time is missing, as is any `usual` column. Otherwise an absent number is 0, and an
        absent category is none of them.
        """
        batch = self._with_listed_dense(batch)
        match = self._cached_match(batch)
        batch = blank(batch, self.missing)

        converted = Conversion(self, dict(batch.faults))
        terms = batch.sparse if self.takes_any_column else None
        if terms is None and match.used_indices is not None and not self.open:
            fault_unrelated_rows(batch, self.used, match.used_indices, converted.faults)
        as_given = batch
        if not self.open and (match.lacking or batch.absent is not None):
            sources = [match.sources.get(name, name) for name in self.usual]
            as_given = with_absent_columns(batch, sources)
            batch = with_absent_as_missing(as_given, sources)
            match = self._cached_match(batch)
        for name in match.others:
            converted.add(name, self._column(name), Cells.of(batch, match.sources.get(name)))
        names = match.plain
        numbers = match.plain_numbers(batch)
        if converted.numbers:
            names = (*names, *converted.numbers)
            numbers = np.column_stack([numbers, *converted.numbers.values()])

        faults = converted.faults
        if terms is not None:
            fault_sparse_extremes(terms, faults)
        fault_extremes(names, numbers, faults)
        absent = match.absent_cells(as_given, names)
        return Batch(names, numbers, converted.texts, absent, batch.positions, faults, terms)

    def _with_listed_dense(self, batch: Batch) -> Batch:
        """The batch with its sparse columns made dense if the schema lists them, or they hold NaN.

        The rules for a column are written for dense ones, and only a dense column can have an
        indicator for its missing values.
        """
        terms = batch.sparse
        if terms is None:
            return batch
        if self.numbered:
            terms = SparseColumns(tuple(map(self._as_unlisted, terms.names)), terms.matrix)
            batch = replace(batch, sparse=terms)
        with_missing = terms.with_missing() if self.takes_any_column else set()
        if not with_missing and self.columns.keys().isdisjoint(terms.names):
            return batch

        moves = np.array([name in self.columns or name in with_missing for name in terms.names])
        moved_names = tuple(compress(terms.names, moves))
        moved = terms.matrix[:, moves].toarray()
        absent = batch.absent
        if with_missing and absent is None:
            absent = np.zeros(batch.numbers.shape, bool)
        if absent is not None:
            is_unlisted = np.array([name not in self.columns for name in moved_names])
            absent = np.hstack([absent, (moved == 0) & is_unlisted])
        return replace(
            batch,
            names=(*batch.names, *moved_names),
            numbers=np.hstack([batch.numbers, moved]),
            absent=absent,
            sparse=SparseColumns(tuple(compress(terms.names, ~moves)), terms.matrix[:, ~moves]),
        )

    def _line_up(self, batch: Batch, unread: tuple[str, ...]) -> Match:
        sources = {name: name for name in batch.dense_columns if self.open or name in self.columns}
        unmatched = {loosely(name): name for name in self.columns if name not in sources}
        unmatched |= {loosely(self.aliases.get(name, name)): name for name in unmatched.values()}
        self._warn_of_shared_fields(batch)
        unknown, under_dropped = [], tuple(f"{name}." for name in self.dropped)
        for name in batch.dense_columns:
            if name in sources:
                continue
            listed = unmatched.pop(loosely(name), None) or unmatched.pop(_as_key(name), None)
            if listed:
                sources[listed] = name
            elif not self.reads_unlisted:
                unknown.append(name)
            elif not name.startswith(under_dropped):
                sources[self._as_unlisted(name)] = name
        unlisted = [name for name in sources if name not in self.columns]
        kinds = {name: self._column(name).kind for name in (*self.used, *unlisted)}
        match = Match.of(batch, kinds, sources, (*unknown, *unread))
        return match._replace(lacking=any(name not in sources for name in self.usual))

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
        """The name under which the model knows a column that the schema may not list."""
        is_number = self.numbered and name.removeprefix("column_").isdecimal()
        return _as_key(name) if is_number and name not in self.columns else name

    def _column(self, name: str) -> Column:
        return self.columns.get(name) or Column("mixed", "" if self.open else "words")

    def categories_of(self, name: str, cells: Cells) -> Texts:
        """Every cell as a category value: empty if it is missing, and null if it is absent."""
        texts = cells.as_categories() if self.reads_as_format_2 else cells.as_exact_categories()
        return self.as_learned(name, texts)

    def as_learned(self, name: str, texts: Texts) -> Texts:
        """The texts, with each category value spelled as it was when the model learned it."""
        learned = self.spellings.get(name)
        if not learned:
            return texts
        coded = texts.dictionary_encode()
        values = [learned.get(text, text) for text in coded.dictionary.to_pylist()]
        return pa.array(values, pa.string()).take(coded.indices)


def _as_key(name: str) -> str:
    """An estimator's name for a file's numbered column.

    An estimator calls the key 0 "#0". A file calls it "0", or "column_1" if it has no header.
    """
    unnamed = re.fullmatch(r"column_([0-9]{1,9})", name)
    if unnamed:
        return f"#{int(unnamed[1]) - 1}"
    return f"#{name}"
