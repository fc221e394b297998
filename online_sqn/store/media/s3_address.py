"""The bucket and the prefix that an s3:// address names."""

from __future__ import annotations

import re
from typing import NamedTuple

from obstore.exceptions import BaseError
from obstore.store import S3Store

from online_sqn.errors import OptionError

_BUCKET = re.compile(r"[A-Za-z0-9._-]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")


class S3Address(NamedTuple):
    bucket: str
    prefix: str

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}".rstrip("/")

    @classmethod
    def parse(cls, location: str) -> S3Address:
        """As AWS's tools read it: `#`, `?` and `%` are characters like any other."""
        bucket, _, prefix = location.removeprefix("s3://").rstrip("/").partition("/")
        if _BUCKET.fullmatch(bucket) and _is_usable(prefix):
            return cls(bucket, prefix)
        message = (
            f"{location!r} is not s3://BUCKET/PREFIX. A bucket's name has only letters, digits, "
            'and ".", "-" or "_". A prefix has no control character, and no part that is empty, '
            '"." or "..".'
        )
        if (earlier := cls.parse_as_url(location)) is not None:
            message += f" Earlier releases read this address as {earlier}."
        raise OptionError(message)

    @classmethod
    def parse_as_url(cls, location: str) -> S3Address | None:
        """As earlier releases read it: cut at `#` or `?`, and decoded. None if they could not."""
        try:
            store = S3Store.from_url(location.rstrip("/"), skip_signature=True)
        except (BaseError, ValueError):
            return None
        return cls(store.config["bucket"], store.prefix or "")


def _is_usable(prefix: str) -> bool:
    parts = prefix.split("/") if prefix else []
    return not {"", ".", ".."}.intersection(parts) and not _CONTROL_CHARACTER.search(prefix)
