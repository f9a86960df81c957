"""Debian's Orthanc, with no plugin, and with HTTP only if asked."""

import json
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager

from tests.support.dcmtk import ENVIRONMENT
from tests.support.waiting import wait_until_listening


def rest(port, path, body=None):
    data = None if body is None else json.dumps(body).encode()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://127.0.0.1:{port}{path}", data
    ) as reply:
        return json.load(reply)


@contextmanager
def orthanc(directory, port, **options):
    directory.mkdir(parents=True, exist_ok=True)
    configuration = {
        "StorageDirectory": str(directory),
        "IndexDirectory": str(directory),
        "SyncStorageArea": True,
        "HttpServerEnabled": False,
        "DicomAet": "ORTHANC",
        "DicomPort": port,
        "DicomAlwaysAllowFind": True,
        "DicomAlwaysAllowMove": True,
    } | options
    path = directory / "orthanc.json"
    path.write_text(json.dumps(configuration))
    command = [shutil.which("Orthanc") or "/usr/sbin/Orthanc", f"--logfile={directory / 'log'}", str(path)]
    with subprocess.Popen(command, env=ENVIRONMENT) as process:
        try:
            wait_until_listening(process, port)
            if "HttpPort" in options:
                wait_until_listening(process, options["HttpPort"])
            yield process
        finally:
            process.kill()
