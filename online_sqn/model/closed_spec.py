"""From an estimator's open spec to one by which files and requests can be read."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from online_sqn.features.columns.numbers import number_text
from online_sqn.features.columns.schema import Column, Schema, listing
from online_sqn.features.inputs import Input, Inputs
from online_sqn.features.spec import Spec
from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS
from online_sqn.model.sums import Sums

log = logging.getLogger(__name__)


def closed_spec(spec: Spec, sums: Sums) -> Spec:
    """The spec with the columns that the sums have met."""
    if not spec.schema.open:
        return spec
    items = sums.inputs.items
    from_times = tuple(f"{name}." for name in spec.schema.used)
    texts = {item.column for item in items if item.role in ("category", "bucket")}
    numbers = _ever_nonzero(spec, sums)
    columns = {
        name: Column(("mixed" if name in numbers else "category") if name in texts else "number")
        for name in dict.fromkeys((*spec.column_order, *(item.column for item in items)))
        if not name.startswith(from_times)
    }
    spellings = _spellings(sums.inputs, columns)
    return replace(spec, schema=Schema({**columns, **spec.schema.columns}, spellings=spellings))


def _ever_nonzero(spec: Spec, sums: Sums) -> set[str]:
    nonzero = (sums.moments.spread.diagonal() != 0) | (sums.moments.mean != 0)
    everywhere = spec.layout(sums.inputs).by_input(nonzero, True)
    return {name for name, at in sums.inputs.numbers.items() if everywhere[at]}


def _spellings(inputs: Inputs, columns: dict[str, Column]) -> dict[str, dict[str, str]]:
    """An estimator takes " a", "True" or "NA" as written, and a decoder does not."""
    rules = rules_for(DEFAULTS)
    spellings: dict[str, dict[str, str]] = {}
    lost = []
    for item in inputs.items:
        if item.role != "category" or item.column not in columns:
            continue
        cell = rules.read(item.value)
        text = cell if isinstance(cell, str) else "" if math.isnan(cell) else number_text(cell)
        is_number = not isinstance(cell, str) and columns[item.column].kind == "mixed"
        if text == item.value and not is_number:
            continue
        taken = Input.of_text(item.column, text) in inputs.index
        if is_number or taken or text in spellings.get(item.column, ()):
            lost.append(str(item))
        else:
            spellings.setdefault(item.column, {})[text] = item.value
    if lost:
        log.warning("In files and requests, %s will read as another value.", listing(lost))
    return spellings
