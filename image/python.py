"""The Python layers: the locked dependencies and our own wheel, with their bytecode."""

import sys
import zipfile
from pathlib import Path

from packaging.markers import Marker

from image import SOURCE
from image.tree import cached, run, run_in

VERSION = "3.13"
SITE = f"usr/local/lib/python{VERSION}/dist-packages"


def dependency_layer(base: Path) -> Path:
    lock = SOURCE / "requirements.lock"

    def make(layer: Path) -> None:
        # The host's pip knows the host's package index, so it does the work for the image's Python.
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile", "--require-hashes"]
        target = [f"--python-version={VERSION}", "--ignore-requires-python", f"--target={layer}"]
        run(*pip, *target, "--requirement=/dev/stdin", stdin=_for_the_image(lock.read_text()))
        run("rm", "-rf", layer / "bin")
        _compile(base, layer)

    return cached("python", [lock], make)


def install_wheel(base: Path, work: Path) -> Path:
    """Build our wheel and unpack it into a directory of its own."""
    run(sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={work}")
    (wheel,) = work.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(work / "wheel")
    _compile(base, work / "wheel")
    return work / "wheel"


def _for_the_image(lock: str) -> str:
    """Resolve the lock file's markers, which pip would judge by the host's Python in spite of --python-version."""
    environment = {"python_version": VERSION, "python_full_version": f"{VERSION}.0"}
    kept = []
    for line in lock.replace("\\\n", " ").splitlines():
        requirement, separator, hashes = line.partition("--hash")
        pin, _, marker = requirement.partition(";")
        if separator and (not marker or Marker(marker.strip()).evaluate(environment)):
            kept.append(f"{pin} {separator}{hashes}")
    return "\n".join(kept)


def _compile(base: Path, directory: Path) -> None:
    # The root is read-only and verified: bytecode can neither be written later nor go stale.
    options = ["-q", "-j0", "--invalidation-mode=unchecked-hash", "-p", f"/{SITE}"]
    run_in(base, "python3", "-m", "compileall", *options, "-s", directory, directory)
