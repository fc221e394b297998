"""The settings that AWS's own tools read and obstore does not: the profile and the CA bundle.

Each is looked up by itself, in the environment and then in the profile. So keys may come from one,
and the region from the other.
"""

from __future__ import annotations

import os
import re
import ssl
from collections.abc import Mapping
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from online_sqn.errors import MissingExtraError, StoreError

_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
_READ_BY_BOTO3 = {"AWS_PROFILE", "AWS_DEFAULT_PROFILE", "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS"}
_ENDPOINT_VARIABLES = {"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"}
_STANDARD_ENDPOINT = re.compile(r"https://s3(\.[a-z0-9-]+)?\.amazonaws\.com")
_TRUE = {"1", "true", "on", "yes", "y"}
_CREDENTIALS_LAST = timedelta(minutes=9)
"""boto3 hands out credentials with as little as ten minutes left."""


class AwsSettings(NamedTuple):
    """What `S3Store` needs besides the variables that it reads itself."""

    arguments: dict[str, Any]
    certificates: bytes | None
    """The authorities to trust besides the system's, as PEM."""


def aws_settings() -> AwsSettings:
    variables = {k: v for k, v in os.environ.items() if k.startswith("AWS_") and v}
    return _settings(frozenset(variables.items()))


@lru_cache(maxsize=1)
def _settings(items: frozenset[tuple[str, str]]) -> AwsSettings:
    """Cached, since signing in can run a program or call a service."""
    variables = dict(items)
    files = (os.path.expanduser(variables.get(name, path)) for name, path in _FILES.items())
    if variables.keys() & _READ_BY_BOTO3 or any(map(os.path.isfile, files)):
        return _with_profile(variables)
    return AwsSettings({}, _certificates(variables.get("AWS_CA_BUNDLE")))


def _with_profile(variables: Mapping[str, str]) -> AwsSettings:
    try:
        import boto3
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.session import Session
    except ImportError as error:
        raise MissingExtraError.of("An AWS profile", "s3") from error
    try:
        core = Session()
        # boto3 itself reads only AWS_DEFAULT_REGION.
        session = boto3.Session(botocore_session=core, region_name=variables.get("AWS_REGION"))
        bundle = variables.get("AWS_CA_BUNDLE") or core.get_scoped_config().get("ca_bundle")
        certificates = _certificates(bundle)
        arguments = _endpoint(session, variables)
        if session.region_name:
            arguments["region"] = session.region_name
        if _needs_credentials(variables):
            arguments["credential_provider"] = _credential_provider(session)
    except (BotoCoreError, ClientError, ValueError) as error:
        raise StoreError(
            f"Cannot sign in to AWS: {str(error).strip().rstrip('.')}. "
            "Check AWS_PROFILE, or run aws sso login."
        ) from None
    return AwsSettings(arguments, certificates)


def _endpoint(session: Any, variables: Mapping[str, str]) -> dict[str, Any]:
    from botocore import UNSIGNED
    from botocore.config import Config

    is_in_environment = bool(variables.keys() & _ENDPOINT_VARIABLES)
    if "AWS_ENDPOINT" in variables and not is_in_environment:
        return {}  # obstore's own variable, which comes before the profile as the others do.
    # Unsigned, so that making the client does not look for credentials.
    endpoint = session.client("s3", config=Config(signature_version=UNSIGNED)).meta.endpoint_url
    if _STANDARD_ENDPOINT.fullmatch(endpoint) and not is_in_environment:
        return {}
    # Of obstore's names for the endpoint, this one comes first.
    return {"aws_endpoint_url_s3": endpoint}


def _needs_credentials(variables: Mapping[str, str]) -> bool:
    is_anonymous = variables.get("AWS_SKIP_SIGNATURE", "").lower() in _TRUE
    return not is_anonymous and "AWS_ACCESS_KEY_ID" not in variables


def _credential_provider(session: Any) -> object:
    from obstore.auth.boto3 import Boto3CredentialProvider

    if session.get_credentials() is None:
        raise StoreError(
            f'The AWS profile "{session.profile_name}" has no credentials. '
            "Run aws configure, or set AWS_PROFILE to another."
        )
    provider = Boto3CredentialProvider(session, ttl=_CREDENTIALS_LAST)
    provider()  # Now, so that a failure is reported as one of signing in.
    return provider


def _certificates(bundle: str | None) -> bytes | None:
    if not bundle:
        return None
    path = Path(bundle).expanduser()
    try:
        # obstore takes a file that holds no certificate, and then fails at every request.
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
        return path.read_bytes()
    except OSError as error:
        cause = "it is not a PEM file" if isinstance(error, ssl.SSLError) else error.strerror
        raise StoreError(
            f"Cannot read the certificates in {bundle}: {cause}. "
            "Check AWS_CA_BUNDLE, or ca_bundle in the AWS profile."
        ) from None
