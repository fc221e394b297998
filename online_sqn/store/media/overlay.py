"""A draft of a store: it reads what the store knows, and keeps its own writes in memory."""

from __future__ import annotations

from online_sqn.store.media.base import Blobs, Parts
from online_sqn.store.media.memory import MemoryBlobs


class OverlayBlobs(MemoryBlobs):
    """Names that start with one of `hidden` are not read from below, nor ever written there.

    >>> below = MemoryBlobs()
    >>> below.create("id", b"1"), below.create("model", b"old")
    (True, True)
    >>> draft = OverlayBlobs(below, hidden=("model",))
    >>> draft.create("id", b"2"), draft.create("model", b"new"), draft.create("note", b"3")
    (False, True, True)
    >>> draft.write_through()
    >>> below.read("id"), below.read("model"), below.read("note")
    (b'1', b'old', b'3')
    """

    def __init__(self, below: Blobs, hidden: tuple[str, ...]) -> None:
        super().__init__(below.location)
        self._below = below
        self._hidden = hidden

    def read(self, name: str) -> bytes | None:
        own = super().read(name)
        return self._below.read(name) if own is None and self._is_shown(name) else own

    def exists(self, name: str) -> bool:
        return super().exists(name) or (self._is_shown(name) and self._below.exists(name))

    def create(self, name: str, data: bytes | Parts) -> bool:
        return not self.exists(name) and super().create(name, data)

    def sizes(self, folder: str) -> dict[str, int]:
        below = self._below.sizes(folder) if self._is_shown(f"{folder}/") else {}
        return below | super().sizes(folder)

    def write_through(self) -> None:
        for name, data in self._files.items():
            if self._is_shown(name):
                self._below.replace(name, data)

    def _is_shown(self, name: str) -> bool:
        return not name.startswith(self._hidden)
