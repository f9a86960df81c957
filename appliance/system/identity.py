"""What tells this machine from every other that was written from the same image."""

from datetime import datetime
from pathlib import Path

from appliance import durable
from appliance.system.programs import run

_DAYS = "3650"
_SECURE_BOOT = Path("/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c")


def machine_id() -> str:
    return Path("/etc/machine-id").read_text().strip()


def make_key(file: Path) -> None:
    """Give the machine a private key and a self-signed certificate, in one PEM file, unless it has them."""
    if not file.exists():
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-keyout", "-"]
        pem = run("openssl", "req", "-x509", *key, "-days", _DAYS, "-subj", f"/CN={machine_id()}")
        durable.write_file(file, pem.encode())


def renew_certificate(file: Path) -> None:
    """The key stays."""
    key = run("openssl", "pkey", "-in", file)
    certificate = run("openssl", "req", "-x509", "-key", file, "-days", _DAYS, "-subj", f"/CN={machine_id()}")
    durable.write_file(file, (key + certificate).encode())


def expiry(file: Path) -> datetime:
    line = run("openssl", "x509", "-in", file, "-noout", "-enddate", "-dateopt", "iso_8601")
    return datetime.fromisoformat(line.partition("=")[2].strip())


def fingerprint(file: Path) -> str:
    return run("openssl", "x509", "-in", file, "-noout", "-fingerprint", "-sha256").partition("=")[2].strip()


def secure_boot() -> bool:
    # The variable's value follows four bytes of attributes.
    return _SECURE_BOOT.exists() and _SECURE_BOOT.read_bytes()[4:] == b"\x01"
