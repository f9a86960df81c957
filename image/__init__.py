"""Turns Debian packages, the wheel and rootfs/ into the disk image and the update bundle."""

from pathlib import Path

SOURCE = Path(__file__).resolve().parent.parent
BUILD = SOURCE / "build"
