"""The order of the build's steps."""

import hashlib
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from hw.machine import FIRMWARE_VARIABLES
from image import BUILD, boot, bundle, debian, disk, keys, python, root, sbom


@dataclass(frozen=True)
class Release:
    """A root tree that is ready to be sealed, and what it takes to do so."""

    version: str
    work: Path
    base: Path
    tools: Path
    kernel: Path
    boot_signer: keys.Signer
    update_signer: keys.Signer

    @property
    def tree(self) -> Path:
        return self.work / "tree"

    @property
    def content(self) -> Path:
        """What a slot is made of."""
        return self.work / "content"


@contextmanager
def prepare(version: str) -> Iterator[Release]:
    os.umask(0o022)
    BUILD.mkdir(exist_ok=True)
    with ThreadPoolExecutor() as pool, TemporaryDirectory(prefix="work-", dir=BUILD) as name:
        work = Path(name)
        signers = keys.signer("secure-boot", work), keys.signer("update", work)
        tools = pool.submit(debian.tools_layer)
        base = debian.base_layer()
        kernel = pool.submit(debian.kernel_layer, base)
        layers = [python.dependency_layer(base), python.install_wheel(base, work)]
        release = Release(version, work, base, tools.result(), kernel.result(), *signers)
        root.assemble(release.tree, base, layers, release.update_signer.certificate, version)
        yield release


def seal(release: Release) -> None:
    release.content.mkdir()
    sealed = root.seal(release.tree, release.tools, release.content / "root.img")
    boot.make_kernel_images(release.tools, release.kernel, release.tree, sealed, release.boot_signer, release.content)
    print(f"The root takes {sealed.file.stat().st_size >> 20} of a slot's {root.SLOT_MIB} MiB", flush=True)


def publish(release: Release, data_format: int) -> None:
    """Write the products into build/. The disk image comes last, since make judges the build by it."""
    tools, work = release.tools, release.work
    update, bill, variables, image = products = [
        work / name for name in ("appliance.raucb", "appliance.cdx.json", "secure-boot-vars.fd", "appliance.raw")
    ]
    bundle.write_bundle(tools, release.content, release.version, data_format, release.update_signer, update)
    sbom.write_sbom(release.base, tools, release.tree, release.version, bill)
    boot.make_firmware_variables(tools, FIRMWARE_VARIABLES, release.boot_signer, variables)
    boot.lay_out_boot_partition(tools, release.content / "a.efi", release.boot_signer, work / "boot")
    disk.write_disk(tools, work / "boot", release.content / "root.img", image)

    (BUILD / "SHA256SUMS").write_text("".join(f"{_sha256(file)}  {file.name}\n" for file in products))
    for file in products:
        file.chmod(0o644)
        file.rename(BUILD / file.name)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
