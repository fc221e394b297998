"""A store on S3, or on anything that speaks its API and honours conditional writes."""

from __future__ import annotations

import random
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TYPE_CHECKING

from online_sqn.errors import MissingExtraError, StoreError
from online_sqn.store.media.aws_settings import aws_settings
from online_sqn.store.media.base import MediumError, Parts, joined

try:
    from obstore import exceptions
    from obstore.store import S3Store

    from online_sqn.store.media.s3_address import S3Address
except ImportError as error:
    raise MissingExtraError.of("An s3:// store", "s3") from error

if TYPE_CHECKING:
    from obstore.store import ClientConfig

_PROBE = "probe"
_SIGNS_OF_A_STORE = (_PROBE, "spec.safetensors")
_REFUSALS = (exceptions.AlreadyExistsError, exceptions.PreconditionError)
_CONFLICT_PAUSES = (0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


class S3Blobs:
    """The endpoint, region and credentials come from the AWS_* variables or a profile."""

    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        self._is_probed = False
        address = S3Address.parse(location)
        with self._explained("open", ""):
            self._store = _connect(address)
            self._earlier = self._earlier_address(address)
            for name in _SIGNS_OF_A_STORE:
                self._refuse_if_at_earlier_address(name, "a store")

    def read(self, name: str) -> bytes | None:
        with self._explained("read", name), suppress(FileNotFoundError):
            return bytes(self._store.get(name).bytes())
        return None

    def exists(self, name: str) -> bool:
        with self._explained("read", name):
            if _has(self._store, name):
                return True
            self._refuse_if_at_earlier_address(name, name)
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

    def _earlier_address(self, address: S3Address) -> S3Address | None:
        """Where earlier releases kept these files, if that is elsewhere and no store is here."""
        earlier = S3Address.parse_as_url(self.location)
        if earlier in (None, address):
            return None
        is_store = any(_has(self._store, name) for name in _SIGNS_OF_A_STORE)
        return None if is_store else earlier

    def _refuse_if_at_earlier_address(self, name: str, what: str) -> None:
        """An upgrade must not put an empty store in the place of the user's own."""
        if self._earlier is None:
            return
        # What these credentials may not read is not this user's.
        with suppress(exceptions.PermissionDeniedError):
            if _has(_connect(self._earlier), name):
                raise StoreError(
                    f"Earlier releases read {self.location} as {self._earlier}, and {what} is "
                    "there. Use that address to open it. For a new one, choose a prefix without "
                    '"#", "?" or "%".'
                )

    @contextmanager
    def _explained(self, action: str, name: str) -> Iterator[None]:
        try:
            yield
        except (exceptions.BaseError, OSError) as error:
            # S3's own words where there are any: the rest can echo a signed request.
            said = re.search(r"<Message>(.*?)</Message>", str(error))
            cause = said[1] if said else str(error).partition("\n")[0]
            raise MediumError(f"Cannot {action} {self.location}/{name}: {cause}") from error


def _connect(address: S3Address) -> S3Store:
    settings = aws_settings()
    # Plain HTTP is used only where the user's own endpoint says http://.
    options: ClientConfig = {"timeout": timedelta(minutes=5), "allow_http": True}
    if settings.certificates is not None:
        options["root_certificate"] = settings.certificates
    return S3Store(
        address.bucket,
        prefix=address.prefix or None,
        client_options=options,
        retry_config={"max_retries": 8, "retry_timeout": timedelta(seconds=15)},
        **settings.arguments,
    )


def _has(store: S3Store, name: str) -> bool:
    with suppress(FileNotFoundError):
        return bool(store.head(name))
    return False
