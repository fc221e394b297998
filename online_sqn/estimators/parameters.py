"""Keeping an estimator's visible parameters and its model's settings the same."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from online_sqn.errors import OptionError
from online_sqn.estimators.frames import column_name
from online_sqn.features.durations import read_duration
from online_sqn.features.settings import Settings

_SETTINGS = frozenset(field.name for field in fields(Settings))
NAMES = _SETTINGS | {"kinds"}

_RLock: Any = object if TYPE_CHECKING else type(threading.RLock())


class Lock(_RLock):  # type: ignore[misc]
    """A re-entrant lock. A copy or a pickle of it is a new one."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()


def as_settings(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """As in River, a seed of None is a random one."""
    given = {name: value for name, value in parameters.items() if name in _SETTINGS}
    if given.get("seed", 0) is None:
        given["seed"] = secrets.randbits(32)
    if "history_by" in given:
        given["history_by"] = _columns(given["history_by"])
    for name in ("time", "label_time"):
        if given.get(name) is not None:
            given[name] = column_name(given[name])
    if "horizon" in given:
        given["horizon"] = _seconds(given["horizon"])
    return given


def _columns(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return tuple(map(column_name, [given] if is_one else given))


def _seconds(given: Any) -> Any:
    """What cannot be read is left as it is, for the settings to refuse."""
    if isinstance(given, timedelta):
        return given.total_seconds() or None
    if isinstance(given, str):
        return read_duration(given) or given
    return given or None


def changed(settings: Settings, parameters: Mapping[str, Any], *, has_learned: bool) -> Settings:
    """The settings with these parameters. Of a model that has learned, only `l2` can change."""
    new = replace(settings, **as_settings(parameters))
    for name in _SETTINGS.intersection(parameters):
        if has_learned and name != "l2" and getattr(new, name) != getattr(settings, name):
            raise frozen(name)
    return new


def frozen(name: str) -> FrozenParameterError:
    return FrozenParameterError(
        f"{name} cannot change once the model has learned or been warmed up; only l2 can. "
        f'For a new model, call clone({{"{name}": ...}}).'
    )


class FrozenParameterError(OptionError, AttributeError):
    """An assignment that the model could not honour."""
