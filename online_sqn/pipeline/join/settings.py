"""The join's settings, which the first run records in the store."""

from __future__ import annotations

import math

import msgspec
from msgspec.structs import replace

from online_sqn.errors import CorruptError, OptionError
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import find_column
from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS
from online_sqn.pipeline.options import JoinOptions
from online_sqn.store.store import Store

DEFAULT_WAIT_SECONDS = 3_600.0
_FILE = "join.json"


class JoinSettings(msgspec.Struct, frozen=True):
    """The contents of a store's `join.json`.

    A replay must decide as the first reading did, so none of these can change.
    """

    id_column: str
    wait: float
    """Seconds."""
    default_label: float | str | None
    features: tuple[str, ...] | None = None
    """The columns that tell a labelled row from a label. None until the warm-up has ended."""


def stored_settings(store: Store) -> JoinSettings | None:
    """The settings that the store has recorded, or None if it has no join."""
    data = store.blobs.read(_FILE)
    if data is None:
        return None
    try:
        return msgspec.json.decode(data, type=JoinSettings)
    except msgspec.DecodeError as error:
        raise CorruptError(
            f"{store.location}/{_FILE} is damaged ({error}). Restore it, or use a new store."
        ) from None


def settings_for(store: Store, options: JoinOptions) -> JoinSettings | None:
    """The store's settings, or else those that the options propose. None means no join."""
    stored = stored_settings(store)
    if stored is not None:
        _check_agreement(stored, options, store.location)
        return stored
    if options.join_on is None:
        if options.label_wait is not None or options.default_label is not None:
            raise OptionError(
                "--label-wait and --default-label need --join-on: the column that holds the id."
            )
        return None
    wait = options.label_wait or DEFAULT_WAIT_SECONDS
    return JoinSettings(options.join_on, wait, _read_default(options.default_label))


def record(store: Store, proposal: JoinSettings, features: tuple[str, ...]) -> JoinSettings:
    """Propose settings, and return those that the store has: the first proposal wins."""
    complete = replace(proposal, features=features)
    store.blobs.create(_FILE, msgspec.json.encode(complete))
    stored = stored_settings(store)
    assert stored is not None
    return stored


def _read_default(text: str | None) -> float | str | None:
    """Read `--default-label` as a cell is read: a number if it looks like one, or else a text."""
    if text is None:
        return None
    value = rules_for(DEFAULTS).read(text)
    if isinstance(value, float) and not math.isfinite(value):
        raise OptionError(
            f'--default-label "{clip(text)}" reads as a missing or infinite value. '
            "To drop the rows that get no label, leave the option out."
        )
    return value


def _check_agreement(stored: JoinSettings, options: JoinOptions, location: str) -> None:
    """Raise `OptionError` if an option that was given differs from the stored setting."""
    default = _read_default(options.default_label)
    if options.join_on is not None and not find_column(options.join_on, [stored.id_column]):
        given = f"--join-on {clip(options.join_on)}"
        own = f"--join-on {clip(stored.id_column)}"
    elif options.label_wait not in (None, stored.wait):
        given = f"--label-wait {options.label_wait:g}s"
        own = f"--label-wait {stored.wait:g}s"
    elif default not in (None, stored.default_label):
        given = _default_flag(default)
        own = _default_flag(stored.default_label)
    else:
        return
    raise OptionError(
        f"{given} contradicts {location}, which was made with {own}. "
        "Leave the option out, or use a new store."
    )


def _default_flag(value: float | str | None) -> str:
    if value is None:
        return "no --default-label"
    return f"--default-label {value:g}" if isinstance(value, float) else f"--default-label {value}"
