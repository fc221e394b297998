"""A store on S3, or on anything that speaks its API and honours conditional writes."""

from __future__ import annotations

import random
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from online_sqn.errors import MissingExtraError, StoreError
from online_sqn.store.media.aws_profile import profile_settings
from online_sqn.store.media.base import MediumError, Parts, joined

try:
    from obstore import exceptions
    from obstore.store import S3Store
except ImportError as error:
    raise MissingExtraError.of("An s3:// store", "s3") from error

_PROBE = "probe"
_REFUSALS = (exceptions.AlreadyExistsError, exceptions.PreconditionError)
_CONFLICT_PAUSES = (0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


class S3Blobs:
    """The endpoint, region and credentials come from the AWS_* variables or a profile."""

    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        with self._explained("open", ""):
            self._store = S3Store.from_url(
                self.location,
                # Plain HTTP is used only where the user's own endpoint says http://.
                client_options={"timeout": timedelta(minutes=5), "allow_http": True},
                retry_config={"max_retries": 8, "retry_timeout": timedelta(seconds=15)},
                **profile_settings(),
            )
        self._is_probed = False

    def read(self, name: str) -> bytes | None:
        with self._explained("read", name), suppress(FileNotFoundError):
            return bytes(self._store.get(name).bytes())
        return None

    def exists(self, name: str) -> bool:
        with self._explained("read", name), suppress(FileNotFoundError):
            return bool(self._store.head(name))
        return False

    def create(self, name: str, data: bytes | Parts) -> bool:
        if not self._is_probed:
            self._probe()
        return self._put_if_absent(name, joined(data))

    def _put_if_absent(self, name: str, data: bytes) -> bool:
        for pause in _CONFLICT_PAUSES:
            time.sleep(pause * random.uniform(0.5, 1))
            with self._explained("write", name), suppress(*_REFUSALS):
                self._store.put(name, data, mode="create")
                return True
            # obstore raises the same for 412, "it exists", as for 409, "nothing stored, retry".
            if (found := self.read(name)) is not None:
                # A retry after a lost reply finds our own write in its way.
                return found == data
        raise MediumError(
            f"Cannot write {self.location}/{name}: S3 keeps reporting a conflict with another "
            "request, and has stored nothing."
        )

    def _probe(self) -> None:
        """Some services take If-None-Match and ignore it. The file stays, for others' probes."""
        try:
            overwrites = all(self._put_if_absent(_PROBE, uuid.uuid4().bytes) for _ in range(2))
        except MediumError as error:
            if "<Code>NotImplemented</Code>" not in str(error.__cause__):
                raise
            overwrites = True
        if overwrites:
            raise StoreError(
                f"The service behind {self.location} does not honour conditional writes "
                "(If-None-Match), so workers would overwrite each other's snapshots. "
                "Upgrade it, or keep the store in a folder."
            )
        self._is_probed = True

    def replace(self, name: str, data: bytes | Parts) -> None:
        with self._explained("write", name):
            self._store.put(name, joined(data))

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
