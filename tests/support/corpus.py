"""The real files that pydicom and pydicom-data install."""

from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import pydicom

from tests.support.objects import data_set_bytes


@dataclass(frozen=True)
class Specimen:
    path: Path
    SOPClassUID: str
    SOPInstanceUID: str
    syntax: str

    @property
    def data(self):
        return data_set_bytes(self.path)


def images():
    """Every image, in any folder and with or without a meta header, by its path below the package's data."""
    found = {}
    for folder in (Path(resources.files(package) / "data") for package in ("pydicom", "data_store")):
        for path in sorted(one for one in folder.rglob("*") if one.suffix in ("", ".dcm") and one.is_file()):
            if "BitsAllocated" in pydicom.dcmread(path, force=True, stop_before_pixels=True):
                found[str(path.relative_to(folder)).removeprefix("test_files/")] = path
    return found


def specimens():
    """Every Part 10 file that names its syntax, class and instance, by file name."""
    folders = [resources.files("pydicom") / "data" / name for name in ("test_files", "charset_files")]
    found = {}
    for path in sorted(
        path for folder in (*folders, resources.files("data_store") / "data") for path in Path(folder).glob("*.dcm")
    ):
        read = pydicom.dcmread(path, force=True, stop_before_pixels=True)
        if (
            read.preamble
            and read.file_meta.get("TransferSyntaxUID")
            and read.get("SOPClassUID")
            and read.get("SOPInstanceUID")
        ):
            found[path.name] = Specimen(path, read.SOPClassUID, read.SOPInstanceUID, read.file_meta.TransferSyntaxUID)
    return found


SPECIMENS = specimens()
