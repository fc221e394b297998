"""From a location to its medium."""

import os
from pathlib import Path

from online_sqn.errors import OptionError
from online_sqn.store.media.base import Blobs
from online_sqn.store.media.folder import FolderBlobs


def open_blobs(location: str | os.PathLike[str] | Blobs) -> Blobs:
    if not isinstance(location, str | os.PathLike):
        return location
    text = os.fspath(location)
    if text.startswith("s3://"):
        from online_sqn.store.media.s3 import S3Blobs

        return S3Blobs(text)
    if "://" in text:
        raise OptionError(f"A store is a folder or s3://BUCKET/PREFIX, not {text}.")
    return FolderBlobs(Path(text))
