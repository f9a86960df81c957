"""A volume that is a prefix in an S3 bucket."""

import json
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from appliance import durable
from appliance.archive.partitions.online import MB
from appliance.archive.volumes import layout
from appliance.archive.volumes.store import FullError, MissingError, Tick, VolumeError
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
        with _explained():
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
        with _explained():
            self._client.delete_object(**self._address(path))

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
        return boto3.Session(self._credentials.access_key, self._credentials.secret_key).client(
            "s3",
            endpoint_url=self._entry.endpoint or None,
            region_name=self._entry.region or "us-east-1",
            verify=str(self._authority) if self._authority else None,
            config=config,
        )


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except exceptions.ClientError as error:
        code = printable(str(error.response.get("Error", {}).get("Code")))[:64]
        if code == "NoSuchKey":
            raise MissingError from None
        if code != "InvalidRange":  # That is the whole of an empty object.
            raise (FullError("it is full") if code in _FULL else VolumeError(f"the server answered {code}")) from None
    except (exceptions.BotoCoreError, urllib3_exceptions.HTTPError) as error:
        raise VolumeError(printable(str(error))[:300]) from None
