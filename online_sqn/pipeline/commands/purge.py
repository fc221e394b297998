"""`snapshots purge`: deleting all in a store that still holds excluded rows."""

from __future__ import annotations

import base64
from contextlib import closing, suppress
from typing import Any

import msgspec

from online_sqn.errors import CorruptError, OptionError, StoreError
from online_sqn.pipeline.commands.excluded_records import ExcludedRecords
from online_sqn.pipeline.rejects.dead_letters import FOLDER as DEAD_LETTERS
from online_sqn.sources.local_log.log import LocalLog, LogBlock
from online_sqn.sources.omitted_rows import Excluded
from online_sqn.store.omissions import StoredOmissions
from online_sqn.store.pins import Pins
from online_sqn.store.records import ShardName, Snapshot
from online_sqn.store.store import GoneError, Store


def purge(store: Store) -> dict[str, int]:
    """Returns how many of each kind it deleted. It may run beside learners, and be run again."""
    exclusions = StoredOmissions(store.blobs).current.exclusions
    if not exclusions:
        raise OptionError(
            f"{store.location} excludes nothing. Run learn with --exclude and --refit first."
        )
    ids = {each.id for each in exclusions}
    newest = store.newest()
    if newest is None or newest.predictor is None or not _is_free(newest, ids):
        raise StoreError(
            "The newest version may hold excluded rows, so nothing was purged. Run learn with "
            "--refit first."
        )
    spec = newest.predictor.spec
    versions = _purge_versions(store, newest, ids)
    records = ExcludedRecords(store, spec, Excluded(exclusions, spec.schema.categories))
    log_rows = _purge_log(store, records)
    letters = _purge_dead_letters(store, records)
    return {"versions": versions, "log_rows": log_rows, "dead_letters": letters}


def _is_free(snapshot: Snapshot, exclusions: set[str]) -> bool:
    return snapshot.predictor is None or exclusions <= {*snapshot.predictor.spec.exclusions}


def _purge_versions(store: Store, newest: Snapshot, exclusions: set[str]) -> int:
    """Samples and history are in the versions' snapshots and shards, and go with them."""
    assert newest.predictor is not None
    kept: dict[int, set[str]] = {}
    for version in store.versions():
        # Nobody can tell what a damaged one holds.
        with suppress(CorruptError, GoneError):
            snapshot = store.snapshot(version)
            if _is_free(snapshot, exclusions):
                kept[version] = {entry.file for entry in snapshot.shards.values()}
    doomed = [v for v in store.versions() if v not in kept and v < newest.version]
    pinned = store.pinned()
    if pinned in doomed:
        raise StoreError(
            f"The pinned version {pinned} may hold excluded rows, so nothing was purged. Unpin it "
            "first."
        )
    pins = Pins(store.blobs)
    for hold in pins.holds():
        if hold.version not in kept:
            pins.release(hold)
    store.remove(*doomed)
    store.replace_spec(newest.predictor.spec)
    named = set().union(*kept.values())
    for file in store.blobs.sizes("shards").keys() - named:
        name = ShardName.parse(file)
        if name is not None and name.epoch < newest.epoch:
            store.blobs.delete(f"shards/{file}")
    # Losing a subtotal loses nothing.
    for file in store.blobs.sizes("subtotals"):
        store.blobs.delete(f"subtotals/{file}")
    for folder in ("shards", "snapshots", "subtotals", DEAD_LETTERS):
        store.blobs.tidy(folder)
    return len(doomed)


def _purge_log(store: Store, records: ExcludedRecords) -> int:
    if not LocalLog.is_in(store.location):
        return 0
    purged = 0
    with closing(LocalLog(store.location)) as log:
        # A label can come before its row.
        for _ in range(1 if records.id_column is None else 2):
            extent = log.extent()
            offset = extent.start
            while offset < extent.stop:
                blocks = log.read(offset, 1, 1)
                purged += sum(_purge_block(log, block, records) for block in blocks)
                # A learner may have trimmed the log meanwhile.
                offset = blocks[-1].end if blocks else max(log.extent().start, offset + 1)
            records.has_seen_every_row = True
        log.erase_old_pages()
    return purged


def _purge_block(log: LocalLog, block: LogBlock, records: ExcludedRecords) -> int:
    is_found = records.among(block.rows, block.time)
    if is_found.any():
        rows = [b"" if found else row for row, found in zip(block.rows, is_found, strict=True)]
        log.rewrite(block._replace(rows=rows))
    return int(is_found.sum())


def _purge_dead_letters(store: Store, records: ExcludedRecords) -> int:
    purged = 0
    for file in sorted(store.blobs.sizes(DEAD_LETTERS)):
        name = f"{DEAD_LETTERS}/{file}"
        letters = (store.blobs.read(name) or b"").splitlines(keepends=True)
        is_found = records.among([_content(letter, records.id_column) for letter in letters])
        # Nobody can tell whose row it was, once its end has been cut off.
        is_found[[at for at, letter in enumerate(letters) if _is_truncated(letter)]] = True
        if is_found.any():
            kept = (letter for letter, found in zip(letters, is_found, strict=True) if not found)
            store.blobs.replace(name, b"".join(kept))
            purged += int(is_found.sum())
    return purged


def _is_truncated(line: bytes) -> bool:
    try:
        return "truncated" in msgspec.json.decode(line, type=dict[str, Any])
    except ValueError:
        return False


def _content(line: bytes, id_column: str | None) -> bytes:
    """The record that a dead letter holds, or the whole line if that is damaged."""
    try:
        letter = msgspec.json.decode(line, type=dict[str, Any])
        if "row" in letter:
            # A join has taken the id out of the row.
            id = {id_column: letter["key"]} if id_column and "key" in letter else {}
            return msgspec.json.encode(letter["row"] | id)
        if "raw_base64" in letter:
            return base64.b64decode(letter["raw_base64"])
        return str(letter["raw"]).encode()
    except (ValueError, KeyError, TypeError):
        return line
