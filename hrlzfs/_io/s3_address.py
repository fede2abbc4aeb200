"""An s3:// URL as an address on the web. botocore finds the keys and the host, and signs."""

import contextlib
import os
import re
import shlex
from collections.abc import Iterator
from typing import Any, NamedTuple

import botocore.config
import botocore.exceptions
import botocore.session
import requests

from hrlzfs._errors import ArchiveError
from hrlzfs._io.http_address import Address, Connections, error_body

# What these say names a file or a setting, and never a value.
_TELLING = (
    botocore.exceptions.ProfileNotFound,
    botocore.exceptions.PartialCredentialsError,
    botocore.exceptions.ConfigParseError,
)
_SIGNED_OUT = (botocore.exceptions.SSOError, botocore.exceptions.TokenRetrievalError)
_EXPIRED = "the AWS keys have expired; renew them"
_EXPIRED_CODE = re.compile(rb"ExpiredToken|TokenRefreshRequired")
_REGION_IN_BODY = re.compile(rb"<Region>\s*([\w-]{1,63})\s*</Region>")
_WRONG_REGION_CODE = re.compile(rb"<Code>(PermanentRedirect|IllegalLocationConstraintException)<")
_REGION_HEADER = "x-amz-bucket-region"
_REFUSED_KEYS = (400, 401, 403)


class _Signer(NamedTuple):
    """botocore's settings as they were read at one time, and a client for one region."""

    session: Any
    client: Any


class S3Address(Address):
    """Without keys, requests go unsigned, as a public bucket needs."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        bucket, _, key = url.partition("://")[2].partition("/")
        if not (re.fullmatch(r"[\w.-]+", bucket) and key):
            raise ArchiveError(f"{self.name}: an S3 URL is s3://BUCKET/KEY, with no credentials")
        self._bucket, self._key = bucket, key
        self._pays = os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester"
        self._has_worked = self._has_asked_for_region = False
        self._folder = "/"
        with contextlib.suppress(FileNotFoundError):
            self._folder = os.getcwd()
        # botocore knows only AWS_DEFAULT_REGION, but other clients have made this one usual.
        self._region = os.environ.get("AWS_REGION") or None
        with self._explaining():
            self._signer = self._signer_from(self._new_session())

    def get(self, connections: Connections, headers: dict[str, str]) -> requests.Response:
        """Send a GET request, and again if the bucket lies elsewhere or the keys were renewed."""
        signer = self._signer
        try:
            response = self._get_in_region(connections, headers)
        except ArchiveError:
            if not self._has_new_keys(connections, signer):
                raise
            return self._get_in_region(connections, headers)
        if response.status_code in _REFUSED_KEYS:
            error_body(response)
            if self._has_new_keys(connections, signer):
                response.close()
                return self._get_in_region(connections, headers)
        self._has_worked |= response.ok
        return response

    def advice(self, status: int, body: bytes) -> str:
        if _EXPIRED_CODE.search(body):
            return _EXPIRED
        if status == 403 and not self._pays and (b"AccessDenied" in body or not body):
            return (
                "check the credentials, "
                "or set AWS_REQUEST_PAYER=requester if the bucket's readers pay"
            )
        return "check the credentials" if status in (401, 403) else ""

    def signed_url(self) -> str:
        """Signed anew each time, since a mount outlives temporary keys."""
        payer = {"RequestPayer": "requester"} if self._pays else {}
        return self._presigned("get_object", Key=self._key, **payer)

    def _get_in_region(
        self, connections: Connections, headers: dict[str, str]
    ) -> requests.Response:
        headers = headers | ({"x-amz-request-payer": "requester"} if self._pays else {})
        used = self._signer.client.meta.region_name
        response = self._send(connections, self.signed_url(), headers, allow_redirects=False)
        if response.status_code < 300:
            return response
        region = self._region_named(connections, response)
        if region and region != used:
            with connections.redirect_lock, self._explaining():
                self._region = region
                self._signer = self._signer_from(self._signer.session)
        elif not response.is_redirect:
            return response
        response.close()
        return self._send(connections, self.signed_url(), headers)

    def _region_named(self, connections: Connections, refusal: requests.Response) -> str | None:
        """The bucket's region: from a header, else from the body, else by asking the bucket."""
        if region := refusal.headers.get(_REGION_HEADER):
            return region
        body = error_body(refusal)
        if found := _REGION_IN_BODY.search(body):
            return found[1].decode()
        is_elsewhere = refusal.status_code in (301, 302, 307) or _WRONG_REGION_CODE.search(body)
        if not is_elsewhere or self._has_asked_for_region:
            return None
        url = self._presigned("head_bucket")
        with self._send(connections, url, {}, method="HEAD", allow_redirects=False) as answer:
            region = answer.headers.get(_REGION_HEADER)
        self._has_asked_for_region = answer.status_code < 500
        return region

    def _presigned(self, operation: str, **parameters: str) -> str:
        with self._explaining():
            return str(
                self._signer.client.generate_presigned_url(
                    operation, {"Bucket": self._bucket, **parameters}
                )
            )

    def _send(
        self, connections: Connections, url: str, headers: dict[str, str], **options: Any
    ) -> requests.Response:
        bundle = self._signer.session.get_config_variable("ca_bundle")
        certificates = os.path.join(self._folder, bundle) if bundle else None
        # `auth` keeps a login in .netrc from being sent as well.
        return connections.send(
            url, headers, auth=lambda request: request, verify=certificates, **options
        )

    def _has_new_keys(self, connections: Connections, refused: _Signer) -> bool:
        """Read the keys again, and use them from now on if they aren't those that were refused."""
        if not self._has_worked:
            return False
        with connections.redirect_lock, self._explaining():
            if self._signer.session is not refused.session:
                return True
            session = self._new_session()
            keys, old_keys = _keys_of(session), None
            with contextlib.suppress(ArchiveError), self._explaining():
                old_keys = _keys_of(refused.session)
            if keys is None or keys == old_keys:
                return False
            self._signer = self._signer_from(session)
        return True

    def _new_session(self) -> Any:
        """Paths in the settings count from the folder in which the archive was opened."""
        session = botocore.session.get_session()
        in_folder = shlex.join(["/bin/sh", "-c", 'cd "$0"; exec "$@"', self._folder])
        for profile in session.full_config["profiles"].values():
            if command := profile.get("credential_process"):
                profile["credential_process"] = f"{in_folder} {command}"
            if path := profile.get("web_identity_token_file"):
                profile["web_identity_token_file"] = os.path.join(self._folder, path)
        return session

    def _signer_from(self, session: Any) -> _Signer:
        signature = "s3v4" if _keys_of(session) else botocore.UNSIGNED
        config = botocore.config.Config(signature_version=signature)
        client = session.create_client("s3", self._region, config=config)
        client.meta.events.register("before-parameter-build.s3", _use_the_regions_host)
        return _Signer(session, client)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except ArchiveError:
            raise
        except _TELLING as error:
            raise ArchiveError(f"{self.name}: {error}") from None
        except _SIGNED_OUT:
            cause = "the AWS sign-in is missing or has expired; run `aws sso login`"
            raise ArchiveError(f"{self.name}: {cause}") from None
        except Exception as error:  # Sources of keys raise all kinds, such as RuntimeError.
            cause = f"can't use the S3 credentials or settings ({type(error).__name__})"
            is_expired = "expired" in str(error).lower()
            raise ArchiveError(f"{self.name}: {_EXPIRED if is_expired else cause}") from None


def _keys_of(session: Any) -> Any:
    """The keys that a botocore session signs with now, or None if requests go unsigned."""
    credentials = None if os.environ.get("AWS_NO_SIGN_REQUEST") else session.get_credentials()
    return credentials and credentials.get_frozen_credentials()


def _use_the_regions_host(context: dict[str, Any], **_: object) -> None:
    """botocore presigns for the global host, which regions opened since 2019 don't serve."""
    context["use_global_endpoint"] = False
