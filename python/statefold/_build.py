"""Running cargo, and turning its complaints into ours."""

import contextlib
import hashlib
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from . import _cache, _sources
from ._errors import Error, ModelError, ToolchainError
from ._progress import Progress, say
from ._text import Text, mistake

INSTALL = (
    "statefold compiles each model, and so needs Rust 1.89 or later and a C linker. Install Rust from "
    "https://rustup.rs, with `curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh`, or update it with "
    "`rustup update`. The linker comes with `apt install build-essential` or `xcode-select --install`."
)
FIRST_BUILD = (
    "statefold: compiling the Rust library, which takes about a minute and happens once. "
    "After that a new model takes seconds, and one that was built before takes none."
)
#: Settings that would make a cached library depend on the shell that built it.
IGNORED = re.compile(r"RUSTFLAGS|CARGO_(ENCODED_RUSTFLAGS|INCREMENTAL|PROFILE_.*|TARGET_DIR|BUILD_(?!JOBS).*)")
UNKNOWN_NAME = {"E0412", "E0422", "E0423", "E0425", "E0433"}
#: A constant's assertion and a missing trait. The library words these itself.
REFUSAL = {"E0080", "E0277"}


def model_module(text: Text) -> str:
    """Each line of the declaration is one further down."""
    return f"::statefold::model! {{ pub\n{text.code()}\n}}\n"


def built(files: Mapping[str, str], activity: str, text: Text | None) -> Path:
    """The cached library of these sources. If they are a program, it is run, and its output is cached."""
    is_program, cache = "main.rs" in files, _cache.folder()
    manifest = "program.toml" if is_program else "library.toml"
    recipe = [_sources.version(), sys.platform, platform.machine(), _sources.template(manifest, name="", rust="")]
    key = hashlib.sha256(json.dumps([recipe, files], sort_keys=True).encode()).hexdigest()[:32]
    entry = cache / "models" / f"{key}.{'txt' if is_program else 'so'}"
    if _cache.is_whole(entry):
        return entry
    cargo = _cargo()
    with _cache.workshop(cache) as crate:
        if _cache.is_whole(entry):
            return entry
        rust, name = _cache.library_sources(cache, crate), f"model_{os.urandom(8).hex()}"
        if not (rust / "compiled").exists():
            say(FIRST_BUILD)
        elif not is_program:
            say(f"statefold: {activity}")
        (crate / "src").mkdir()
        for file, code in files.items():
            (crate / "src" / file).write_text(code, encoding="utf-8")
        (crate / "Cargo.toml").write_text(_sources.template(manifest, name=name, rust=rust.name))
        shutil.copy(rust / "Cargo.lock", crate)
        try:
            product = _compile(cargo, crate, activity, text)
            (rust / "compiled").touch()
            _cache.publish(entry, _output(product) if is_program else product.read_bytes())
        finally:
            _tidy(cache / "target" / "release")
    return entry


def _cargo() -> str:
    # A notebook's server often lacks the PATH that rustup gives to shells.
    home = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo")
    if found := shutil.which("cargo") or shutil.which("cargo", path=home / "bin"):
        return os.path.abspath(found)
    raise ToolchainError(f"`cargo` was not found. {INSTALL}")


def _output(program: Path) -> bytes:
    ended = subprocess.run([program], capture_output=True, stdin=subprocess.DEVNULL)
    if ended.returncode != 0:
        raise ModelError(ended.stderr.decode(errors="replace").strip())
    return ended.stdout


def _tidy(release: Path) -> None:
    """The dependencies stay. What was built for one model has been copied, or is of no use."""
    for pattern in ("model_*", "libmodel_*", "deps/model_*", "deps/libmodel_*", ".fingerprint/model_*"):
        for path in release.glob(pattern):
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)


def _compile(cargo: str, crate: Path, activity: str, text: Text | None) -> Path:
    command = [cargo, "build", "--release", "--message-format=json", "--color=never"]
    command += ["--manifest-path", str(crate / "Cargo.toml"), "--target-dir", str(crate.parent / "target")]
    environment = {name: value for name, value in os.environ.items() if not IGNORED.fullmatch(name)}
    # Cargo obeys the settings of every folder above its own, and those may be another user's.
    pipes: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    try:
        process = subprocess.Popen(command, cwd="/", env=environment, start_new_session=True, **pipes)
    except OSError as error:
        raise ToolchainError(f"`{cargo}` cannot be run ({error.strerror}). {INSTALL}") from None
    with process, Progress(activity) as progress:
        try:
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output, log = process.communicate(timeout=0.2)
                    break
                progress.show()
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    messages = [json.loads(line) for line in output.splitlines() if line.startswith(b"{")]
    if process.returncode == 0:
        return Path([own for own in messages if own["reason"] == "compiler-artifact"][-1]["filenames"][0])
    reports = [own["message"] for own in messages if own["reason"] == "compiler-message"]
    errors = [report for report in reports if report["level"] == "error"]
    raise _explained(errors, log.decode(errors="replace"), text, crate.parent / "build.log") from None


def _explained(errors: list[dict[str, Any]], log: str, text: Text | None, log_file: Path) -> Error:
    for error in errors:
        code = (error["code"] or {}).get("code")
        spans = [span for span in error["spans"] if span["is_primary"] and span["file_name"] == "src/model.rs"]
        if spans and text:
            return _in_text(text, spans[0], code, error["message"])
        if code in REFUSAL:
            return ModelError(error["message"].removeprefix("evaluation panicked: "))
    log = "".join(error["rendered"] for error in errors) + log
    log_file.write_text(log, encoding="utf-8")
    if re.search(r"requires rustc|edition2024|lock file version|linker `|rustup|could not execute process", log):
        return ToolchainError(f"the Rust toolchain is incomplete or too old ({log_file} says how). {INSTALL}")
    if re.search(r"failed to (download|get|query|load source|select)|offline", log):
        return ToolchainError(f"cargo could not fetch the dependencies, which the first build needs; see {log_file}")
    return ToolchainError(f"the build failed or was killed; see {log_file}")


def _in_text(text: Text, span: dict[str, Any], code: str | None, message: str) -> ModelError:
    lines, line = text.text.split("\n"), span["line_start"] - 2
    if not 0 <= line < len(lines):
        # The macro blames its whole call for what is missing, and rustc does for what the macro wrote.
        start, width = text.code().index("struct"), len("struct")
    else:
        start = sum(len(earlier) + 1 for earlier in lines[:line]) + span["column_start"] - 1
        width = span["column_end"] - span["column_start"] if span["line_end"] == span["line_start"] else len(text.text)
    if code in UNKNOWN_NAME:
        message = f"there is no function, distribution or constant `{text.text[start : start + width]}`"
    elif code is not None:
        message = "the declaration cannot use this here"
    return mistake(text.text, start, width, message)
