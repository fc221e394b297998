"""From a spec that takes any column to one by which files and requests can be read."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.numbers import number_text
from online_sqn.features.columns.schema import Column
from online_sqn.features.inputs.item import Input
from online_sqn.features.spec import Spec
from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums

log = logging.getLogger(__name__)


def served_predictor(model: Model) -> Predictor:
    return replace(model.predictor(), spec=closed_spec(model.spec, model.sums))


def closed_spec(spec: Spec, sums: Sums) -> Spec:
    """The spec with the columns that the sums have met."""
    schema, inputs = spec.schema, sums.inputs
    if not (schema.open or spec.schema.adds_columns):
        return spec
    from_times = tuple(
        f"{name}." for name, column in schema.columns.items() if column.kind == "time"
    )
    met = (*spec.column_order, *(item.column for item in inputs.items), *inputs.sparse_columns)
    names = [name for name in dict.fromkeys(met) if not name.startswith(from_times)]
    if schema.open:
        texts = {item.column for item in inputs.items if item.role in ("category", "bucket")}
        texts |= inputs.sparse_columns.keys()
        numbers = ever_nonzero(spec, sums)
        columns = {
            name: Column(
                ("mixed" if name in numbers else "category") if name in texts else "number"
            )
            for name in names
        }
        terms = sums.sparse.terms if sums.sparse else ()
        schema = replace(schema, open=False, spellings=_spellings([*inputs.items, *terms], columns))
        keys = [term.column for term in terms if term.role == "number"]
        schema = replace(schema, numbered=bool(keys) and all(key[:1] == "#" for key in keys))
        columns |= spec.schema.columns
    else:
        new = (name for name in names if name not in schema.columns)
        columns = schema.columns | dict.fromkeys(new, Column("mixed", "words"))
    # Sparse numbers are too many to list.
    return replace(
        spec,
        schema=replace(
            schema, columns=columns, reads_unlisted=schema.reads_unlisted or inputs.sparse_numbers
        ),
    )


def ever_nonzero(spec: Spec, sums: Sums) -> set[str]:
    nonzero = (sums.moments.spread.diagonal() != 0) | (sums.moments.mean != 0)
    everywhere = spec.layout(sums.inputs).by_input(nonzero, True)
    return {name for name, at in sums.inputs.numbers.items() if everywhere[at]}


def _spellings(items: list[Input], columns: dict[str, Column]) -> dict[str, dict[str, str]]:
    """An estimator takes " a", "True" or "NA" as written, and a decoder does not."""
    rules = rules_for(DEFAULTS)
    spellings: dict[str, dict[str, str]] = {}
    lost, known = [], set(items)
    for item in items:
        if item.role != "category" or item.column not in columns:
            continue
        cell = rules.read(item.value)
        text = cell if isinstance(cell, str) else "" if math.isnan(cell) else number_text(cell)
        is_number = not isinstance(cell, str) and columns[item.column].kind == "mixed"
        if text == item.value and not is_number:
            continue
        taken = Input.of_text(item.column, text) in known
        if is_number or taken or text in spellings.get(item.column, ()):
            lost.append(str(item))
        else:
            spellings.setdefault(item.column, {})[text] = item.value
    if lost:
        log.warning("In files and requests, %s will read as another value.", listing(lost))
    return spellings
