"""Read the machine ID, which differs among machines written from one image, and the state of Secure Boot."""

from pathlib import Path

_SECURE_BOOT = Path("/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c")


def machine_id() -> str:
    return Path("/etc/machine-id").read_text().strip()


def secure_boot() -> bool:
    # The variable's value follows four bytes of attributes.
    return _SECURE_BOOT.exists() and _SECURE_BOOT.read_bytes()[4:] == b"\x01"
