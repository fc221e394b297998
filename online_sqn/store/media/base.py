"""Named, immutable files under one root: all that a store needs of its medium."""

from typing import Protocol, TypeAlias

from online_sqn.errors import StoreError

Parts: TypeAlias = list[memoryview]
"""A file's contents in pieces, so that a large model is written without being copied."""


def parts_of(data: bytes | Parts) -> Parts:
    return data if isinstance(data, list) else [memoryview(data)]


def joined(data: bytes | Parts) -> bytes:
    return b"".join(parts_of(data))


class MediumError(StoreError):
    """The disk or the object store has failed a request. It may work later."""


class Blobs(Protocol):
    location: str

    def read(self, name: str) -> bytes | None:
        """The file's bytes, or None if there is no such file."""

    def exists(self, name: str) -> bool: ...

    def create(self, name: str, data: bytes | Parts) -> bool:
        """Write a file, whole and durably, unless it exists. Returns whether it was written.

        False means that another file has had the name. A write that merely failed raises.
        """

    def replace(self, name: str, data: bytes | Parts) -> None: ...

    def delete(self, name: str) -> None: ...

    def sizes(self, folder: str) -> dict[str, int]:
        """The files directly in a folder, by their own names."""

    def tidy(self, folder: str) -> None:
        """Remove what killed writers left in a folder."""
