"""What `--skip` and `--exclude` leave out. A store remembers it, through rewinds and refits."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from online_sqn.errors import CorruptError
from online_sqn.store.cursor import Cursor
from online_sqn.store.format.container import pack, unpack
from online_sqn.store.media.base import Blobs

_FOLDER = "omissions"
_FROM_CURSORS = "from-cursors.safetensors"


@dataclass(frozen=True)
class TimeRange:
    """Record times from `start` up to `stop`, in Unix seconds."""

    start: float
    stop: float


@dataclass(frozen=True)
class OffsetRange:
    """Offsets from `start` up to `stop`."""

    partition: str
    topic_id: str
    """A topic that is made again under the same name has other records at those offsets."""
    start: int
    stop: int


@dataclass(frozen=True)
class Exclusion:
    """The rows that have one value in a column."""

    column: str
    digests: tuple[int, ...]
    """Of the value's spellings. The value itself may be what has to be forgotten."""
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12], compare=False)
    """A spec lists those that have held since its first row."""


@dataclass(frozen=True)
class Omissions:
    times: tuple[TimeRange, ...] = ()
    offsets: tuple[OffsetRange, ...] = ()
    exclusions: tuple[Exclusion, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.times or self.offsets or self.exclusions)

    @classmethod
    def union(cls, parts: Iterable[Omissions]) -> Omissions:
        """Of equal rules, the first is kept."""
        parts = list(parts)
        return cls(
            tuple(dict.fromkeys(rule for part in parts for rule in part.times)),
            tuple(dict.fromkeys(rule for part in parts for rule in part.offsets)),
            tuple(dict.fromkeys(rule for part in parts for rule in part.exclusions)),
        )

    @classmethod
    def skipped_by(cls, cursors: Mapping[str, Cursor]) -> Omissions:
        """The offsets that were passed over on the way to these cursors."""
        own = dict(cursors)
        for cursor in cursors.values():
            own |= {source.partition: source.read for source in cursor.sources if source.read}
        offsets = [
            OffsetRange(partition, cursor.mark, start, stop)
            for partition, cursor in own.items()
            for start, stop in cursor.skipped
        ]
        return cls(offsets=tuple(offsets))

    def covers(self, wanted: OffsetRange) -> bool:
        """Whether all of those offsets are left out."""
        reached = wanted.start
        for each in sorted(self.offsets, key=lambda each: each.start):
            is_of_it = (each.partition, each.topic_id) == (wanted.partition, wanted.topic_id)
            if is_of_it and each.start <= reached:
                reached = max(reached, each.stop)
        return reached >= wanted.stop

    def without(self, other: Omissions) -> Omissions:
        known = {*other.times, *other.offsets, *other.exclusions}
        return Omissions(
            tuple(rule for rule in self.times if rule not in known),
            tuple(rule for rule in self.offsets if rule not in known),
            tuple(rule for rule in self.exclusions if rule not in known),
        )


class StoredOmissions:
    """A store's omissions, and those that this run was given.

    Each addition is a file of its own, so workers that add at the same time lose nothing.
    """

    def __init__(self, blobs: Blobs, given: Omissions | None = None) -> None:
        self.unrecorded = given or Omissions()
        self.current = self.unrecorded
        self.categories: frozenset[str] = frozenset()
        """The columns in which an excluded value is exact, as far as the run knows them yet."""
        self._blobs = blobs
        self._files: dict[str, Omissions] = {}
        self.refresh()

    def refresh(self) -> None:
        files = {}
        for file in sorted(self._blobs.sizes(_FOLDER)):
            found = self._files.get(file) or self._read(file)
            if found is not None:
                files[file] = found
        self._files = files
        self.unrecorded = self.unrecorded.without(Omissions.union(files.values()))
        self.current = Omissions.union([*files.values(), self.unrecorded])

    def add(self, omissions: Omissions) -> None:
        """They hold in this run at once, and in others after `record`."""
        self.unrecorded = Omissions.union([self.unrecorded, omissions.without(self.current)])
        self.current = Omissions.union([self.current, self.unrecorded])

    def record(self) -> None:
        if self.unrecorded:
            self._write(self.unrecorded)
            self.refresh()

    def take_over(self, cursors: Mapping[str, Cursor]) -> None:
        """Record the skips that formats 1 and 2 kept only in cursors, before those are replaced.

        It is done once, or a skip that has since been taken back would return.
        """
        skipped = Omissions.skipped_by(cursors)
        if skipped and _FROM_CURSORS not in self._files:
            # A cursor has the part of a range that it has passed, or several ranges as one.
            new = (each for each in skipped.offsets if not self.current.covers(each))
            self._write(Omissions(offsets=tuple(new)))
            self._blobs.create(f"{_FOLDER}/{_FROM_CURSORS}", pack("omissions", Omissions()))
            self.refresh()

    def remove(self, omissions: Omissions) -> None:
        for file, found in self._files.items():
            rest = found.without(omissions)
            if rest != found:
                self._write(rest)
                self._blobs.delete(f"{_FOLDER}/{file}")
        self.refresh()

    def _write(self, omissions: Omissions) -> None:
        if omissions:
            name = f"{_FOLDER}/{uuid.uuid4().hex[:12]}.safetensors"
            self._blobs.create(name, pack("omissions", omissions))

    def _read(self, file: str) -> Omissions | None:
        name = f"{_FOLDER}/{file}"
        data = self._blobs.read(name)
        if data is None:
            return None
        try:
            return unpack(data, f"{self._blobs.location}/{name}", "omissions", Omissions)
        except CorruptError as error:
            raise CorruptError(
                f"{error} It said which rows to leave out. Restore it, or delete it and pass "
                "--skip or --exclude again."
            ) from None
