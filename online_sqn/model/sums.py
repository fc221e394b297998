"""All that a model remembers of its rows, with every column known by name."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn.features.columns.labels import in_order
from online_sqn.features.hashing import mix
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.layers.random_layer import RandomLayer
from online_sqn.features.spec import Spec
from online_sqn.model import ageing
from online_sqn.model.census import Census
from online_sqn.model.design_rows import DesignRows, are_their_own_design
from online_sqn.model.encoded_rows import CalibrationSample, EncodedRows
from online_sqn.model.realigning import aligned, transformed
from online_sqn.model.row_keys import class_keys, column_marks, keys_by_inputs, keys_by_units
from online_sqn.model.size_limits import check_width
from online_sqn.model.sparse_block import SparseSums
from online_sqn.model.spread.latest import LatestRows
from online_sqn.model.target_totals import TargetTotals
from online_sqn.model.thinning import candidates
from online_sqn.model.trends import Spans, Trend, joined_spans, spans_of, trends_of
from online_sqn.model.wild_labels import WildLabels
from online_sqn.solvers.blas import Array
from online_sqn.solvers.moments import Moments

_STAND_IN_BLOCK_ROWS = 4096
_AMPLE_ROWS_PER_COLUMN = 200


@dataclass
class Sums:
    """The moments of the rows [hidden units, direct links, encoded targets].

    An input or a class that appears late is a column that has been 0 so far.
    """

    inputs: Inputs
    classes: tuple[Any, ...]
    imputed: Array
    """The value of each input where it is missing. NaN, read as 0, until one is seen."""
    moments: Moments
    sample: CalibrationSample
    rows: int = 0
    clock: float = 0.0
    """With a half-life, when a row has its full weight: a row count, or Unix seconds."""
    sparse: SparseSums | None = None
    census: Census | None = None
    """None unless the spec `finds_copies`. It stays empty under a half-life."""
    spans: Spans = field(default_factory=dict)
    totals: TargetTotals = field(default_factory=TargetTotals)
    wild: WildLabels = field(default_factory=WildLabels)
    latest: LatestRows = field(default_factory=LatestRows)

    @classmethod
    def empty(cls, spec: Spec, classes: tuple[Any, ...] = ()) -> Sums:
        inputs = spec.inputs
        outputs = spec.loss.outputs(classes)
        imputed = np.full(len(inputs), np.nan)
        for name, (centre, _) in spec.scales.items():
            imputed[inputs.numbers[name]] = centre
        moments = Moments.empty(spec.layout(inputs).width + outputs, spec.settings.precision)
        sample = CalibrationSample.none(len(inputs), outputs)
        census = Census() if spec.finds_copies else None
        return cls(inputs, classes, imputed, moments, sample, census=census)

    def copy(self) -> Sums:
        block = None if self.sparse is None else self.sparse.copy()
        return replace(self, moments=self.moments.copy(), sparse=block)

    def add(self, spec: Spec, rows: EncodedRows, units: NDArray[Any] | None = None) -> None:
        """Add rows that are encoded for these inputs and classes."""
        self.wild, rows = self.wild.screened(spec, self.inputs, rows, self.rows)
        ages = None
        if spec.settings.half_life:
            tick = ageing.after_rows(spec.settings, self.clock, len(rows), rows.times)
            ages = self._move_clock(tick)
            rows = replace(rows, weights=rows.weights * np.exp2(-ages))
        self._choose_imputed(spec, rows.encoded)
        if are_their_own_design(spec, rows) and self.moments.add_in_place(
            rows.encoded, rows.targets
        ):
            self._offer_to_samples(spec, rows, None, ages)
            self._add_totals(spec, rows)
        else:
            design = self.design(spec, rows, units)
            self._offer_to_samples(spec, rows, design.matrix, ages)
            self._add_design(spec, rows, design)
        self.rows += len(rows)

    def add_stand_ins(self, spec: Spec, rows: EncodedRows) -> None:
        """Add rows to the moments alone, in place of rows that have been counted already."""
        weighty = np.flatnonzero(rows.weights > 0)
        for start in range(0, len(weighty), _STAND_IN_BLOCK_ROWS):
            block = rows.take(weighty[start : start + _STAND_IN_BLOCK_ROWS])
            self._choose_imputed(spec, block.encoded)
            self._add_design(spec, block, self.design(spec, block))

    def design(
        self, spec: Spec, rows: EncodedRows, units: NDArray[Any] | None = None
    ) -> DesignRows:
        """The rows as the moments have them."""
        return DesignRows.of(spec, self.imputed, rows, units)

    def merged(self, spec: Spec, other: Sums) -> Sums:
        """The sums of both. They may reuse the memory of these, but never of `other`.

        With a half-life in rows, the other's rows count as having come after these.
        """
        total = self.widened(spec, self.inputs.including(other.inputs), other.classes)
        if (other.inputs, other.classes) != (total.inputs, total.classes):
            other = aligned(spec, other, total.inputs, total.classes)
        imputed = np.where(np.isnan(total.imputed), other.imputed, total.imputed)
        total = total.reimputed(spec, imputed)
        other = other.reimputed(spec, imputed)

        factor = 1.0
        sample = other.sample
        if spec.settings.half_life and other.rows:
            age = total._move_clock(ageing.after_sums(spec.settings, total.clock, other.clock))
            factor = 2 ** -age.item()
            sample = sample.decayed(factor)
        total._add_sparse(other, factor)
        total.moments.add(other.moments, factor)
        total.sample = total.sample.joined(sample, stratified=spec.settings.calibrates_logistically)
        if total.census is not None and other.census is not None:
            total.census = total.census.joined(other.census)
        total.spans = joined_spans(total.spans, other.spans)
        total.totals = total.totals.joined(other.totals.decayed(factor))
        total.latest = total.latest.joined(other.latest)
        total.wild = total.wild.joined(other.wild)
        total.rows += other.rows
        return total

    def widened(self, spec: Spec, inputs: Inputs, labels: Iterable[Hashable]) -> Sums:
        """These sums over more inputs and classes. They are the same object if none is new."""
        # A known class keeps its spelling.
        by_key = {self.inputs.folded(label): label for label in (*labels, *self.classes)}
        classes = in_order(by_key.values())
        if inputs is self.inputs and len(classes) == len(self.classes):
            return self
        check_width(spec.layout(inputs).width)
        return aligned(spec, self, inputs, classes)

    def in_class_order(self, spec: Spec) -> Sums:
        return aligned(spec, self, self.inputs, in_order(self.classes))

    def recoded(self, spec: Spec, rows: EncodedRows, wider: Sums) -> EncodedRows:
        """Rows that are encoded for these sums, encoded for wider ones."""
        to_outputs = spec.loss.recoding(self.classes, wider.classes, wider.inputs.folded)
        return rows.mapped(Recoding(self.inputs, wider.inputs), to_outputs)

    def reimputed(self, spec: Spec, imputed: Array) -> Sums:
        """The sums that other imputed values would have given: an exact change of coordinates."""
        change = np.nan_to_num(imputed) - np.nan_to_num(self.imputed)
        moved = [at for at in self.imputed_inputs(spec) if change[at]]
        if not moved:
            return replace(self, imputed=imputed)
        # Each such input gains its indicator, times the change.
        layout = spec.layout(self.inputs)
        indicators = np.array([layout.column(self.inputs.indicators[at]) for at in moved])
        numbers = np.array([layout.column(at) for at in moved])
        size = len(self.moments.origin)
        shear = sparse.csr_array((change[moved], (indicators, numbers)), shape=(size, size))
        return replace(transformed(self, sparse.eye_array(size) + shear), imputed=imputed)

    def recentred(self, spec: Spec) -> Sums:
        """These sums with each missing number at the mean of those seen, whatever came first."""
        mean = self.input_means(spec)
        imputed = self.imputed.copy()
        for at in self.imputed_inputs(spec):
            present = 1 - mean[self.inputs.indicators[at]]
            if present > 1e-9 and not np.isnan(imputed[at]):
                imputed[at] += (mean[at] - imputed[at]) / present
        return self.reimputed(spec, imputed)

    def input_means(self, spec: Spec) -> Array:
        """The mean of each input that has a direct link, and 0 for the others."""
        return spec.layout(self.inputs).by_input(self.moments.mean)

    def target_means(self) -> Array:
        """The mean encoded target. For a classifier that is each class's share of the rows."""
        if self.totals.weight:
            return np.array([self.totals.total / self.totals.weight])
        return self.moments.mean[-(len(self.classes) or 1) :]

    def are_non_negative(self, spec: Spec) -> bool:
        """Whether predictions are held to 0 or more."""
        return spec.settings.keeps_sign and not self.totals.has_negative

    def trends(self, spec: Spec) -> tuple[Trend, ...]:
        """The trends that a prediction is to limit."""
        return trends_of(spec, self.inputs, self.spans, self.moments)

    def imputed_inputs(self, spec: Spec) -> list[int]:
        """The numbers that have been missing, and have a direct link."""
        layout = spec.layout(self.inputs)
        return [at for at in self.inputs.indicators if layout.column(at) is not None]

    def row_keys(self, rows: EncodedRows) -> NDArray[np.uint64]:
        """A hash of each row, which is the same in every encoding."""
        return keys_by_inputs(rows, self.inputs, self.classes)

    def sampling_keys(
        self, spec: Spec, rows: EncodedRows, design: Array | None = None
    ) -> NDArray[np.uint64]:
        """The hashes by which rows enter the calibration sample and the census."""
        if isinstance(spec.layer, RandomLayer) and spec.layer.is_exact and rows.sparse is None:
            design = self.design(spec, rows).matrix if design is None else design
            return keys_by_units(rows, design[:, : spec.hidden], self.classes)
        return self.row_keys(rows)

    def counted(self, census: Census, rows: EncodedRows, keys: NDArray[np.uint64]) -> Census:
        """The census after these rows, which are encoded for these sums."""
        return census.offered(
            mix(keys),
            class_keys(rows, self.classes),
            rows.weights,
            lambda entering: column_marks(rows.take(entering), self.inputs),
        )

    @property
    def census_of_copies(self) -> Census | None:
        """The census, if it has found copies and there are few enough rows for those to matter."""
        if self.census is None or self.census.redundancy == 1 or self._is_ample(margin=1):
            return None
        return self.census

    def _is_ample(self, margin: int) -> bool:
        if self.census is None or self.sparse is not None:
            return False
        ample = margin * _AMPLE_ROWS_PER_COLUMN * len(self.moments.origin)
        return self.rows >= ample and self.census.fewest_originals >= ample

    def _offer_to_samples(
        self, spec: Spec, rows: EncodedRows, design: Array | None, ages: Array | None
    ) -> None:
        # Counting stops well after copies cease to matter, so where it stops changes no model.
        is_counted = ages is None and not (spec.layer_state.is_final and self._is_ample(margin=2))
        census = self.census if is_counted else None
        # Under a half-life the sample is of the latest rows, so it needs them all.
        offers_all = spec.fits_to_a_sample or (spec.samples_for_profile and ages is not None)
        if spec.samples_for_profile and not offers_all:
            self._offer_candidates(rows)
        if census is None and not offers_all:
            return
        keys = self.sampling_keys(spec, rows, design)
        if census is not None:
            self.census = self.counted(census, rows, keys)
        if not offers_all:
            return
        draws = mix(keys)
        self.latest = self.latest.offered(spec, rows, draws)
        rows = replace(rows, stamps=None, chances=None)
        ranks = np.log(draws)
        if ages is not None:
            ranks = ranks + ages * np.log(2)
        stratified = spec.settings.calibrates_logistically
        self.sample = self.sample.offered(rows, ranks, stratified=stratified)

    def _offer_candidates(self, rows: EncodedRows) -> None:
        found = candidates(self.rows, len(rows))
        if found is None:
            return
        indices, shares = found
        rows = replace(rows.take(indices), stamps=None, chances=None)
        ranks = np.log(shares * mix(self.row_keys(rows)))
        self.sample = self.sample.offered(rows, ranks, stratified=False)

    def _add_totals(self, spec: Spec, rows: EncodedRows) -> None:
        self.totals = self.totals.plus(spec, rows)
        self.spans = joined_spans(self.spans, spans_of(spec, self.inputs, rows.encoded))

    def _add_design(self, spec: Spec, rows: EncodedRows, design: DesignRows) -> None:
        self._add_totals(spec, rows)
        if rows.sparse is not None:
            if self.sparse is None:
                self.sparse = SparseSums.empty(spec, design.matrix[0])
            self.sparse.add_rows(rows.sparse, design.matrix, design.weights)
        self.moments.add_rows(design.matrix, design.weights)

    def _add_sparse(self, other: Sums, factor: float) -> None:
        if other.sparse is None:
            return
        outputs = len(self.classes) or 1
        block = other.sparse.summarised_as(self.sparse, other.moments, outputs)
        if self.sparse is None:
            self.sparse = block.copy()
            self.sparse.moments.decay(factor)
        else:
            self.sparse = self.sparse.summarised_as(block, self.moments, outputs)
            self.sparse.add(block, factor)

    def _choose_imputed(self, spec: Spec, encoded: NDArray[Any]) -> None:
        """Impute each number by its first value. 0 would cost a timestamp most of its digits."""
        direct = spec.layout(self.inputs).direct
        is_unset = np.isnan(self.imputed) & self.inputs.is_number
        unset = direct.start + np.flatnonzero(is_unset[direct])
        if not (unset.size and len(encoded)):
            return
        first_present = np.isnan(encoded[:, unset]).argmin(axis=0)
        imputed = self.imputed.copy()
        imputed[unset] = encoded[first_present, unset]
        changed = self.reimputed(spec, imputed)
        self.imputed = changed.imputed
        self.moments = changed.moments
        self.sparse = changed.sparse

    def _move_clock(self, tick: ageing.Tick) -> Array:
        """Age the rows so far. Returns the ages of the new ones."""
        if tick.clock > self.clock:
            self.moments.decay(tick.decay)
            if self.sparse is not None:
                self.sparse.moments.decay(tick.decay)
            self.sample = self.sample.decayed(tick.decay)
            self.totals = self.totals.decayed(tick.decay)
            self.clock = tick.clock
        return tick.ages
