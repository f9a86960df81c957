"""What the firmware runs: systemd-boot, and a signed unified kernel image for each slot."""

import uuid
from pathlib import Path

from image import SOURCE
from image.keys import Signer
from image.root import SealedRoot
from image.tree import inside, run, run_in, write

SLOTS = ("a", "b")

_COMMAND_LINE = [
    "root=/dev/mapper/root ro rootfstype=squashfs init=/usr/lib/appliance/mount-state",
    "console=tty0 console=ttyS0,115200 quiet loglevel=4 systemd.show_status=error",
    # The first boot decides between one disk and a mirror, so it has to see them all.
    "scsi_mod.scan=sync",
    # A boot that fails restarts the machine, and the initramfs offers no shell.
    "panic=10",
    # Firmware tables and files on the unsigned boot partition could otherwise add units and users.
    "systemd.import_credentials=no systemd.gpt_auto=no",
]

_LOADER_CONF = b"""\
timeout 0
editor no
auto-entries no
"""


def make_kernel_images(tools: Path, kernel: Path, tree: Path, root: SealedRoot, signer: Signer, target: Path) -> None:
    """Write a.efi and b.efi. Each has its slot and the root's hash under its signature."""
    for slot in SLOTS:
        verity = f"rauc.slot={slot} verity.hash={root.root_hash} verity.offset={root.hash_offset}"
        run_in(
            tools,
            "ukify",
            "build",
            f"--linux={inside(kernel / 'vmlinuz')}",
            f"--initrd={inside(kernel / 'initrd')}",
            f"--os-release=@{inside(tree / 'usr/lib/os-release')}",
            f"--cmdline={' '.join([*_COMMAND_LINE, verity])}",
            f"--secureboot-private-key={inside(signer.key)}",
            f"--secureboot-certificate={inside(signer.certificate)}",
            # Debian's signature on the kernel means nothing to firmware that trusts only ours; the stub vouches.
            "--no-sign-kernel",
            f"--output={inside(target / f'{slot}.efi')}",
        )


def lay_out_boot_partition(tools: Path, kernel_image: Path, signer: Signer, tree: Path) -> None:
    """The files of a new boot partition, with slot a good and slot b empty."""
    write(tree / "EFI/appliance/a.efi", kernel_image.read_bytes())
    write(tree / "loader/loader.conf", _LOADER_CONF)

    # This is the path that firmware starts from a disk that it has never seen.
    loader = tree / "EFI/BOOT/BOOTX64.EFI"
    loader.parent.mkdir()
    unsigned = "/usr/lib/systemd/boot/efi/systemd-bootx64.efi"
    run_in(tools, "sbsign", "--key", signer.key, "--cert", signer.certificate, "--output", loader, unsigned)
    # Firmware set-up screens enrol a certificate from a file, in this encoding.
    run("openssl", "x509", "-in", signer.certificate, "-outform", "DER", "-out", tree / "secure-boot.cer")

    entries = tree / "loader/entries"
    entries.mkdir()
    backend = ["env", f"BOOT_ENTRIES={entries}", str(SOURCE / "rootfs/usr/lib/appliance/boot-entries")]
    run(*backend, "set-primary", "a")
    run(*backend, "set-state", "a", "good")


def make_firmware_variables(tools: Path, template: Path, signer: Signer, target: Path) -> None:
    """Variables for a virtual machine's firmware, with Secure Boot on and no key but the builder's."""
    write(target, template.read_bytes())
    owner = str(uuid.uuid4())
    keys = [word for option in ("--set-pk", "--add-kek", "--add-db") for word in (option, owner, signer.certificate)]
    run_in(tools, "virt-fw-vars", "--inplace", target, "--secure-boot", *keys)
