"""What an engineer brings on a stick: files on a labelled volume, and update bundles good and bad."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from appliance.settings.data_directory.label import FORMAT_VERSION
from hw.machine import blank_disk
from image import BUILD, bundle, debian, keys, python, release
from image.tree import run, write

SHIPPED_BUNDLE = BUILD / "appliance.raucb"


def service_volume(file: Path, *contents: Path) -> Path:
    blank_disk(file, 64 + (sum(path.stat().st_size for path in contents) >> 20))
    run("mkfs.vfat", "-n", "APPLIANCE", file)
    run("mcopy", "-i", file, *contents, "::")
    return file


def small_bundle(file: Path, *, key_directory: Path = keys.DIRECTORY, data_format: int = FORMAT_VERSION) -> Path:
    """A well-formed bundle whose root is noise, for refusals that must come before anything is written."""
    with TemporaryDirectory(dir=BUILD) as name:
        work = Path(name)
        write(work / "content/root.img", os.urandom(1 << 16))
        signer = keys.signer("update", work, key_directory)
        bundle.write_bundle(debian.tools_layer(), work / "content", "0", data_format, signer, work / "bundle")
        return Path(shutil.move(work / "bundle", file))


def unsigned_bundle(file: Path) -> Path:
    # A bundle ends with its signature and, in eight bytes, the signature's length.
    signed = small_bundle(file).read_bytes()
    file.write_bytes(signed[: -8 - int.from_bytes(signed[-8:])] + bytes(8))
    return file


def broken_bundle(file: Path) -> Path:
    """A properly signed release that boots, but whose archive cannot start."""
    with release.prepare("broken") as broken:
        (broken.tree / python.SITE / "appliance/daemon/serve.py").unlink()
        release.seal(broken)
        made = broken.work / "bundle"
        bundle.write_bundle(broken.tools, broken.content, broken.version, FORMAT_VERSION, broken.update_signer, made)
        return Path(shutil.move(made, file))
