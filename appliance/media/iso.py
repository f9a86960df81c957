"""Master a file set as an ISO 9660 level 1 image (PS3.12 Annex F)."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from pycdlib.pycdlib import PyCdlib
from pycdlib.pycdlibexception import PyCdlibException

from appliance import durable
from appliance.encoding.dataset.attributes import text_of
from appliance.encoding.dataset.source import CHUNK_BYTES
from appliance.encoding.directory import dicomdir
from appliance.encoding.directory.dicomdir_reading import file_id_of
from appliance.errors import ApplianceError, PrivateError
from appliance.media.file_set import FileSet, drafting
from appliance.media.folders import folded

MAX_FILE_BYTES = 0xFFFFF800  # One extent, which is all that level 1 gives a file.


def places(path: Path) -> tuple[Path, Path]:
    """Return the paths of the file set's folder and of the ISO image beside it, given either."""
    folder = (path.with_suffix("") if path.suffix.lower() == ".iso" else path).resolve()
    if folder.is_mount():
        raise ApplianceError("the image goes beside the folder, so name a folder on that disk and not its top")
    return folder, folder.with_name(path.name if path.suffix.lower() == ".iso" else f"{folder.name}.iso")


def write(source: FileSet, path: Path, progress: Callable[[int, int], None]) -> None:
    """Write an ISO image of a file set's DICOMDIR and the files that it names."""
    if os.path.lexists(path) and (path.is_symlink() or not path.is_file()):
        raise PrivateError(f"{path} is not a plain file; choose another name")
    image = PyCdlib()
    image.new(interchange_level=1, vol_ident=re.sub(r"[^A-Z0-9]", "_", text_of(source.keys, "FileSetID").upper())[:32])
    try:
        _fill(image, source)
        with drafting(path.parent) as (draft, target):
            image.write_fp(target, CHUNK_BYTES, lambda done, total, _: progress(done >> 20, (total >> 20) + 1))
            target.flush()
            draft.publish(path)
    except PyCdlibException as error:
        raise PrivateError(f"the folder is written, but ISO 9660 cannot hold it: {error}") from None
    finally:
        image.close()
    durable.sync_directory(path.parent)


def _fill(image: PyCdlib, source: FileSet) -> None:
    file_ids = [(dicomdir.NAME,), *(file_id_of(node.keys) for node in source.contents.files())]
    if (descriptor := file_id_of(source.keys, "FileSetDescriptorFileID")) and source.folder.find(descriptor):
        file_ids.append(descriptor)
    folders = set()
    for parts, file_id in {tuple(map(folded, file_id)): file_id for file_id in file_ids}.items():
        name = source.folder.find(file_id)
        if not name or (path := source.folder.root / name).is_symlink() or not path.is_file():
            raise PrivateError(f"no image was made: the DICOMDIR names {'/'.join(file_id)}, which is missing")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise PrivateError(f"no image was made: {name} is larger than the 4 GiB that ISO 9660 allows")
        for folder in ("/" + "/".join(parts[:depth]) for depth in range(1, len(parts))):
            if folder not in folders:
                folders.add(folder)
                image.add_directory(folder)
        image.add_file(str(path), "/" + "/".join(parts) + (";1" if "." in parts[-1] else ".;1"))
