"""A Ceph cluster of one monitor, one OSD in memory and the S3 gateway. Run it under scripts/isolated."""

import shutil
import socket
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

from tests.support.waiting import free_ports, wait_until_listening

PACKAGES = "ceph-mon ceph-osd radosgw"

_CONFIGURATION = """\
[global]
fsid = {fsid}
mon host = [v2:127.0.0.1:{monitor_port}]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
# The gateway would ask for encryption, which needs authentication.
ms mon client mode = crc
keyring = {directory}/keyring
run dir = {directory}
crash dir = {directory}
admin socket =
log file = {directory}/$name.log
mon cluster log file = {directory}/cluster.log
mon data = {directory}/mon
mon data avail crit = 0
osd data = {directory}/osd
osd objectstore = memstore
memstore device bytes = {capacity_bytes}
osd class update on start = false
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
paxos propose interval = 0.05
rgw data = {directory}/rgw
rgw frontends = beast endpoint=127.0.0.1:{port}
rgw thread pool size = 16

[mon]
public addr = v2:127.0.0.1:{monitor_port}
"""


@contextmanager
def radosgw(directory, port, access_key, secret_key):
    assert all(map(shutil.which, PACKAGES.split())), f"run scripts/need-packages {PACKAGES}"
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run the tests under scripts/isolated"
    for name in ("mon", "osd", "rgw"):
        (directory / name).mkdir(parents=True)
    fsid, osd = uuid.uuid4(), str(uuid.uuid4())
    monitor_port = next(other for other in free_ports(2) if other != port)
    configuration = directory / "ceph.conf"
    configuration.write_text(
        _CONFIGURATION.format(
            fsid=fsid, directory=directory, monitor_port=monitor_port, port=port, capacity_bytes=4 * 1024**3
        )
    )
    (directory / "keyring").touch()

    def run(program, *arguments):
        done = subprocess.run([program, "-c", configuration, *arguments], capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr

    with ExitStack() as stack:

        def start(program, *arguments):
            process = stack.enter_context(subprocess.Popen([program, "-c", configuration, "-f", *arguments]))
            stack.callback(process.kill)
            return process

        run("ceph-mon", "-i", "a", "--mkfs")
        wait_until_listening(start("ceph-mon", "-i", "a"), monitor_port)
        run("ceph", "osd", "new", osd)
        run("ceph-osd", "-i", "0", "--mkfs", "--osd-uuid", osd)
        start("ceph-osd", "-i", "0")
        # This blocks until the OSD serves.
        run(
            "radosgw-admin",
            "user",
            "create",
            "--uid=tests",
            "--display-name=tests",
            "--max-buckets=0",
            f"--access-key={access_key}",
            f"--secret-key={secret_key}",
        )
        wait_until_listening(start("radosgw"), port)
        yield
