"""An S3 server on 127.0.0.1: moto's stand-in, or with S3_SERVER=radosgw a real Ceph."""

import os
import subprocess
import sys
import uuid
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import boto3
from botocore.config import Config

from tests.support.ceph import radosgw
from tests.support.waiting import free_port, wait_until_listening


@dataclass(frozen=True)
class S3Server:
    endpoint: str
    access_key: str
    secret_key: str

    @cached_property
    def client(self):
        """Told everything, so that boto3 asks no metadata service and no proxy."""
        return boto3.session.Session().client(
            "s3",
            endpoint_url=self.endpoint,
            aws_access_key_id=self.access_key,
            aws_secret_access_key=self.secret_key,
            region_name="us-east-1",
            config=Config(s3={"addressing_style": "path"}, proxies={}, defaults_mode="legacy"),
        )

    def new_bucket(self):
        name = f"bucket-{uuid.uuid4().hex}"
        self.client.create_bucket(Bucket=name)
        return name


@contextmanager
def _moto(directory, port, _access_key, _secret_key):
    """It takes any keys."""
    command = [sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={port}"]
    with (directory / "moto.log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            wait_until_listening(process, port)
            yield
        finally:
            process.kill()


@contextmanager
def server(directory):
    """Logs go to `directory`. Objects stay in memory."""
    start = {"moto": _moto, "radosgw": radosgw}[os.environ.get("S3_SERVER") or "moto"]
    port, access_key, secret_key = free_port(), uuid.uuid4().hex[:20].upper(), uuid.uuid4().hex
    directory.mkdir(parents=True, exist_ok=True)
    with start(directory, port, access_key, secret_key):
        yield S3Server(f"http://127.0.0.1:{port}", access_key, secret_key)
