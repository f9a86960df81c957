"""Mount and probe NFS 4 exports, by the kernel alone. Every step has a deadline, since a server can die at any time."""

import socket

from appliance.errors import ApplianceError
from appliance.programs import OverdueError, ProgramError, run
from appliance.system.storage import mounts
from appliance.system.volume_mounts.attachments import Attachment
from appliance.system.volume_mounts.volume_choice import Export

PORT = 2049

# 4.2 brings nothing that we use, and by it the kernel reads wrong bytes from nfs-ganesha 4.3.
_VERSIONS = ("4.1", "4.0", "4.2")
_CONNECT_S = 5
_DEADLINE_S = 20
# A call that gets no answer fails after some 30 s. That loses nothing: a copy counts only once it was read back.
_OPTIONS = "soft,timeo=100,retrans=2,proto=tcp{family},addr={server},clientaddr={client},vers={version}"


def mount(volume: Attachment) -> None:
    export = Export.parse(volume.export)
    try:
        with socket.create_connection((export.host, PORT), _CONNECT_S) as call:
            server, client = call.getpeername()[0], call.getsockname()[0]
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ApplianceError(f"no NFS server answers at {export.host}: {cause}") from None
    refusals = []
    for version in _VERSIONS:  # The kernel does not say whether the version was at fault.
        options = _OPTIONS.format(family="6" if ":" in server else "", server=server, client=client, version=version)
        try:
            return mounts.mount("nfs4", str(export), volume.make_mount_point(), options, deadline_s=_DEADLINE_S)
        except OverdueError:
            raise ApplianceError(f"the NFS server at {export.host} gave no answer in {_DEADLINE_S} s") from None
        except ProgramError as error:
            # mount(8) names the system call before the cause, and points to dmesg after it.
            refusals.append(error.complaint.rpartition(" failed: ")[2].partition(" dmesg")[0].rstrip("."))
    raise ApplianceError(f"cannot mount {export} ({refusals[0]}); check that it is exported to {client} by NFS 4")


def answers(volume: Attachment) -> bool:
    try:
        run("stat", "--file-system", volume.mount_point, deadline_s=_DEADLINE_S)
    except ApplianceError:
        return False
    return True
