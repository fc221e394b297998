"""The options of a refit."""

from __future__ import annotations

import logging
from dataclasses import asdict, replace
from typing import Any

from online_sqn.features.columns.faults import listing
from online_sqn.features.columns.schema import Column, Schema, find_column
from online_sqn.features.spec import Spec
from online_sqn.pipeline.options import ModelOptions

log = logging.getLogger(__name__)


def inherited_options(spec: Spec, given: ModelOptions) -> ModelOptions:
    """Those given now, or else those that the old model was given.

    What the old model inferred is inferred again.
    """
    schema = spec.schema
    kept_case = not spec.inputs.folds_case and "keep_case" not in spec.old_defaults
    return replace(
        given,
        target=given.target or spec.target,
        weight=given.weight or spec.weight,
        na_values=tuple(dict.fromkeys((*schema.missing, *given.na_values))),
        decimal=given.decimal or schema.decimal,
        day_first=_day_first(schema) if given.day_first is None else given.day_first,
        settings=_inherited_settings(spec, given) | dict(given.settings),
        not_na=tuple(dict.fromkeys((*schema.not_missing, *given.not_na))),
        categorical=given.categorical or _keys_kept_as_ids(spec, given),
        keep_case=given.keep_case or kept_case,
        new_columns=given.new_columns or ("add" if schema.adds_columns else None),
        former_columns=schema.columns,
        formerly_dropped=schema.dropped,
    )


def _keys_kept_as_ids(spec: Spec, given: ModelOptions) -> tuple[str, ...]:
    """The history's keys that `--categorical` named, unless they now get another kind."""
    keys = spec.history.key_columns if spec.history else ()
    told = (*spec.inputs.history_keys, *given.drop, *given.numeric, *given.text)
    return tuple(name for name in keys if not find_column(name, told))


def _inherited_settings(spec: Spec, given: ModelOptions) -> dict[str, Any]:
    settings = asdict(spec.settings)
    for name in ("calibration", *spec.old_defaults):
        settings.pop(name, None)
    has_new_target = given.target and not find_column(given.target, [spec.target or ""])
    if has_new_target:
        del settings["task"]
    if has_new_target or given.settings.get("task") == "classification":
        settings.pop("loss", None)
    return settings


def announce_dropped_columns(spec: Spec, given: ModelOptions, id_column: str | None) -> None:
    """A join's id and the labels' times are never inputs, so they are no news."""
    wanted = {spec.target, spec.weight, id_column, spec.settings.label_time}
    wanted |= {*given.categorical, *given.text, *given.numeric}
    ignored = [name for name, column in spec.schema.columns.items() if column == Column("ignored")]
    dropped = [name for name in ignored if name not in wanted]
    if dropped:
        log.info(
            "Still leaving out %s. --text, --categorical or --numeric takes one in.",
            listing(dropped),
        )


def _day_first(schema: Schema) -> bool | None:
    """How the old model read 01/02/2026. None if it had no such date, or had both kinds."""
    styles = {column.style for column in schema.columns.values()} & {"dmy", "mdy"}
    return styles == {"dmy"} if len(styles) == 1 else None
