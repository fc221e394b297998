"""From a spec that takes any column to one by which files and requests can be read."""

from __future__ import annotations

import logging
import math
import re
from dataclasses import replace

from online_sqn.features.columns.cells import WHOLE_WITH_POINT
from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.numbers import number_text
from online_sqn.features.columns.schema import Column, Schema
from online_sqn.features.history.values import PREFIX as HISTORY_PREFIX
from online_sqn.features.inputs.item import Input
from online_sqn.features.spec import Spec
from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS
from online_sqn.model.columns.profiling import profile_of
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums

log = logging.getLogger(__name__)

_AS_BOOLEAN = {"1": "true", "0": "false"}
"""An estimator reads True as 1, and a decoder as a word."""


def served_predictor(model: Model) -> Predictor:
    """The model's predictor with a profile, and a closed spec to read files and requests by."""
    predictor = model.with_spread(model.predictor())
    predictor = replace(predictor, spec=closed_spec(model.spec, model.sums))
    return replace(predictor, profile=profile_of(predictor, model.sums))


def closed_spec(spec: Spec, sums: Sums) -> Spec:
    """The spec with a schema that lists the columns that the model has learned from."""
    schema = spec.schema
    if not (schema.open or schema.adds_columns):
        return spec
    names = _learned_columns(spec, sums)
    if schema.open:
        schema = _closed_schema(spec, sums, names)
    else:
        new = (name for name in names if name not in schema.columns)
        added = dict.fromkeys(new, Column("mixed", "words"))
        schema = replace(schema, columns=schema.columns | added)
    if sums.inputs.sparse_numbers:
        # Sparse numbers are too many to list.
        schema = replace(schema, reads_unlisted=True)
    return replace(spec, schema=schema)


def ever_nonzero(spec: Spec, sums: Sums) -> set[str]:
    """The numeric columns that have been other than 0. One with no direct link always counts."""
    by_column = (sums.moments.spread.diagonal() != 0) | (sums.moments.mean != 0)
    by_input = spec.layout(sums.inputs).by_input(by_column, for_indirect=True)
    return {name for name, at in sums.inputs.numbers.items() if by_input[at]}


def _learned_columns(spec: Spec, sums: Sums) -> list[str]:
    """The columns that the model has met, without the features that are derived from others."""
    time_prefixes = tuple(
        f"{name}." for name, column in spec.schema.columns.items() if column.kind == "time"
    )
    dense = (item.column for item in sums.inputs.items)
    met = dict.fromkeys((*spec.column_order, *dense, *sums.inputs.sparse_columns))
    derived = (*time_prefixes, HISTORY_PREFIX) if spec.history else time_prefixes
    return [name for name in met if not name.startswith(derived)]


def _closed_schema(spec: Spec, sums: Sums, names: list[str]) -> Schema:
    """An open schema, closed with these columns. What each has held decides its kind."""
    numbers = ever_nonzero(spec, sums)
    columns = {}
    for name in names:
        if not sums.inputs.has_values(name):
            columns[name] = Column("number")
        elif name in numbers:
            columns[name] = Column("mixed")
        else:
            columns[name] = Column("category")
    terms = [] if sums.sparse is None else sums.sparse.terms
    sparse_numbers = [term.column for term in terms if term.role == "number"]
    return replace(
        spec.schema,
        open=False,
        columns=columns | spec.schema.columns,
        spellings=_spellings(
            [*sums.inputs.items, *terms],
            replace(spec.schema, columns=columns | spec.schema.columns, spellings={}),
        ),
        numbered=bool(sparse_numbers) and all(name.startswith("#") for name in sparse_numbers),
    )


def _spellings(items: list[Input], schema: Schema) -> dict[str, dict[str, str]]:
    """By column, a map from what a decoder makes of a category value to that value as learned.

    An estimator takes " a", "True" or "NA" as written, and a decoder does not. Warns of the values
    that cannot be told from another once they are decoded.
    """
    rules = rules_for(DEFAULTS)
    columns = schema.columns
    known = set(items)
    spellings: dict[str, dict[str, str]] = {}
    lost = []
    for item in items:
        if item.role != "category" or item.column not in columns:
            continue
        cell = rules.read(item.value)
        text = _as_category(item.value, cell, is_exact=not schema.reads_as_format_2)
        is_number = not isinstance(cell, str) and columns[item.column].kind == "mixed"
        if text == item.value and not is_number:
            continue
        is_other_value = Input.of_text(item.column, text) in known
        if is_number or is_other_value or text in spellings.get(item.column, ()):
            lost.append(str(item))
        else:
            spellings.setdefault(item.column, {})[text] = item.value
    for item in () if schema.reads_as_format_2 else items:
        word = _AS_BOOLEAN.get(item.value)
        is_taken = Input(item.column, "category", word or "") in known
        if word and not is_taken and columns.get(item.column) == Column("category"):
            spellings.setdefault(item.column, {}).setdefault(word, item.value)
    if lost:
        log.warning("In files and requests, %s will read as another value.", listing(lost))
    return spellings


def _as_category(written: str, cell: str | float, *, is_exact: bool) -> str:
    """A decoded cell as a category value, which is empty if it is missing."""
    if isinstance(cell, str):
        return cell
    if math.isnan(cell):
        return ""
    return re.sub(WHOLE_WITH_POINT, r"\1", written.strip()) if is_exact else number_text(cell)
