"""A store on S3, or on anything that speaks its API and honours conditional writes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from online_sqn.errors import MissingExtraError
from online_sqn.store.media.base import MediumError

try:
    from obstore import exceptions
    from obstore.store import S3Store
except ImportError as error:
    raise MissingExtraError.of("An s3:// store", "s3") from error


class S3Blobs:
    """The endpoint, region and credentials come from the usual AWS_* variables."""

    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        with self._explained("open", ""):
            self._store = S3Store.from_url(
                self.location,
                # Plain HTTP is used only where the user's own endpoint says http://.
                client_options={"timeout": timedelta(minutes=5), "allow_http": True},
                retry_config={"max_retries": 8, "retry_timeout": timedelta(seconds=15)},
            )

    def read(self, name: str) -> bytes | None:
        with self._explained("read", name), suppress(FileNotFoundError):
            return bytes(self._store.get(name).bytes())
        return None

    def exists(self, name: str) -> bool:
        with self._explained("read", name), suppress(FileNotFoundError):
            return bool(self._store.head(name))
        return False

    def create(self, name: str, data: bytes | bytearray) -> bool:
        with self._explained("write", name):
            try:
                self._store.put(name, bytes(data), mode="create")
            except (exceptions.AlreadyExistsError, exceptions.PreconditionError):
                # A retry after a lost reply finds our own write in its way.
                return self.read(name) == data
        return True

    def replace(self, name: str, data: bytes | bytearray) -> None:
        with self._explained("write", name):
            self._store.put(name, bytes(data))

    def delete(self, name: str) -> None:
        with self._explained("delete", name), suppress(FileNotFoundError):
            self._store.delete(name)

    def sizes(self, folder: str) -> dict[str, int]:
        with self._explained("list", folder):
            found = self._store.list(folder).collect()
        return {entry["path"].rpartition("/")[2]: entry["size"] for entry in found}

    def tidy(self, folder: str) -> None:
        """A put is atomic, so nothing is left behind."""

    @contextmanager
    def _explained(self, action: str, name: str) -> Iterator[None]:
        try:
            yield
        except (exceptions.BaseError, OSError) as error:
            # S3's own words where there are any: the rest can echo a signed request.
            said = re.search(r"<Message>(.*?)</Message>", str(error))
            cause = said[1] if said else str(error).partition("\n")[0]
            raise MediumError(f"Cannot {action} {self.location}/{name}: {cause}") from error
