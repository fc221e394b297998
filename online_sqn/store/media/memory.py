"""A store that lasts as long as this object does."""

from __future__ import annotations

from threading import Lock

from online_sqn.store.media.base import Parts, joined


class MemoryBlobs:
    """
    >>> blobs = MemoryBlobs()
    >>> blobs.create("a/b", b"first"), blobs.create("a/b", b"second"), blobs.sizes("a")
    (True, False, {'b': 5})
    """

    def __init__(self, location: str = "(memory)") -> None:
        self.location = location
        self._files: dict[str, bytes] = {}
        self._lock = Lock()

    def read(self, name: str) -> bytes | None:
        return self._files.get(name)

    def exists(self, name: str) -> bool:
        return name in self._files

    def create(self, name: str, data: bytes | Parts) -> bool:
        with self._lock:
            if is_new := name not in self._files:
                self._files[name] = joined(data)
        return is_new

    def replace(self, name: str, data: bytes | Parts) -> None:
        with self._lock:
            self._files[name] = joined(data)

    def delete(self, name: str) -> None:
        with self._lock:
            self._files.pop(name, None)

    def sizes(self, folder: str) -> dict[str, int]:
        with self._lock:
            paths = [(name.rpartition("/"), len(data)) for name, data in self._files.items()]
        return {name: size for (parent, _, name), size in paths if parent == folder}

    def tidy(self, folder: str) -> None:
        """Nothing is ever half written."""
