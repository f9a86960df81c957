"""Export a study as a disc image for the browser to download.

The web server may not mount a USB stick, so `export` writes to a temporary folder on the data disk.
"""

import shutil
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from flask import Response, send_file

from appliance.archive.partitions.online import MB
from appliance.errors import ApplianceError
from appliance.operator import dispatch
from appliance.operator.table import Command
from appliance.settings.data_directory.directory import DataDirectory
from appliance.web import context
from appliance.web.pages import asking

_ABOVE_GATE_MB = 256
_TURN = threading.Lock()


@dataclass
class _Watch(context.PageDialog):
    """A dialog that aborts the export before the data disk gets so full that storage is refused.

    The size of a study after conversion is not known in advance.
    """

    folder: Path
    least_mb: int

    def progress(self, done: int, total: int) -> None:
        if shutil.disk_usage(self.folder).free < self.least_mb * MB:
            raise ApplianceError("the data disk has no room for the disc image; Download needs none")


def download(export: Command, values: Mapping[str, object]) -> Response:
    command_context, folder = context.visitor().command_context, _drafts(context.host().directory)
    watch = _Watch(folder.parent, command_context.settings.load().settings.min_free_mb + _ABOVE_GATE_MB)
    words = asking.words_for(export, {**values, "path": folder / "study", "as_image": True})
    if not _TURN.acquire(blocking=False):
        raise ApplianceError("another disc image is being made; try again when it is done")
    try:
        context.storage().online.partition()  # Or the draft might go to the disk under the mount point.
        clear(command_context.directory)
        folder.mkdir()  # A new one, since `export` adds to a file set that it finds: another patient's.
        # Not confined, since the path is ours and not the visitor's.
        dispatch.execute(replace(command_context, confined=False, dialog=watch), asking.with_partition(words))
        response = send_file(folder / "study.iso", as_attachment=True, conditional=False, etag=False)
        response.headers["Cache-Control"] = "no-store"
        return response
    finally:
        clear(command_context.directory)  # The response has its file open.
        _TURN.release()


def clear(directory: DataDirectory) -> None:
    shutil.rmtree(_drafts(directory), ignore_errors=True)


def _drafts(directory: DataDirectory) -> Path:
    return directory.online.absolute() / "export"
