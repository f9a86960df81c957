"""Directory trees: cached by their inputs, copied cheaply, and entered to run a program."""

import hashlib
import shutil
import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path

from image import BUILD

CACHE = BUILD / "cache"

# The mounts exist only in the program's own namespace, so that a failed build leaves none behind.
_ENTER = """
tree=$1 build=$2; shift 2
mount --rbind /dev "$tree/dev"
mount --rbind /proc "$tree/proc"
mount --bind "$build" "$tree/mnt"
exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 chroot "$tree" "$@"
"""


def run(*command: str | Path, stdin: str = "") -> str:
    """Run a program on the build host and return its output."""
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{done.stdout}{done.stderr}\nThis failed: {' '.join(map(str, command))}")
    return done.stdout


def run_in(tree: Path, *command: str | Path, stdin: str = "") -> str:
    """Run a program of a tree. Arguments of type Path are files under build/, and are translated for it."""
    words = [inside(word) if isinstance(word, Path) else word for word in command]
    return run("unshare", "--mount", "sh", "-ec", _ENTER, "sh", tree, BUILD, *words, stdin=stdin)


def inside(path: Path) -> str:
    """The name of a file under build/ for a program that `run_in` runs."""
    return f"/mnt/{path.relative_to(BUILD)}"


def cached(name: str, inputs: Iterable[Path], make: Callable[[Path], None]) -> Path:
    """The tree that `make` writes, made again only when the content of one of its inputs has changed."""
    digest = hashlib.sha256()
    for path in inputs:
        for file in [path] if path.is_file() else sorted(p for p in path.rglob("*") if p.is_file()):
            digest.update(file.name.encode() + file.read_bytes())
    tree = CACHE / f"{name}-{digest.hexdigest()[:12]}"
    if not tree.is_dir():
        print(f"Building the {name} layer", flush=True)
        for stale in CACHE.glob(f"{name}-*"):
            remove(stale)
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = CACHE / f"{name}-draft"
        make(draft)
        draft.rename(tree)
    return tree


def link_over(source: Path, target: Path) -> None:
    """Lay one tree over another as hard links. Replace such a file, never write to it: the cache shares it."""
    target.mkdir(parents=True, exist_ok=True)
    run("cp", "--archive", "--link", "--remove-destination", f"{source}/.", target)


def copy_over(source: Path, target: Path) -> None:
    """Lay checked-out files over a tree, with modes that do not depend on the umask of the checkout."""
    for path in sorted(source.rglob("*")):
        copy = target / path.relative_to(source)
        if path.is_symlink():
            remove(copy)
            copy.symlink_to(path.readlink())
        elif path.is_dir():
            copy.mkdir(exist_ok=True)
        else:
            write(copy, path.read_bytes(), 0o755 if path.stat().st_mode & 0o100 else 0o644)


def write(path: Path, content: bytes, mode: int = 0o644) -> None:
    remove(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    path.chmod(mode)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def read_list(path: Path) -> list[str]:
    """The lines of a file, without comments."""
    return [line for line in path.read_text().splitlines() if line and not line.startswith("#")]
