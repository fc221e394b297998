"""Refusing options that contradict a spec."""

from __future__ import annotations

from online_sqn.errors import OptionError
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.inference import columns_named
from online_sqn.features.columns.schema import find_column
from online_sqn.features.spec import Spec
from online_sqn.pipeline.options import ModelOptions


def check_agreement(spec: Spec, options: ModelOptions, location: str) -> None:
    def refuse(given: str, stored: str) -> OptionError:
        return OptionError(
            f"{given} contradicts {location}, which was made with {stored}. "
            "Leave the option out, pass --refit, or use a new store."
        )

    for name, value in options.settings.items():
        own = getattr(spec.settings, name)
        if value != own and not (name == "layer" and _same_layer(spec, value)):
            if name.startswith("half_life"):
                unit = options.settings.get("half_life_unit", "rows")
                given = _spelled("half_life", options.settings["half_life"], unit)
                stored = _spelled(
                    "half_life", spec.settings.half_life, spec.settings.half_life_unit
                )
                raise refuse(given, stored)
            raise refuse(_spelled(name, value), _spelled(name, own))
    for name, value, own in (
        ("target", options.target, spec.target),
        ("weight", options.weight, spec.weight),
    ):
        if value is not None and (own is None or find_column(value, [own]) is None):
            raise refuse(_spelled(name, value), _spelled(name, own))
    for code in set(options.na_values) - set(spec.schema.missing):
        raise refuse(_spelled("na_value", code), "no such code")

    columns = spec.schema.columns
    for text in set(options.not_na) - set(spec.schema.not_missing):
        raise refuse(_spelled("not_na", text), "that spelling as a missing value")
    if options.keep_case and spec.inputs.folds_case:
        raise refuse("--keep-case", "one value for spellings that differ only in case")
    for flag, (kind, names) in options.told_kinds.items():
        for name in names:
            if kind == "ignored" and not _knows(spec, name):
                continue
            for found in columns_named(flag, name, columns):
                if columns[found].kind != kind and found != spec.target:
                    own = columns[found].kind
                    raise refuse(f"{flag} {clip(name)}", f'"{clip(found)}" as a {own} column')
    if options.day_first is not None:
        for name, column in columns.items():
            if column.style == ("mdy" if options.day_first else "dmy"):
                flag = "--day-first" if options.day_first else "--month-first"
                raise refuse(flag, f'"{clip(name)}" read the other way')


def _same_layer(spec: Spec, kind: str) -> bool:
    return kind == "auto" or (kind == "learned" and spec.settings.learns_layer)


def _knows(spec: Spec, name: str) -> bool:
    columns = spec.schema.columns
    return bool(find_column(name, columns)) or any(c.startswith(f"{name}.") for c in columns)


def _spelled(name: str, value: object, unit: str = "") -> str:
    flag = f"--{name.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return flag if value else f"no {flag}"
    text = f"{value:g}" if isinstance(value, float) else clip(str(value))
    return f"{flag} {text}{'s' if unit == 'seconds' else ''}"
