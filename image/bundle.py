"""The signed update bundle."""

from pathlib import Path

from image import SOURCE
from image.keys import Signer
from image.tree import inside, run_in, write

_MANIFEST = """\
[update]
compatible=dicom-appliance-amd64
version={version}

[bundle]
format=verity

[hooks]
filename=hook

[meta.appliance]
data-format={data_format}

[image.root]
filename=root.img
hooks=post-install
"""


def write_bundle(tools: Path, content: Path, version: str, data_format: int, signer: Signer, bundle: Path) -> None:
    """Sign a directory that holds root.img, a.efi and b.efi."""
    write(content / "manifest.raucm", _MANIFEST.format(version=version, data_format=data_format).encode())
    write(content / "hook", (SOURCE / "image/bundle-hook").read_bytes(), 0o755)
    keys = [f"--cert={inside(signer.certificate)}", f"--key={inside(signer.key)}"]
    # The content is compressed already.
    run_in(tools, "rauc", "bundle", *keys, "--mksquashfs-args=-noD", content, bundle)
