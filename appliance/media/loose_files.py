"""Write instances to a folder as files of their own, named by their UIDs, with no DICOMDIR."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from appliance import durable
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.encoding.dataset.source import MalformedError
from appliance.encoding.recognition import recognise
from appliance.media.file_set import locked_folder, origin_of, short_name
from appliance.media.folders import Folder


@contextmanager
def updating(root: Path) -> Iterator["LooseFiles"]:
    """Lock a folder for adding to, creating it if need be."""
    with locked_folder(root):
        yield LooseFiles(root)


class LooseFiles:
    """A folder that takes exported files one by one. Only our own earlier copy of an instance is ever written over."""

    def __init__(self, root: Path) -> None:
        self.folder = Folder(root, links=False)

    def holds(self, sop_instance_uid: str, sha256: str) -> bool:
        return self._origin(self._name_for(sop_instance_uid), sop_instance_uid) == sha256

    def add(self, draft: durable.Draft, sop_class: str, uid: str, syntax: str, attributes: Attributes) -> None:
        draft.publish(self.folder.root / self._name_for(uid))

    def commit(self) -> None:
        durable.sync_directory(self.folder.root)

    def _name_for(self, uid: str) -> str:
        stem = uid if re.fullmatch(r"[0-9][0-9.]{0,63}", uid) else short_name("I", uid)
        names = (f"{stem}-{number}.dcm" if number > 1 else f"{stem}.dcm" for number in itertools.count(1))
        return next(one for one in names if not os.path.lexists(self.folder.root / one) or self._origin(one, uid))

    def _origin(self, name: str, uid: str) -> str | None:
        """Return the version that a file was exported from, if it is our copy of this instance."""
        with suppress(OSError, MalformedError), self.folder.open(name) as fd:
            if (content := recognise(fd)) and text_of(content.attributes, "SOPInstanceUID") == uid:
                return origin_of(content)
        return None
