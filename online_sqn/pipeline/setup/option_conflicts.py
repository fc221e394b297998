"""Refusing options that contradict a spec."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from online_sqn.errors import OptionError
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.inference import columns_named
from online_sqn.features.columns.schema import find_column, loosely
from online_sqn.features.spec import Spec
from online_sqn.pipeline.options import ModelOptions


class _Conflict(NamedTuple):
    """An option, and what the store has in its place, both in the words of the error message."""

    given: str
    stored: str


def check_agreement(spec: Spec, options: ModelOptions, location: str) -> None:
    """Raise `OptionError` for the first option that contradicts the spec stored at `location`."""
    conflicts = chain(
        _setting_conflicts(spec, options),
        _target_conflicts(spec, options),
        _spelling_conflicts(spec, options),
        _kind_conflicts(spec, options),
        _date_conflicts(spec, options),
    )
    conflict = next(conflicts, None)
    if conflict is not None:
        raise OptionError(
            f"{conflict.given} contradicts {location}, which was made with {conflict.stored}. "
            "Leave the option out, pass --refit, or use a new store."
        )


def _setting_conflicts(spec: Spec, options: ModelOptions) -> Iterator[_Conflict]:
    for name, value in options.settings.items():
        own = getattr(spec.settings, name)
        if value == own or (name == "layer" and _same_layer(spec, value)):
            continue
        if name == "loss" and _same_loss(spec, value):
            continue
        if name in ("history_by", "time", "label_time") and _same_columns(spec, name, value):
            continue
        if name.startswith("half_life"):
            # One flag sets both the half-life and its unit.
            unit = options.settings.get("half_life_unit", "rows")
            given = _spelled("half_life", options.settings["half_life"], unit)
            stored = _spelled("half_life", spec.settings.half_life, spec.settings.half_life_unit)
            yield _Conflict(given, stored)
        else:
            yield _Conflict(_spelled(name, value), _spelled(name, own))


def _target_conflicts(spec: Spec, options: ModelOptions) -> Iterator[_Conflict]:
    """Of `--target` and `--weight`."""
    for name, value, own in (
        ("target", options.target, spec.target),
        ("weight", options.weight, spec.weight),
    ):
        if value is None:
            continue
        if own is None or find_column(value, [own]) is None:
            yield _Conflict(_spelled(name, value), _spelled(name, own))


def _spelling_conflicts(spec: Spec, options: ModelOptions) -> Iterator[_Conflict]:
    """Of the options that say which cells are missing, and which are the same value."""
    for code in set(options.na_values) - set(spec.schema.missing):
        yield _Conflict(_spelled("na_value", code), "no such code")
    for text in set(options.not_na) - set(spec.schema.not_missing):
        yield _Conflict(_spelled("not_na", text), "that spelling as a missing value")
    if options.keep_case and spec.inputs.folds_case:
        yield _Conflict("--keep-case", "one value for spellings that differ only in case")


def _kind_conflicts(spec: Spec, options: ModelOptions) -> Iterator[_Conflict]:
    """Of the flags that give a column its kind, such as `--categorical` and `--drop`."""
    columns = spec.schema.columns
    for flag, (kind, names) in options.told_kinds.items():
        for name in names:
            if kind == "ignored" and not _knows(spec, name):
                continue
            for found in columns_named(flag, name, columns):
                own = columns[found].kind
                if own != kind and found != spec.target:
                    yield _Conflict(f"{flag} {clip(name)}", f'"{clip(found)}" as a {own} column')


def _date_conflicts(spec: Spec, options: ModelOptions) -> Iterator[_Conflict]:
    if options.day_first is None:
        return
    flag = "--day-first" if options.day_first else "--month-first"
    other_style = "mdy" if options.day_first else "dmy"
    for name, column in spec.schema.columns.items():
        if column.style == other_style:
            yield _Conflict(flag, f'"{clip(name)}" read the other way')


def _same_layer(spec: Spec, kind: str) -> bool:
    """Whether `--layer` suits the store, which can be switched to "renewed" and to no other."""
    return kind == "auto" or (kind == "renewed" and not spec.settings.recurrence)


def _same_loss(spec: Spec, name: str) -> bool:
    """Whether `--loss` names what the store has, and will go on having."""
    may_change = spec.settings.chooses_loss and not spec.layer_state.is_final
    return name == "auto" or (name == spec.loss.name and not may_change)


def _same_columns(spec: Spec, option: str, given: Any) -> bool:
    """Whether a history option names what the store has settled on, in whatever spelling."""
    plan = spec.history
    if plan is None:
        return False
    if option == "history_by":
        known = (spec.settings.history_by, plan.key_names)
        return any(set(map(loosely, given)) == set(map(loosely, keys)) for keys in known)
    column = plan.time if option == "time" else plan.label_time
    return column is not None and loosely(given) == loosely(column.name)


def _knows(spec: Spec, name: str) -> bool:
    """Whether the spec has this column, or columns that are nested under it."""
    columns = spec.schema.columns
    if find_column(name, columns):
        return True
    return any(column.startswith(f"{name}.") for column in columns)


def _spelled(name: str, value: object, unit: str = "") -> str:
    """A setting as it is typed on the command line, such as "--half-life 60s" or "no --adapt"."""
    flag = f"--{name.replace('_', '-')}"
    if value in (None, ()) or isinstance(value, bool):
        return flag if value else f"no {flag}"
    if isinstance(value, tuple):
        return " ".join(_spelled(name, each) for each in value)
    text = f"{value:g}" if isinstance(value, float) else clip(str(value))
    suffix = "s" if unit == "seconds" or name == "horizon" else ""
    return f"{flag} {text}{suffix}"
