"""Build the image: `make image`."""

import os
import subprocess

import appliance
from appliance.settings.data_directory.label import FORMAT_VERSION
from image import BUILD, SOURCE, release


def version() -> str:
    """The package's version, and the commit where the source is a checkout."""
    command = ["git", "-C", str(SOURCE), "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.run(command, capture_output=True, text=True).stdout.strip()
    return f"{appliance.__version__}-{commit}" if commit else appliance.__version__


def main() -> None:
    if os.geteuid() != 0:
        raise SystemExit("The image is built as root: run `make image`, which uses sudo.")
    with release.prepare(version()) as prepared:
        release.seal(prepared)
        release.publish(prepared, FORMAT_VERSION)
    print(f"Wrote {BUILD / 'appliance.raw'}, version {prepared.version}")


if __name__ == "__main__":
    main()
