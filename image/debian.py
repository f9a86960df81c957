"""The Debian layers: the appliance's base, its kernel, and the tools that assemble the image."""

import os
from pathlib import Path

from image import SOURCE
from image.tree import cached, copy_over, link_over, read_list, remove, run, run_in

SUITE = "trixie"
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
COMPONENTS = "main non-free-firmware"

_NOT_UNPACKED = ["/usr/share/doc/*", "/usr/share/info/*", "/usr/share/locale/*", "/usr/share/man/*"]


def base_layer() -> Path:
    # The packages would make a stock initramfs, twice, which takes long and is never used.
    hooks = [
        '--essential-hook=chroot "$1" dpkg-divert --quiet --local --no-rename --add /usr/sbin/update-initramfs',
        '--essential-hook=ln -s /bin/true "$1/usr/sbin/update-initramfs"',
    ]
    packages = SOURCE / "image/root.packages"
    return cached("base", [packages, Path(__file__)], lambda tree: _bootstrap(tree, packages, hooks))


def tools_layer() -> Path:
    packages = SOURCE / "image/tools.packages"
    return cached("tools", [packages, Path(__file__)], lambda tree: _bootstrap(tree, packages, []))


def kernel_layer(base: Path) -> Path:
    """A directory with the kernel and its initramfs."""
    hooks = SOURCE / "image/initramfs"

    def make(layer: Path) -> None:
        tree = layer / "tree"
        link_over(base, tree)
        copy_over(hooks, tree / "etc/initramfs-tools")
        # The mirror holds no root, and is assembled later under the root's own rules.
        for path in list(tree.glob("usr/share/initramfs-tools/**/mdadm")):
            remove(path)
        run_in(tree, "mkinitramfs", "-o", "/initrd", kernel_version(tree))
        (tree / "initrd").rename(layer / "initrd")
        (tree / f"boot/vmlinuz-{kernel_version(tree)}").rename(layer / "vmlinuz")
        remove(tree)

    return cached("kernel", [hooks, base / "var/lib/dpkg/status"], make)


def kernel_version(tree: Path) -> str:
    (modules,) = (tree / "usr/lib/modules").iterdir()
    return modules.name


def _bootstrap(tree: Path, packages: Path, hooks: list[str]) -> None:
    run(
        "mmdebstrap",
        "--mode=root",
        "--variant=essential",
        "--architectures=amd64",
        f"--keyring={KEYRING}",
        f"--components={COMPONENTS}",
        f"--include={','.join(read_list(packages))}",
        *(f"--dpkgopt=path-exclude={pattern}" for pattern in _NOT_UNPACKED),
        "--dpkgopt=path-include=/usr/share/doc/*/copyright",
        "--dpkgopt=force-unsafe-io",
        *(f"--aptopt={option}" for option in _host_options()),
        *hooks,
        SUITE,
        tree,
        *_sources(),
    )


def _host_options() -> list[str]:
    """The build host's proxy and date rules, which its mirrors may depend on."""
    keys = ["Acquire::http::Proxy", "Acquire::https::Proxy", "Acquire::Check-Valid-Until", "Acquire::Check-Date"]
    return run("apt-config", "dump", "--no-empty", *keys).splitlines()


def _sources() -> list[str]:
    """The Debian mirrors that the build host uses. Where it has none, as on Ubuntu, mmdebstrap takes its own."""
    if given := os.environ.get("DEBIAN_SOURCES"):
        return given.split(";")
    targets = run("apt-get", "indextargets", "--format", "$(LABEL)|$(REPO_URI)").splitlines()
    mirrors = dict(line.split("|", 1) for line in targets)
    if "Debian" not in mirrors:
        return []
    suites = [("Debian", SUITE), ("Debian", f"{SUITE}-updates"), ("Debian-Security", f"{SUITE}-security")]
    return [f"deb {mirrors[label]} {suite} {COMPONENTS}" for label, suite in suites if label in mirrors]
