"""Test a newly installed update slot after it has booted.

appliance-trial.service marks the slot good on exit 0, and restarts otherwise.
"""

import os
import sqlite3
import sys
import time
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from appliance.archive.database.tables import totals_table
from appliance.archive.partitions.online import OnlineVolume
from appliance.daemon import control, trial_image
from appliance.errors import ApplianceError
from appliance.jobs import triggers
from appliance.settings.data_directory import label
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.stations import UNKNOWN_CALLER_RIGHTS, Right, Station, find_caller
from appliance.system.storage.disks import Role
from appliance.wire import outbound
from appliance.wire.listeners import DEFAULT_PORTS

MAX_RESTARTS = 2
_RETRY_S = 3


def try_slot(directory: DataDirectory) -> None:
    """Repeat the tests until all pass, or exit if the archive keeps stopping.

    The unit's timeout ends a trial that is never decided.
    """
    while True:
        try:
            # A version whose `system` does not answer could never be updated again.
            if control.ask(control.SYSTEM_SOCKET, "machine", timeout_s=60)["archive_restarts"] > MAX_RESTARTS:
                sys.exit("the archive keeps stopping")
            echo_ourselves(directory, DEFAULT_PORTS[0])
            trial_image.store_and_retrieve(directory)
            if label.read_label(directory.online):
                open_indexes(directory)
            else:
                require_no_usable_disk(control.ask(control.SYSTEM_SOCKET, "disks", timeout_s=60))
            print("passed: the archive has stored, found and retrieved an image", file=sys.stderr)
            return
        except (ApplianceError, outbound.CallError, sqlite3.Error, OSError) as error:
            print(f"not yet: {error}", file=sys.stderr)
        time.sleep(_RETRY_S)


def echo_ourselves(directory: DataDirectory, port: int) -> None:
    configuration = SettingsFile(directory.settings).load()
    settings = configuration.settings
    try:
        outbound.echo(Station(settings.ae_title, "127.0.0.1", port), settings)
    except outbound.RejectedError:
        # Where the site's tables do not let us echo, turning us away is the archive's right answer.
        we = find_caller(configuration.stations, settings.ae_title, "127.0.0.1")
        rights = we.granted if we else UNKNOWN_CALLER_RIGHTS[settings.unknown_callers]
        if Right.ECHO in rights and not (we and we.tls):
            raise


def open_indexes(directory: DataDirectory) -> None:
    """Show that this version can use the index of each partition."""
    if os.statvfs(directory.online).f_flag & os.ST_RDONLY:
        return  # The kernel has met errors on the disk, and no version could.
    for name in SettingsFile(directory.settings).load().titles:
        volume = OnlineVolume(directory, SettingsFile(directory.settings, name), triggers)
        with closing(volume), volume.partition().reading() as db:
            totals_table.get(db)


def require_no_usable_disk(disks: Mapping[str, Any]) -> None:
    """With no data disk mounted, fail if one is attached that this version should have mounted.

    `disks` is what `system` reports. A disk that is absent, or that waits for the operator, is no fault of a version.
    """
    is_attached = any(disk["role"] in (Role.DATA, Role.MIRROR) for disk in disks["disks"])
    if is_attached and not disks.get("awaits_operator"):
        raise ApplianceError(disks["problem"] or "the data disk is not mounted")


if __name__ == "__main__":
    try_slot(DataDirectory.open(Path(sys.argv[1])))
