"""`snapshots pin`, `rewind` and `allow`: choosing a version, and what is to stay out."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress

from online_sqn.errors import CorruptError, OptionError, StoreError
from online_sqn.features.columns.faults import clip
from online_sqn.sources.local_log.log import LocalLog
from online_sqn.sources.local_log.trimming import first_needed
from online_sqn.sources.omitted_rows import in_words, names_times, parse_omissions
from online_sqn.sources.times import read_time, time_text
from online_sqn.store.lineage import not_undone
from online_sqn.store.omissions import Omissions, StoredOmissions
from online_sqn.store.records import Outline, Snapshot
from online_sqn.store.store import GoneError, Store

log = logging.getLogger(__name__)

_PIN_TRIES = 5
_WITHOUT_A_VERSION = "To unlearn rows without such a version, run learn with --refit and --skip."


def version_named(store: Store, text: str) -> int:
    """A version's number, or the newest version that had been written by a time."""
    if text.isascii() and text.isdigit() and len(text) <= 12 and int(text):
        return int(text)
    moment = read_time(text)
    if moment is None:
        raise OptionError(
            f'"{clip(text)}" is neither a version nor a time such as 2024-05-01T09:30:00Z.'
        )
    seconds = moment.timestamp()
    wanted = f"written by {time_text(seconds)}"
    return _newest(store, lambda outline: outline.created <= seconds, wanted)


def pin(store: Store, version: str | None) -> int:
    if version is not None:
        number = version_named(store, version)
        store.pin(number)
        return number
    for _ in range(_PIN_TRIES):
        newest = store.newest()
        number = newest.version if newest else store.next_version() - 1
        # A busy learner with a small --keep can overtake us.
        with suppress(GoneError):
            store.pin(number)
            return number
    raise StoreError(
        "Retention removes each version before it is pinned. Raise the learners' --keep."
    )


def rewind(store: Store, version: str | None, skip: Sequence[str]) -> tuple[int, Snapshot]:
    """Returns the version that was chosen, and its copy."""
    if not all(map(names_times, skip)):
        raise OptionError("Here --skip takes FROM..TO. Give offsets to learn, after the rewind.")
    skipped = parse_omissions(skip, ())
    first = min((each.start for each in skipped.times), default=None)
    if version is not None:
        number = version_named(store, version)
    elif first is not None:
        wanted = f"without the rows from {time_text(first)} on"
        number = _newest(store, lambda outline: not outline.has_rows_from(first), wanted)
    else:
        raise OptionError("Name a version or a time, or pass --skip.")
    outline = store.outline(number)
    trouble = _trimmed_rows(store, outline)
    if trouble and version is None:
        raise StoreError(f"Version {number} {trouble}. {_WITHOUT_A_VERSION}")
    if trouble:
        log.warning("Version %d %s, so serve needs --on-gap continue.", number, trouble)
    if first is not None and outline.has_rows_from(first):
        log.warning("Version %d may hold rows that --skip names. They stay in it.", number)
    return number, store.rewind(number, skipped)


def allow(store: Store, rule: str) -> None:
    """Take back a `--skip` or an `--exclude`."""
    stored = StoredOmissions(store.blobs)
    newest = store.newest()
    stored.take_over(newest.cursors if newest else {})
    if "=" in rule:
        named = parse_omissions((), [rule])
    elif names_times(rule):
        named = parse_omissions([rule], ())
    else:
        offsets = (Omissions(offsets=(each,)) for each in stored.current.offsets)
        named = Omissions.union(each for each in offsets if in_words(each) == [f"--skip {rule}"])
    if not named or named.without(stored.current):
        raise OptionError("The store has no such --skip or --exclude. See: snapshots list.")
    stored.remove(named)


def _newest(store: Store, suits: Callable[[Outline], bool], wanted: str) -> int:
    oldest = ""
    for version, outline in _outlines(store):
        if suits(outline):
            return version
        oldest = f" The oldest is version {version}, of {time_text(int(outline.created))}."
    raise StoreError(
        f"{store.location} has no version {wanted}, other than any that a rewind or a refit has "
        f"undone.{oldest} {_WITHOUT_A_VERSION}"
    )


def _outlines(store: Store) -> Iterator[tuple[int, Outline]]:
    """Of the valid versions that are not undone, newest first."""
    rewinds = store.rewinds(store.newest())
    for version in reversed(not_undone(store.versions(), rewinds)):
        with suppress(CorruptError, GoneError):
            yield version, store.outline(version)


def _trimmed_rows(store: Store, outline: Outline) -> str | None:
    if not LocalLog.is_in(store.location):
        return None
    with closing(LocalLog(store.location)) as rows:
        lacking = rows.extent().start - first_needed(rows.partition, outline.cursors)
    return f"needs {lacking:,} rows that the log has trimmed" if lacking > 0 else None
