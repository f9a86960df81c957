"""The root file system: layers laid over one another, hardened, compressed and hashed."""

import re
from dataclasses import dataclass
from pathlib import Path

from appliance.settings.data_directory.label import FORMAT_VERSION
from appliance.system import slot_format
from image import SOURCE
from image.debian import kernel_version
from image.python import SITE
from image.tree import copy_over, link_over, read_list, remove, run, run_in, write

SLOT_MIB = 476  # Just under 500 MB.
MAX_EXPOSURE = 20  # systemd-analyze's scale times ten.


@dataclass(frozen=True)
class SealedRoot:
    """A squashfs followed by its dm-verity hash tree."""

    file: Path
    root_hash: str
    hash_offset: int


def assemble(tree: Path, base: Path, python_layers: list[Path], update_certificate: Path, version: str) -> None:
    link_over(base, tree)
    _unshare_configuration(base, tree)
    for pattern in read_list(SOURCE / "image/pruned.paths"):
        for path in list(tree.glob(pattern)):
            remove(path)
    for layer in python_layers:
        link_over(layer, tree / SITE)
    _prune_cloud_services(tree / SITE)
    copy_over(SOURCE / "rootfs", tree)
    (tree / "efi").mkdir()
    write(tree / "etc/machine-id", b"")
    write(tree / "etc/rauc/update.crt", update_certificate.read_bytes())
    release = (base / "usr/lib/os-release").read_text() + f"IMAGE_ID=dicom-appliance\nIMAGE_VERSION={version}\n"
    release += f"{slot_format.KEY}={FORMAT_VERSION}\n"  # `update rollback` reads it from the other slot.
    write(tree / "usr/lib/os-release", release.encode())

    run_in(tree, "depmod", kernel_version(tree))
    run_in(tree, "systemd-sysusers")
    _choose_units(tree)
    _check_sandbox(tree)


def seal(tree: Path, tools: Path, file: Path) -> SealedRoot:
    _drop_privilege_bits(tree)
    compression = ["-comp", "zstd", "-Xcompression-level", "6"]
    run_in(tools, "mksquashfs", tree, file, *compression, "-all-root", "-no-xattrs", "-noappend", "-quiet")
    offset = file.stat().st_size
    report = run_in(tools, "veritysetup", "format", f"--hash-offset={offset}", file, file)
    if (size := file.stat().st_size) > SLOT_MIB << 20:
        raise SystemExit(f"The root takes {size >> 20} MiB and a slot has {SLOT_MIB}. See image/pruned.paths.")
    (root_hash,) = re.findall(r"Root hash:\s+(\w+)", report)
    return SealedRoot(file, root_hash, offset)


def _unshare_configuration(base: Path, tree: Path) -> None:
    # The programs that configure the tree write to /etc, and must not reach the cache through hard links.
    remove(tree / "etc")
    run("cp", "--archive", base / "etc", tree)


def _prune_cloud_services(site: Path) -> None:
    # boto3 describes hundreds of services, each in a folder of its own.
    for path in list(site.glob("boto*/data/*")):
        if path.is_dir() and path.name != "s3":
            remove(path)


def _choose_units(tree: Path) -> None:
    # Debian's packages enable what they bring; start from nothing, so that our preset file is the whole list.
    remove(tree / "etc/systemd/system")
    (tree / "etc/systemd/system").mkdir()
    run_in(tree, "systemctl", "preset-all", "--preset-mode=enable-only")
    run_in(tree, "systemctl", "mask", "--force", *read_list(SOURCE / "image/masked.units"))
    run_in(tree, "systemctl", "set-default", "multi-user.target")


def _check_sandbox(tree: Path) -> None:
    options = ["--offline=true", f"--threshold={MAX_EXPOSURE}"]
    for unit in ("appliance-serve.service", "appliance-web.service"):
        report = run_in(tree, "systemd-analyze", "security", *options, unit)
        print(report.strip().splitlines()[-1], flush=True)


def _drop_privilege_bits(tree: Path) -> None:
    for name in run("find", tree, "-type", "f", "-perm", "/6000").splitlines():
        write(Path(name), Path(name).read_bytes(), 0o755)
