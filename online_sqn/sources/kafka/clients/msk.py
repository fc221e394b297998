"""Amazon MSK's IAM sign-in: a signed URL, sent as an OAUTHBEARER token."""

from __future__ import annotations

import os
import re
import threading

from online_sqn.errors import MissingExtraError, OptionError
from online_sqn.sources.kafka.address import KafkaAddress
from online_sqn.sources.kafka.clients.base import LoginError

try:
    from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    from botocore.credentials import CredentialProvider
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.session import Session
except ImportError:
    raise MissingExtraError.of("sasl.mechanism=AWS_MSK_IAM", "msk") from None

_BROKER_REGION = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com(?:\.cn)?:")


class MskSigner(CredentialProvider):  # type: ignore[misc]
    """One session serves every connection, so a role's keys are fetched only as they expire."""

    def __init__(self, address: KafkaAddress) -> None:
        self._brokers, self._session, self._lock = address.brokers, Session(), threading.Lock()
        named = _BROKER_REGION.search(address.brokers)
        self._region = named[1] if named else os.environ.get("AWS_REGION")
        self.token()  # Now, since a client would hide why it got none.

    def token(self) -> tuple[str, float]:
        """A token, and the Unix time at which it expires."""
        try:
            with self._lock:
                if not (region := self._region or self._session.get_config_variable("region")):
                    raise OptionError(
                        f"AWS_MSK_IAM cannot tell the region of {self._brokers}. Set AWS_REGION."
                    )
                sign = MSKAuthTokenProvider.generate_auth_token_from_credentials_provider
                token, expires_ms = sign(region, self)
        except OptionError:
            raise
        except (BotoCoreError, ClientError, ValueError) as error:
            raise LoginError(
                f"Cannot sign in to {self._brokers} with IAM: {str(error).rstrip('.')}. "
                "Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            ) from None
        return token, expires_ms / 1000

    def load(self) -> object:
        if (credentials := self._session.get_credentials()) is None:
            raise ValueError("no AWS credentials were found")
        return credentials.get_frozen_credentials()
