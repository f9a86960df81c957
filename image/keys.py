"""The builder's two signing keys: one for the boot loader and kernels, one for update bundles."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from image import SOURCE
from image.tree import run

# Outside build/, which people delete: appliances in the field take updates only under the key that they came with.
DIRECTORY = Path(os.environ.get("KEYS") or SOURCE / "keys")


@dataclass(frozen=True)
class Signer:
    key: Path
    certificate: Path


def signer(name: str, work: Path, directory: Path = DIRECTORY) -> Signer:
    """Copy NAME.key and NAME.crt to where the tools can read them. If neither exists, make them first."""
    key, certificate = directory / f"{name}.key", directory / f"{name}.crt"
    if key.exists() != certificate.exists():
        raise SystemExit(f"Only one of {key} and {certificate} exists. Supply both, or neither to have them made.")
    if not key.exists():
        print(f"Making {key}. Keep it: later updates must be signed with it.", flush=True)
        directory.mkdir(0o700, parents=True, exist_ok=True)
        # RSA 2048 is the one kind of key that all UEFI firmware takes.
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "36500"]
        run(*request, "-subj", f"/CN=DICOM appliance {name}", "-keyout", key, "-out", certificate)
    return Signer(Path(shutil.copy(key, work)), Path(shutil.copy(certificate, work)))
