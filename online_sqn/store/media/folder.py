"""A store in a local or shared folder."""

from __future__ import annotations

import errno
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from online_sqn.errors import StoreError
from online_sqn.store.media.base import MediumError, Parts, parts_of

_PARTIAL = ".partial"
_ABANDONED_AFTER_SECONDS = 3600
_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK, errno.EINVAL)


class FolderBlobs:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.location = str(root)

    def read(self, name: str) -> bytes | None:
        with self._explained("read", name), suppress(FileNotFoundError):
            return (self.root / name).read_bytes()
        return None

    def exists(self, name: str) -> bool:
        return (self.root / name).is_file()

    def create(self, name: str, data: bytes | Parts) -> bool:
        path = self.root / name
        with self._explained("write", name), _staged(path, data) as partial:
            try:
                # Unlike a rename, a link fails if its name is taken, on NFS too.
                os.link(partial, path)
            except FileExistsError:
                # NFS repeats a request whose reply was lost, and then finds its own link.
                return partial.stat().st_nlink > 1
            except OSError as error:
                if error.errno not in _NO_LINKS:
                    raise
                raise StoreError(
                    f"The file system of {self.root} has no hard links ({error.strerror}), which a "
                    "store needs so that two writers cannot both commit. Use a local disk or NFS, "
                    "or for a mounted bucket its s3:// address."
                ) from error
        return True

    def replace(self, name: str, data: bytes | Parts) -> None:
        path = self.root / name
        with self._explained("write", name), _staged(path, data) as partial:
            partial.replace(path)

    def delete(self, name: str) -> None:
        with self._explained("delete", name):
            (self.root / name).unlink(missing_ok=True)

    def sizes(self, folder: str) -> dict[str, int]:
        files = self._stats(folder)
        return {name: stat.st_size for name, stat in files.items() if not name.endswith(_PARTIAL)}

    def tidy(self, folder: str) -> None:
        for name, stat in self._stats(folder).items():
            if name.endswith(_PARTIAL) and time.time() - stat.st_mtime > _ABANDONED_AFTER_SECONDS:
                self.delete(f"{folder}/{name}")

    def _stats(self, folder: str) -> dict[str, os.stat_result]:
        stats = {}
        with self._explained("list", folder), suppress(FileNotFoundError):
            for path in (self.root / folder).iterdir():
                with suppress(FileNotFoundError):
                    stats[path.name] = path.stat()
        return stats

    @contextmanager
    def _explained(self, action: str, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            hint = " Free some space." if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
            message = f"Cannot {action} {self.root / name}: {error.strerror or error}.{hint}"
            raise MediumError(message) from error


@contextmanager
def _staged(path: Path, data: bytes | Parts) -> Iterator[Path]:
    """The data, synced under a temporary name. The name that it is then given is synced too."""
    _make_folder(path.parent)
    partial = path.with_name(f".{uuid.uuid4().hex}{_PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.writelines(parts_of(data))
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
