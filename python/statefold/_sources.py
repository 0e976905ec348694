"""The Rust sources that the package carries. The wheel's build runs this file on its own."""

import functools
import hashlib
import re
from pathlib import Path

PATTERNS = [
    "Cargo.toml",
    "Cargo.lock",
    "build.rs",
    "README.md",
    "LICENSE-*",
    # The macro's documentation includes these.
    "docs/model-language.md",
    "docs/distributions.md",
    "src/**/*.rs",
    "macros/Cargo.toml",
    "macros/src/**/*.rs",
    "examples/firmware/.cargo/config.toml",
    "examples/firmware/Cargo.toml",
    "examples/firmware/run",
]


def listed(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for pattern in PATTERNS for path in folder.glob(pattern))


@functools.cache
def files() -> dict[str, bytes]:
    """Each file by its name: from the wheel, or else from the checkout that this package lies in."""
    package = Path(__file__).resolve().parent
    root = package / "rust" if (package / "rust").is_dir() else package.parents[1]
    contents = {name: (root / name).read_bytes() for name in listed(root)}
    # The other members of the workspace do not come along.
    manifest = re.sub(rb"(?ms)^default-members = \[.*?\]\n", b"", contents["Cargo.toml"])
    contents["Cargo.toml"] = re.sub(rb"(?ms)^members = \[.*?\]", b'members = ["macros"]', manifest)
    return contents


@functools.cache
def version() -> str:
    """A hash of all that the compiler reads, so that no edit of the library can meet a stale build."""
    digest = hashlib.sha256()
    for name, contents in files().items():
        if name.endswith((".rs", ".toml", ".lock")):
            digest.update(f"{name} {len(contents)} ".encode() + contents)
    return digest.hexdigest()[:16]


def copy_to(folder: Path) -> None:
    for name, contents in files().items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(contents)


def template(path: str, **values: object) -> str:
    """A file of `templates`, with each `@name@` filled in."""
    text = (Path(__file__).parent / "templates" / path).read_text(encoding="utf-8")
    return re.sub(r"@(\w+)@", lambda found: str(values[found[1]]), text)
