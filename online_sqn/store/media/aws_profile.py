"""The settings in AWS's shared files, which obstore does not read and boto3 does."""

from __future__ import annotations

import os
import re
from datetime import timedelta
from functools import lru_cache
from typing import Any

from online_sqn.errors import MissingExtraError, StoreError

_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
_STANDARD_ENDPOINT = re.compile(r"https://s3(\.[a-z0-9-]+)?\.amazonaws\.com")
_CREDENTIALS_LAST = timedelta(minutes=9)
"""boto3 hands out credentials with as little as ten minutes left."""


def profile_settings() -> dict[str, Any]:
    """Arguments for `S3Store`. None where the environment's variables are all there is."""
    variables = {k: v for k, v in os.environ.items() if k.startswith("AWS_") and v}
    is_named = "AWS_PROFILE" in variables or "AWS_DEFAULT_PROFILE" in variables
    files = (os.path.expanduser(variables.get(name, path)) for name, path in _FILES.items())
    needs_keys = not variables.keys() & {"AWS_ACCESS_KEY_ID", "AWS_SKIP_SIGNATURE"}
    if is_named or (needs_keys and any(map(os.path.isfile, files))):
        return _settings(frozenset(variables.items()))
    return {}


@lru_cache(maxsize=1)
def _settings(variables: frozenset[tuple[str, str]]) -> dict[str, Any]:
    """Cached, since signing in can run a program or call a service."""
    try:
        import boto3
        from botocore.exceptions import BotoCoreError, ClientError
        from obstore.auth.boto3 import Boto3CredentialProvider
    except ImportError as error:
        raise MissingExtraError.of("An AWS profile", "s3") from error
    try:
        # boto3 itself reads only AWS_DEFAULT_REGION.
        session = boto3.Session(region_name=dict(variables).get("AWS_REGION"))
        if session.get_credentials() is None:
            raise StoreError(
                f'The AWS profile "{session.profile_name}" has no credentials. '
                "Run aws configure, or set AWS_PROFILE to another."
            )
        provider = Boto3CredentialProvider(session, ttl=_CREDENTIALS_LAST)
        provider()
        endpoint = session.client("s3").meta.endpoint_url
    except (BotoCoreError, ClientError, ValueError) as error:
        raise StoreError(
            f"Cannot sign in to AWS: {str(error).strip().rstrip('.')}. "
            "Check AWS_PROFILE, or run aws sso login."
        ) from None
    custom = {} if _STANDARD_ENDPOINT.fullmatch(endpoint) else {"endpoint": endpoint}
    return {"credential_provider": provider, **provider.config, **custom}
