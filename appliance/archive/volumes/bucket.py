"""A volume that is a prefix in an S3 bucket."""

import base64
import hashlib
import json
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from appliance import durable
from appliance.archive.partitions.online import MB
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import ArchivedError, FullError, MissingError, RetainedError, Tick, VolumeError
from appliance.deferred import deferred_imports
from appliance.encoding.dataset.source import CHUNK_BYTES
from appliance.errors import printable
from appliance.settings.volumes import VolumeEntry, split_bucket

with deferred_imports():
    import boto3
    from boto3.s3 import transfer
    from botocore import config as botocore_config
    from botocore import exceptions
    from urllib3 import exceptions as urllib3_exceptions

PART_BYTES = 16 * MB

_FULL = ("QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "InsufficientCapacity")
_REFUSING = (400, 403, 405, 409, 501)  # HTTP statuses that would be the same at the next try.
_PASSING = ("RequestTimeout", "RequestTimeTooSkewed", "OperationAborted", "ExpiredToken")  # But not with these codes.
_NULL_VERSION = "null"  # The version ID of what was written without versioning.
_MAX_REASON_CHARACTERS = 300


class _RefusedError(VolumeError):
    """The server has understood the request, and will not do it."""


class _NoObjectError(MissingError):
    def __init__(self, *, is_hidden: bool) -> None:
        self.is_hidden = is_hidden  # By a delete marker.


@dataclass(frozen=True)
class _Version:
    id: str
    is_marker: bool

    @property
    def is_plain(self) -> bool:
        return self.id == _NULL_VERSION and not self.is_marker


@dataclass(frozen=True)
class Credentials:
    """A bucket's access keys. They have a file of their own, since the settings go into backups and support bundles."""

    access_key: str
    secret_key: str = field(repr=False)

    def save(self, path: Path) -> None:
        durable.make_directory(path.parent)
        durable.write_file(path, json.dumps(asdict(self)).encode())

    @classmethod
    def load(cls, path: Path) -> "Credentials | None":
        try:
            return cls(**json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None


class Bucket:
    def __init__(self, entry: VolumeEntry, credentials: Credentials | None, authority: Path | None) -> None:
        """`authority` is a file with the certificate that has signed the server's."""
        self._entry, self._credentials, self._authority = entry, credentials, authority
        self._bucket, self._prefix = split_bucket(entry.location)

    def read(self, path: str, limit: int | None = None) -> Generator[bytes, None, None]:
        with _explained(unless="InvalidRange"):  # That is the whole of an empty object.
            extent = {"Range": f"bytes=0-{limit - 1}"} if limit else {}
            with closing(self._client.get_object(**self._address(path), **extent)["Body"]) as body:
                yield from body.iter_chunks(CHUNK_BYTES)

    def write(self, path: str, source: BinaryIO, tick: Tick) -> None:
        config = transfer.TransferConfig(
            multipart_threshold=PART_BYTES,
            multipart_chunksize=PART_BYTES,
            use_threads=False,
            preferred_transfer_client="classic",
        )
        with _explained():
            self._client.upload_fileobj(source, **self._address(path), Config=config, Callback=lambda _: tick())

    def remove(self, path: str) -> None:
        """Erase an object. In a bucket with versioning, a plain delete only hides it, so each version is deleted."""
        try:
            versions = self._versions(path)
        except _RefusedError as refusal:
            if self._delete_plainly(path):
                cure = "let the keys list and delete versions"
                raise RetainedError(f"its versions are only hidden, and cannot be listed ({refusal}); {cure}") from None
            return
        if all(one.is_plain for one in versions):  # This needs no right to delete versions.
            if not self._delete_plainly(path):
                return
            if not (versions := self._versions(path)):
                raise RetainedError("its versions are only hidden, and the server does not list them")
        # The markers stay while a version does. Otherwise that would come back into view.
        self._delete_versions(path, [one for one in versions if not one.is_marker])
        self._delete_versions(path, [one for one in versions if one.is_marker])

    def unarchive(self, path: str, days: int) -> bool:
        try:
            with _explained(unless="RestoreAlreadyInProgress"):
                found = self._client.head_object(**self._address(path))
                # Intelligent-Tiering moves the object back for good, and takes no number of days.
                request = {} if found.get("StorageClass") == "INTELLIGENT_TIERING" else {"Days": days}
                self._client.restore_object(**self._address(path), RestoreRequest=request)
        except (ArchivedError, MissingError):  # Here InvalidObjectState means that it is in a class that can be read.
            return False
        return True

    def clear_drafts(self) -> None:
        """Do nothing: the bucket's lifecycle rule removes old uploads, and knows their age better than we do."""

    def drafts(self) -> list[str]:
        """List the incomplete multipart uploads of images.

        If the access keys may not list them, they are left to the lifecycle rule.
        """
        with suppress(VolumeError), _explained():
            pages = self._client.get_paginator("list_multipart_uploads")
            uploads = (
                (one["Key"].removeprefix(self._prefix), one["UploadId"])
                for page in pages.paginate(Bucket=self._bucket, Prefix=self._prefix)
                for one in page.get("Uploads", ())
            )
            return [f"{path} {upload}" for path, upload in uploads if layout.is_image_path(path)]
        return []

    def remove_drafts(self, names: list[str]) -> None:
        for path, _, upload in (name.partition(" ") for name in names):
            with suppress(VolumeError), _explained():
                self._client.abort_multipart_upload(**self._address(path), UploadId=upload)

    def paths(self, folder: str) -> Iterator[str]:
        with _explained():
            pages = self._client.get_paginator("list_objects_v2")
            for page in pages.paginate(Bucket=self._bucket, Prefix=f"{self._prefix}{folder}/"):
                yield from (one["Key"].removeprefix(self._prefix) for one in page.get("Contents", ()))

    def space(self) -> None:
        return None

    def _versions(self, path: str) -> list[_Version]:
        key = self._prefix + path
        with _explained():
            return [
                _Version(one.get("VersionId") or _NULL_VERSION, is_marker=kind == "DeleteMarkers")
                for page in self._client.get_paginator("list_object_versions").paginate(Bucket=self._bucket, Prefix=key)
                for kind in ("Versions", "DeleteMarkers")
                for one in page.get(kind, ())
                if one["Key"] == key
            ]

    def _delete_plainly(self, path: str) -> bool:
        """Delete an object without naming a version. Returns whether a delete marker now hides it."""
        try:
            with _explained():
                self._client.head_object(**self._address(path))  # Or each new try would add a marker.
            with _explained():
                return bool(self._client.delete_object(**self._address(path)).get("DeleteMarker"))
        except _NoObjectError as error:
            return error.is_hidden
        except _RefusedError as refusal:
            raise RetainedError(f"it may not be deleted: {refusal}") from None

    def _delete_versions(self, path: str, versions: list[_Version]) -> None:
        """Delete as many of these as the server allows, and raise RetainedError for the rest."""
        refusals = {}
        for version in versions:
            try:
                with suppress(_NoObjectError), _explained():
                    self._client.delete_object(**self._address(path), VersionId=version.id)
            except _RefusedError as refusal:
                refusals[version] = refusal
        for version, cause in refusals.items():
            lock, until = self._lock_of(path, version)
            raise RetainedError(f"{lock or 'a version may not be deleted'}: {cause}", until)

    def _lock_of(self, path: str, version: _Version) -> tuple[str, float]:
        """Describe a version's Object Lock and say when it ends, as far as the keys may see that."""
        with suppress(VolumeError, MissingError), _explained():
            found = self._client.head_object(**self._address(path), VersionId=version.id)
            if found.get("ObjectLockLegalHoldStatus") == "ON":
                return "it is under a legal hold", 0
            if (until := found.get("ObjectLockRetainUntilDate")) and until.timestamp() > time.time():
                return f"Object Lock keeps it until {until:%F}", until.timestamp()
        return "", 0

    def _address(self, path: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + path}

    @cached_property
    def _client(self) -> Any:
        # Without keys of ours, boto3 would look for some on the network.
        if not self._credentials:
            raise VolumeError("its keys are missing; repeat `volume add`")
        config = botocore_config.Config(
            connect_timeout=10,
            read_timeout=60,
            retries={"mode": "standard", "total_max_attempts": 2},
            s3={"addressing_style": "path" if self._entry.endpoint else "auto"},
            defaults_mode="legacy",
            ignore_configured_endpoint_urls=True,
            # Older servers refuse or keep the trailers of these, and we read everything back.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        client = boto3.Session(self._credentials.access_key, self._credentials.secret_key).client(
            "s3",
            endpoint_url=self._entry.endpoint or None,
            region_name=self._entry.region or "us-east-1",
            verify=str(self._authority) if self._authority else None,
            config=config,
        )
        for upload in ("PutObject", "UploadPart"):
            client.meta.events.register(f"before-parameter-build.s3.{upload}", _add_md5)
        return client


def _add_md5(params: dict[str, Any], **_: object) -> None:
    """Give an upload its Content-MD5. A bucket with Object Lock needs a checksum, and every server knows this one."""
    body, digest = params["Body"], hashlib.md5(usedforsecurity=False)
    start = body.tell()
    while chunk := body.read(CHUNK_BYTES):
        digest.update(chunk)
    body.seek(start)
    params["ContentMD5"] = base64.b64encode(digest.digest()).decode()


@contextmanager
def _explained(unless: str = "") -> Iterator[None]:
    """Turn boto3's errors into ours, with the server's reason. The error code `unless` is no failure."""
    try:
        yield
    except exceptions.ClientError as error:
        if error.response.get("Error", {}).get("Code") != unless:
            raise _translated(error.operation_name, error.response) from None
    except (exceptions.BotoCoreError, urllib3_exceptions.HTTPError) as error:
        raise VolumeError(printable(str(error))[:_MAX_REASON_CHARACTERS]) from None


def _translated(operation: str, response: dict[str, Any]) -> Exception:
    error, http = response.get("Error", {}), response.get("ResponseMetadata", {})
    code, status = str(error.get("Code") or ""), http.get("HTTPStatusCode", 0)
    reason = ": ".join(filter(None, (code or str(status), " ".join(str(error.get("Message") or "").split()))))
    answer = f"the server answered {printable(reason)[:_MAX_REASON_CHARACTERS].rstrip('.')}"
    if code in ("NoSuchKey", "NoSuchVersion") or (code == "404" and operation == "HeadObject"):
        return _NoObjectError(is_hidden=http.get("HTTPHeaders", {}).get("x-amz-delete-marker") == "true")
    if code == "InvalidObjectState":
        return ArchivedError(f"the object is in an archive class; {answer}")
    if code in _FULL:
        return FullError(f"it is full; {answer}")
    return _RefusedError(answer) if status in _REFUSING and code not in _PASSING else VolumeError(answer)
