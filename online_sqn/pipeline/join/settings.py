"""The join's settings, which the first run records in the store."""

from __future__ import annotations

import math

import msgspec
from crc32c import crc32c
from msgspec.structs import replace

from online_sqn.errors import CorruptError, OptionError
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import find_column
from online_sqn.features.spec import Spec
from online_sqn.formats.cells import rules_for
from online_sqn.formats.options import DEFAULTS
from online_sqn.pipeline.options import JoinOptions
from online_sqn.store.store import Store

DEFAULT_WAIT_SECONDS = 3_600.0


class JoinSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The contents of a store's `join.json`.

    A replay must decide as the first reading did, so only a refit can change these.
    """

    id_column: str
    wait: float
    """Seconds."""
    default_label: float | str | None
    features: tuple[str, ...] | None = None
    """The columns that tell a labelled row from a label. None until the warm-up has ended."""
    crc32c: int | None = None
    """Of the file with null in this place. Format 2 had none."""

    def decides_as(self, other: JoinSettings) -> bool:
        same = replace(other, features=self.features, crc32c=self.crc32c)
        return self == same

    def with_checksum(self) -> JoinSettings:
        return replace(self, crc32c=crc32c(msgspec.json.encode(replace(self, crc32c=None))))


def stored_settings(store: Store, refit_id: str) -> JoinSettings | None:
    """The settings that the store has recorded, or None if it has no join.

    Each refit has its own, so they take effect with its commit, and a rewind takes them back.
    """
    name = _file_name(refit_id)
    data = store.blobs.read(name)
    if data is None:
        return None
    try:
        settings = msgspec.json.decode(data, type=JoinSettings)
        cause = "its checksum does not match"
    except ValueError as error:
        cause = str(error)
    else:
        if settings.crc32c in (None, settings.with_checksum().crc32c):
            return settings
    raise CorruptError(
        f"{store.location}/{name} is damaged ({cause}). Restore it, or delete it and pass the "
        "same --join-on, --label-wait and --default-label as at first."
    )


def settings_for(
    store: Store, options: JoinOptions, refit_id: str, former: Spec | None = None
) -> JoinSettings | None:
    """The store's settings, or else those that the options propose. None means no join."""
    stored = stored_settings(store, refit_id)
    if stored is not None:
        _check_agreement(stored, options, store.location)
        return stored
    return proposed_settings(store, options, former)


def proposed_settings(
    store: Store, options: JoinOptions, former: Spec | None
) -> JoinSettings | None:
    """In a refit, the options change the settings of the `former` model."""
    old = None if former is None else stored_settings(store, former.refit_id)
    old = old or JoinSettings("", DEFAULT_WAIT_SECONDS, None)
    id_column = options.join_on or old.id_column
    if not id_column:
        if options.label_wait is not None or options.default_label is not None:
            raise OptionError(
                "--label-wait and --default-label need --join-on: the column that holds the id."
            )
        return None
    default = _read_default(options.default_label)
    default = old.default_label if default is None else default
    return JoinSettings(id_column, float(options.label_wait or old.wait), default)


def record(store: Store, settings: JoinSettings, features: tuple[str, ...], refit_id: str) -> None:
    """Propose settings: the first proposal wins. Stored ones that lack a checksum get one."""
    name = _file_name(refit_id)
    if settings.features is None:
        complete = replace(settings, features=features)
        store.blobs.create(name, msgspec.json.encode(complete.with_checksum()))
    elif settings.crc32c is None:
        store.blobs.replace(name, msgspec.json.encode(settings.with_checksum()))


def _file_name(refit_id: str) -> str:
    return f"join-{refit_id}.json" if refit_id else "join.json"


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
        "Leave the option out, pass --refit, or use a new store."
    )


def _default_flag(value: float | str | None) -> str:
    if value is None:
        return "no --default-label"
    return f"--default-label {value:g}" if isinstance(value, float) else f"--default-label {value}"
