"""A real NFS 4 server, nfs-ganesha, on the loopback of the tests' own network namespace."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from appliance.system.volume_mounts.nfs import PORT
from hw.machine import PEER_ADDRESS
from tests.support.waiting import wait_until_listening

EXPORT = f"{PEER_ADDRESS}:/dicom"

_CONFIGURATION = """
NFS_CORE_PARAM {{ Protocols = 4; Enable_NLM = false; Enable_RQUOTA = false; }}
NFS_KRB5 {{ Active_krb5 = false; }}
NFSV4 {{ Graceless = true; Minor_Versions = {minor}; RecoveryRoot = "{work}"; Only_Numeric_Owners = true; }}
EXPORT {{
    Export_Id = 1; Path = "{folder}"; Pseudo = /dicom; SecType = sys; Squash = Root_Squash;
    CLIENT {{ Clients = 127.0.0.1/32; Access_Type = RW; }}
    FSAL {{ Name = VFS; }}
}}
"""


@contextmanager
def serving(folder: Path, minor: str = "0, 1, 2") -> Iterator[subprocess.Popen]:
    work = folder.with_name("ganesha")
    work.mkdir(exist_ok=True)
    (work / "conf").write_text(_CONFIGURATION.format(folder=folder, work=work, minor=minor))
    command = ["ganesha.nfsd", "-F", "-f", work / "conf", "-L", work / "log", "-p", work / "pid"]
    # Tests stop it, and the kernel wakes the stopped members of a process group whose shell has ended.
    with subprocess.Popen(command, start_new_session=True) as server:
        try:
            wait_until_listening(server, PORT)
            yield server
        finally:
            server.kill()
