"""The folder of built models. An entry is whole or absent, whoever is killed and whenever."""

import contextlib
import fcntl
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from . import _sources
from ._errors import ToolchainError
from ._progress import say


def folder() -> Path:
    """Code is loaded from here, so nobody else may have been able to write to it."""
    home = os.environ.get("XDG_CACHE_HOME", "")
    path = (Path(home) if os.path.isabs(home) else Path.home() / ".cache") / "statefold"
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = path.resolve()
        status = path.stat()
        if status.st_uid != os.geteuid() or status.st_mode & 0o022:
            raise ToolchainError(f"others can write to the cache {path}; delete it, or set XDG_CACHE_HOME")
        if status.st_mode & 0o077:
            path.chmod(0o700)
    except OSError as error:
        raise ToolchainError(f"the cache {path} cannot be used ({error.strerror}); set XDG_CACHE_HOME") from None
    return path


def _digest_of(entry: Path) -> Path:
    return entry.with_suffix(".sha256")


def is_whole(entry: Path) -> bool:
    """Loading a library that a full disk or a power cut has shortened would crash the process."""
    try:
        return hashlib.sha256(entry.read_bytes()).hexdigest().encode() == _digest_of(entry).read_bytes()
    except FileNotFoundError:
        return False


def replace(path: Path, contents: bytes) -> None:
    """Readers see the old file or the new one."""
    partial = path.with_name(f".{path.name}.{os.urandom(8).hex()}")
    try:
        partial.write_bytes(contents)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def publish(entry: Path, contents: bytes) -> None:
    entry.parent.mkdir(exist_ok=True)
    replace(entry, contents)
    replace(_digest_of(entry), hashlib.sha256(contents).hexdigest().encode())


@contextlib.contextmanager
def workshop(cache: Path) -> Iterator[Path]:
    """An empty folder to build in, for one process at a time. The system frees a killed one's lock."""
    with open(cache / "lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say("statefold: waiting for another build")
            fcntl.flock(lock, fcntl.LOCK_EX)
        for abandoned in cache.glob("building_*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        # A new name each time, since a killed process may have left its compiler running.
        with tempfile.TemporaryDirectory(prefix="building_", dir=cache, ignore_cleanup_errors=True) as place:
            yield Path(place)


def library_sources(cache: Path, workshop: Path) -> Path:
    """One copy for all environments, so that cargo compiles a version once."""
    path = cache / f"rust-{_sources.version()}"
    if not path.is_dir():
        _sources.copy_to(workshop / "rust")
        (workshop / "rust").rename(path)
    return path
