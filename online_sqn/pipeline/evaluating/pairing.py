"""Whether two models can be compared on one reading of a source."""

from __future__ import annotations

import shlex
from dataclasses import replace

from online_sqn.errors import OptionError
from online_sqn.features.columns.faults import clip, listing
from online_sqn.features.columns.labels import label_text
from online_sqn.features.columns.schema import loosely
from online_sqn.formats.files.readers import position_unit
from online_sqn.formats.files.stream import is_regular
from online_sqn.pipeline.evaluating.candidate import Candidate
from online_sqn.sources.opening import SourceOptions, is_topic


def check_comparable(first: Candidate, second: Candidate) -> None:
    """Raise `OptionError` unless the two answer the same kind of question."""
    if bool(first.classes) != bool(second.classes):
        raise OptionError(
            f"--against names {_task(second)}, but STORE is {_task(first)}. "
            "They have no measure in common."
        )
    both = f"STORE has {_classes(first)}, and --against has {_classes(second)}."
    if first.classes and set(first.classes).isdisjoint(second.classes):
        raise OptionError(f"The two models have no class in common. {both}")
    if first.threshold is not None and not first.decides_as(second):
        raise OptionError(f"--threshold needs the same two classes in both models. {both}")


def shared_target(first: Candidate, second: Candidate) -> str | None:
    """The target that the models name. A saved estimator names none."""
    own = first.spec.target
    other = second.spec.target
    if own and other and loosely(own) != loosely(other):
        raise OptionError(
            f'STORE predicts "{clip(own)}", and --against predicts "{clip(other)}". '
            "If they mean the same, name this source's column with --target."
        )
    return own or other


def reading_for_both(
    reading: SourceOptions, first: Candidate, second: Candidate, target: str | None
) -> SourceOptions:
    """Options that decode each cell as both models would alone, or else an `OptionError`.

    A source is decoded once, since a pipe cannot be read twice and a topic may grow.
    """
    own = reading.for_model(first.spec.schema, target).read
    other = reading.for_model(second.spec.schema, target).read
    disputed = sorted(set(own.not_na) ^ set(other.not_na))
    if disputed:
        flags = " ".join(f"--not-na {shlex.quote(clip(text))}" for text in disputed)
        raise OptionError(
            f"One model reads {listing(disputed)} as a value, and the other as missing. "
            f"Pass {flags} to give both the value."
        )
    if own.decimal is None and own.learned_decimal != other.learned_decimal:
        raise OptionError(
            "The two models were not learned with the same --decimal. "
            'Pass --decimal "." or --decimal "," to name the mark in this source.'
        )
    if own.as_format_2 != other.as_format_2 and not _is_text(reading):
        raise OptionError(
            "One model is of store format 1 or 2, and decodes Parquet, Arrow, Avro and workbooks "
            "by older rules. Compare them on a CSV or JSON file. For a pipe or a folder of "
            "those, pass --input-format."
        )
    # This only keeps how numbers were written, which a numeric column does not read.
    return replace(reading, read=replace(own, categories=own.categories | other.categories))


def _is_text(reading: SourceOptions) -> bool:
    """Whether the source is known to be in a format that every model decodes alike."""
    address = reading.address
    if address.startswith("generator:"):
        return True
    if is_topic(address) or not (reading.read.format or is_regular(address)):
        return False
    return position_unit(address, reading.read) != "row"


def _task(candidate: Candidate) -> str:
    return "a classifier" if candidate.classes else "a regression"


def _classes(candidate: Candidate) -> str:
    return listing([label_text(label) for label in candidate.predictor.classes])
