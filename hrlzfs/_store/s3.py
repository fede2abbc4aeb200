"""An s3:// URL as an address on the web. botocore finds the credentials and signs."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

import botocore.config
import botocore.exceptions
import botocore.session
import requests

from hrlzfs._errors import ArchiveError
from hrlzfs._store.web import Address, send

# What these say names a file or a setting, and never a value.
_TELLING = (
    botocore.exceptions.ProfileNotFound,
    botocore.exceptions.PartialCredentialsError,
    botocore.exceptions.ConfigParseError,
)


class S3Address(Address):
    """Without credentials, requests go unsigned, as a public bucket needs."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        bucket, _, key = url.partition("://")[2].partition("/")
        if not (re.fullmatch(r"[\w.-]+", bucket) and key):
            raise ArchiveError(f"{self.name}: an S3 URL is s3://BUCKET/KEY, with no credentials")
        self._object = {"Bucket": bucket, "Key": key}
        with self._explaining():
            self._botocore = botocore.session.get_session()
            self._client = self._client_in(None)
            self._certificates = self._botocore.get_config_variable("ca_bundle")

    def get(self, session: requests.Session, headers: dict[str, str]) -> requests.Response:
        response = self._send(session, headers)
        region = response.headers.get("x-amz-bucket-region")
        if response.status_code >= 300 and region and region != self._client.meta.region_name:
            response.close()
            with self._explaining():
                self._client = self._client_in(region)
            return self._send(session, headers)
        return response

    def _send(self, session: requests.Session, headers: dict[str, str]) -> requests.Response:
        with self._explaining():
            # Signed anew each time, since a mount outlives temporary credentials.
            url = self._client.generate_presigned_url("get_object", self._object)
        # `auth` keeps a login in .netrc from being sent as well.
        return send(session, url, headers, auth=lambda request: request, verify=self._certificates)

    def _client_in(self, region: str | None) -> Any:
        is_signed = not os.environ.get("AWS_NO_SIGN_REQUEST") and self._botocore.get_credentials()
        config = botocore.config.Config(
            signature_version="s3v4" if is_signed else botocore.UNSIGNED
        )
        # botocore knows only AWS_DEFAULT_REGION, but other clients have made this one usual.
        return self._botocore.create_client(
            "s3", region or os.environ.get("AWS_REGION"), config=config
        )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except _TELLING as error:
            raise ArchiveError(f"{self.name}: {error}") from None
        except (
            botocore.exceptions.BotoCoreError,
            botocore.exceptions.ClientError,
            ValueError,
        ) as error:
            cause = f"can't use the S3 credentials or settings ({type(error).__name__})"
            raise ArchiveError(f"{self.name}: {cause}") from None
