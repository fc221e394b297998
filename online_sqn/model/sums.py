"""All that a model remembers of its rows, with every column known by name."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from online_sqn import limits
from online_sqn.errors import LimitError
from online_sqn.features.columns.labels import in_order, label_text
from online_sqn.features.hashing import hash_rows, mix, stable_hash
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.recoding import Recoding
from online_sqn.features.layers.random_layer import RandomLayer
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import CalibrationSample, EncodedRows
from online_sqn.model.sparse_block import SparseSums
from online_sqn.solvers.blas import Array
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.sparse_moments import SparseMoments

# Exact hidden units identify a row as well as its many inputs do, and a few are enough.
_UNIT_HASHES = np.array([stable_hash("unit", unit) for unit in range(32)], dtype=np.uint64)


@dataclass
class Sums:
    """The moments of the rows [hidden units, direct links, targets].

    A class's target is kept as 0 or 1, which gives the same fit as ±1 once centred. A class,
    like an input, that appears late is then just a column that has been 0 so far.
    """

    inputs: Inputs
    classes: tuple[Any, ...]
    imputed: Array
    """The value of each input where it is missing. NaN, read as 0, until one is seen."""
    moments: Moments
    sample: CalibrationSample
    rows: int = 0
    clock: float = 0.0
    """When a row has its full weight: a row count, or Unix seconds."""
    sparse: SparseSums | None = None

    @classmethod
    def empty(cls, spec: Spec, classes: tuple[Any, ...] = ()) -> Sums:
        inputs, outputs = len(spec.inputs), spec.loss.outputs(classes)
        imputed = np.full(inputs, np.nan)
        for name, (centre, _) in spec.scales.items():
            imputed[spec.inputs.numbers[name]] = centre
        moments = Moments.empty(spec.layout(spec.inputs).width + outputs, spec.settings.precision)
        return cls(spec.inputs, classes, imputed, moments, CalibrationSample.none(inputs, outputs))

    def copy(self) -> Sums:
        return replace(self, moments=self.moments.copy(), sparse=self.sparse and self.sparse.copy())

    def widened(self, spec: Spec, inputs: Inputs, labels: Iterable[Hashable]) -> Sums:
        """These sums over more inputs and classes; the very same if there are none."""
        classes = in_order({self.inputs.folded(y): y for y in (*labels, *self.classes)}.values())
        if inputs is self.inputs and len(classes) == len(self.classes):
            return self
        check_width(spec.layout(inputs).width)
        return self._aligned(spec, inputs, classes)

    def in_class_order(self, spec: Spec) -> Sums:
        return self._aligned(spec, self.inputs, in_order(self.classes))

    def mappings(
        self, spec: Spec, inputs: Inputs, classes: tuple[Any, ...]
    ) -> tuple[Recoding, Any]:
        """What takes this encoding's inputs, and its targets, to another."""
        to_outputs = spec.loss.recoding(self.classes, classes, inputs.folded)
        return Recoding(self.inputs, inputs), to_outputs

    def add(self, spec: Spec, rows: EncodedRows, units: NDArray[Any] | None = None) -> None:
        ages = self._advance(spec, len(rows), rows.times)
        if ages is not None:
            rows = replace(rows, weights=rows.weights * np.exp2(-ages))
        self._choose_imputed(spec, rows.encoded)
        outputs = rows.targets.shape[1]
        design = spec.design(rows.encoded, self.imputed, outputs, units)
        design[:, design.shape[1] - outputs :] = rows.targets
        if spec.loss.calibrates:
            ranks = np.log(mix(self._sample_keys(spec, rows, design)))
            self.sample = self.sample.offered(
                rows,
                ranks if ages is None else ranks + ages * np.log(2),
                stratified=spec.settings.calibrates_logistically,
            )
        if rows.sparse is not None:
            self.sparse = self.sparse or SparseSums([], SparseMoments.empty(design[0]))
            self.sparse.add_rows(rows.sparse, design, rows.weights)
        self.moments.add_rows(design, rows.weights)
        self.rows += len(rows)

    def merged(self, spec: Spec, other: Sums) -> Sums:
        """The sums of both. They may reuse the memory of these, but never of `other`.

        With a half-life in rows, the other's rows count as having come after these.
        """
        total = self.widened(spec, self.inputs.including(other.inputs), other.classes)
        if (other.inputs, other.classes) != (total.inputs, total.classes):
            other = other._aligned(spec, total.inputs, total.classes)
        imputed = np.where(np.isnan(total.imputed), other.imputed, total.imputed)
        total, other = total.reimputed(spec, imputed), other.reimputed(spec, imputed)
        factor, sample = 1.0, other.sample
        if (half_life := spec.settings.half_life) and other.rows:
            in_rows = spec.settings.half_life_unit == "rows"
            other_clock = other.clock + total.clock if in_rows else other.clock or total.clock
            total._age_to(other_clock, half_life)
            factor = 2 ** ((other_clock - total.clock) / half_life)
            sample = sample.decayed(factor)
        total.moments.add(other.moments, factor)
        if other.sparse is not None and total.sparse is None:
            total.sparse = other.sparse.copy()
            total.sparse.moments.decay(factor)
        elif other.sparse is not None and total.sparse is not None:
            total.sparse.add(other.sparse, factor)
        total.sample = total.sample.joined(sample, stratified=spec.settings.calibrates_logistically)
        total.rows += other.rows
        return total

    def reimputed(self, spec: Spec, imputed: Array) -> Sums:
        """The sums that other imputed values would have given: an exact change of coordinates."""
        change = np.nan_to_num(imputed) - np.nan_to_num(self.imputed)
        moved = [at for at in self.imputed_inputs(spec) if change[at]]
        if not moved:
            return replace(self, imputed=imputed)
        size = len(self.moments.origin)
        column, indicators = spec.layout(self.inputs).column, self.inputs.indicators
        pairs = np.array([(column(indicators[at]), column(at)) for at in moved])
        shear = sparse.csr_array((change[moved], tuple(pairs.T)), shape=(size, size))
        return replace(self._transformed(sparse.eye_array(size) + shear), imputed=imputed)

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
        """The mean target, or each class's share of the rows."""
        return self.moments.mean[-(len(self.classes) or 1) :]

    def imputed_inputs(self, spec: Spec) -> list[int]:
        """The numbers that have been missing, and have a direct link."""
        column = spec.layout(self.inputs).column
        return [at for at in self.inputs.indicators if column(at) is not None]

    def _aligned(self, spec: Spec, inputs: Inputs, classes: tuple[Any, ...]) -> Sums:
        to_inputs, to_outputs = self.mappings(spec, inputs, classes)
        old, new = spec.layout(self.inputs), spec.layout(inputs)
        direct = to_inputs.dense[old.direct, new.direct]
        transform = sparse.block_diag([sparse.eye_array(new.hidden), direct, to_outputs], "csr")
        imputed = np.full(len(inputs), np.nan)
        for name, at in self.inputs.numbers.items():
            if name in inputs.numbers:
                imputed[inputs.numbers[name]] = self.imputed[at]
        sample = replace(self.sample, rows=self.sample.rows.mapped(to_inputs, to_outputs))
        if len(classes) > len(self.classes):
            # Each class now has less room.
            nothing = CalibrationSample.none(len(inputs), len(classes))
            sample = sample.joined(nothing, stratified=spec.settings.calibrates_logistically)
        return replace(
            self._with_moved(spec, to_inputs)._transformed(transform),
            inputs=inputs,
            classes=classes,
            imputed=imputed,
            sample=sample,
        )

    def _transformed(self, transform: Any) -> Sums:
        block = self.sparse and SparseSums(
            list(self.sparse.terms),
            self.sparse.moments.dense_transformed(transform),
            self.sparse.buckets,
        )
        return replace(self, moments=self.moments.transformed(transform), sparse=block)

    def _with_moved(self, spec: Spec, recoding: Recoding) -> Sums:
        """With the sparse block as if it had always had the inputs that now move there."""
        block = self.sparse and self.sparse.only(recoding.keeps)
        if not (recoding.moved_terms.terms and self.moments.weight):
            return replace(self, sparse=block)
        # In the sparse block a missing number is 0.
        imputed = self.imputed.copy()
        imputed[recoding.moved] = 0
        sums = replace(self, sparse=block).reimputed(spec, imputed)
        block = sums.sparse or SparseSums([], SparseMoments.empty(sums.moments.origin))
        columns = [spec.layout(self.inputs).column(at) or 0 for at in recoding.moved]
        return replace(sums, sparse=block.with_dense(sums.moments, columns, recoding.moved_terms))

    def _choose_imputed(self, spec: Spec, encoded: NDArray[Any]) -> None:
        """Impute a value that was seen: 0 would cost a timestamp most of its digits."""
        direct = spec.layout(self.inputs).direct
        unset = direct.start + np.flatnonzero(
            (np.isnan(self.imputed) & self.inputs.is_number)[direct]
        )
        if unset.size and len(encoded):
            imputed = self.imputed.copy()
            imputed[unset] = encoded[np.isnan(encoded[:, unset]).argmin(axis=0), unset]
            vars(self).update(vars(self.reimputed(spec, imputed)))

    def _advance(self, spec: Spec, count: int, times: Array | None) -> Array | None:
        """Move the clock on to the newest of these rows. Returns their ages in half-lives."""
        half_life = spec.settings.half_life
        if half_life is None:
            return None
        if spec.settings.half_life_unit == "rows":
            times = self.clock + np.arange(1.0, count + 1)
        elif times is None:
            times = np.full(count, self.clock)
        self._age_to(float(times.max(initial=self.clock)), half_life)
        return (self.clock - times) / half_life

    def _age_to(self, clock: float, half_life: float) -> None:
        if clock > self.clock:
            # Rows from before the first timestamp count as being of that time.
            factor = 2 ** ((self.clock - clock) / half_life) if self.clock else 1.0
            self.moments.decay(factor)
            if self.sparse is not None:
                self.sparse.moments.decay(factor)
            self.sample = self.sample.decayed(factor)
            self.clock = clock

    def row_keys(self, rows: EncodedRows) -> NDArray[np.uint64]:
        """A hash of each row. The order of columns, and columns of zeros, do not matter."""
        keys = hash_rows(rows.encoded, self.inputs.hashes) + self._target_keys(rows)
        return keys if rows.sparse is None else keys + rows.sparse.hashes()

    def _sample_keys(self, spec: Spec, rows: EncodedRows, design: Array) -> NDArray[np.uint64]:
        if isinstance(spec.layer, RandomLayer) and spec.layer.is_exact and not rows.sparse:
            units = _UNIT_HASHES[: spec.layer.units]
            return hash_rows(design[:, : len(units)], units) + self._target_keys(rows)
        return self.row_keys(rows)

    def _target_keys(self, rows: EncodedRows) -> NDArray[np.uint64]:
        if not self.classes:
            return hash_rows(rows.targets, _UNIT_HASHES[:1])
        labels = np.array([stable_hash(label_text(label)) for label in self.classes], np.uint64)
        keys: NDArray[np.uint64] = labels[rows.targets.argmax(axis=1)]
        return keys


def check_classes(count: int) -> None:
    if count > limits.CLASSES:
        raise LimitError(
            f"The target has more than {limits.CLASSES:,} classes, which is the limit. "
            "Check that it is the right column, and that the task is not a regression."
        )


def check_width(width: int) -> None:
    if width > limits.WIDTH:
        raise LimitError(
            f"The model would be {width:,} columns wide, past the limit of {limits.WIDTH:,}. "
            "Drop some columns, or use fewer hidden units."
        )
