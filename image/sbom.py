"""The software bill of materials, in CycloneDX 1.5, from the packages' own records."""

import json
import re
from collections.abc import Iterator
from importlib.metadata import Distribution, distributions
from pathlib import Path
from typing import Any
from urllib.parse import quote

from image.python import SITE
from image.tree import run_in

# Copyright files that are not machine-readable refer to the licence texts that Debian ships.
_DEBIAN_LICENCE = re.compile(r"^License: *(\S.*?)\s*$|/usr/share/common-licenses/([\w+-]+(?:\.\d)?)", re.MULTILINE)


def write_sbom(base: Path, tools: Path, tree: Path, version: str, file: Path) -> None:
    components = [
        *_debian_packages(base),
        *_debian_packages(tools, "systemd-boot-efi"),
        *(_python_package(package) for package in distributions(path=[str(tree / SITE)])),
    ]
    document = {
        "bomFormat": "CycloneDX",
        "specVersion": "1.5",
        "version": 1,
        "metadata": {"component": {"type": "operating-system", "name": "dicom-appliance", "version": version}},
        "components": sorted(components, key=lambda component: component["purl"]),
    }
    file.write_text(json.dumps(document, indent=1) + "\n")


def _debian_packages(tree: Path, *names: str) -> Iterator[dict[str, Any]]:
    for line in run_in(tree, "dpkg-query", "--show", "--showformat=${Package} ${Version}\n", *names).splitlines():
        name, version = line.split()
        path = f"usr/share/doc/{name}/copyright"
        found = _DEBIAN_LICENCE.findall((tree / path).read_text(errors="replace")) if (tree / path).exists() else []
        licences = {declared for declared, _ in found if declared} or {cited for _, cited in found}
        yield _component("deb/debian", name, version, licences or {f"See /{path}"})


def _python_package(package: Distribution) -> dict[str, Any]:
    fields = package.metadata
    classified = [c.rpartition(" :: ")[2] for c in fields.get_all("Classifier", []) if c.startswith("License ::")]
    # The free-text field may hold a whole licence, whose first line is its title.
    titles = [text.strip().partition("\n")[0] for text in fields.get_all("License", [])]
    licences = fields.get_all("License-Expression") or classified or titles or [f"See its files in /{SITE}"]
    return _component("pypi", package.name.lower().replace("_", "-"), package.version, set(licences))


def _component(origin: str, name: str, version: str, licences: set[str]) -> dict[str, Any]:
    return {
        "type": "library",
        "name": name,
        "version": version,
        "purl": f"pkg:{origin}/{quote(name)}@{quote(version)}",
        "licenses": [{"license": {"name": licence}} for licence in sorted(licences)],
    }
