"""The exported crate, built and run: from Rust, from C, and on an emulated Cortex-M4F."""

import filecmp
import os
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from conftest import ROOT

import statefold
from statefold import _cache, _sources

PROGRAM = """
#include <stdio.h>
#include "cart.h"
int main(void) {
    static cart_filter filter;
    const double fix[] = {1000001, 1000003}, input[] = {0.5, 1};
    cart_estimate estimate;
    int code = cart_init(&filter, sizeof filter, NULL, 0, 0);
    for (int t = 0; t < 3 && !code; t++) code = cart_step(&filter, fix, input, &estimate);
    printf("%a", estimate.mean[cart_state_speed]);
    return code;
}
"""


def run(command: str, folder: Path, library: Path, target: Path) -> str:
    """Swaps the crate's copy of the library for an equal one that is compiled already."""
    sources = [name for name in _sources.files() if name.endswith(".rs")]
    assert filecmp.cmpfiles(folder / "statefold", library, sources)[0] == sources
    for manifest in (folder / "Cargo.toml", folder / "c/Cargo.toml"):
        manifest.write_text(re.sub(r'(statefold = \{ path = )"[^"]*"', rf'\1"{library}"', manifest.read_text()))
    environment = os.environ | {"CARGO_TARGET_DIR": str(target)}
    ended = subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0 and "--> src/" not in ended.stderr, ended.stdout + ended.stderr
    return ended.stdout


def on_host(command: str, folder: Path) -> str:
    return run(command, folder, _cache.folder() / f"rust-{_sources.version()}", _cache.folder() / "target")


def test_the_crate_gives_the_same_bits_from_rust_and_c(
    cart: statefold.Model, drive: pd.DataFrame, tmp_path: Path
) -> None:
    fit = cart.fit(drive)
    folder = fit.export(tmp_path / "cart")
    assert "2 passed" in on_host("cargo test --release --test replay -- --include-ignored", folder)

    (folder / "main.c").write_text(PROGRAM)
    link = "cc -Wall -Werror -I include main.c $CARGO_TARGET_DIR/release/libcart_c.a -lm"
    speed = float.fromhex(on_host(f"cargo build --release && {link} && ./a.out", folder))
    assert speed == fit.filter([[1000001, 1000003, 0.5, 1]] * 3).mean["speed"][2]

    model = folder / "src/model.rs"
    model.write_text(
        model.read_text().replace(repr(float(fit.params["shake"])), repr(1.001 * float(fit.params["shake"])))
    )
    assert "1 failed" in on_host("! cargo test --release --test replay", folder)


def test_an_export_writes_over_nothing_but_an_export(level: statefold.Fit, tmp_path: Path) -> None:
    (tmp_path / "Cargo.toml").write_text("mine")
    with pytest.raises(FileExistsError):
        level.export(tmp_path)
    with pytest.raises(statefold.ModelError, match="cannot name a crate"):
        level.export(tmp_path / "new", name="../up")


def test_the_tutorial_ends_on_a_microcontroller(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    page = (ROOT / "docs/tutorial-python.md").read_text()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    names: dict = {}
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), names)
    # NumPy finds these on 900 nodes. With 64, each may be off by what a tenth of a standard error is worth.
    assert names["fit"].log_likelihood == pytest.approx(-5366.09, abs=0.05)
    assert names["fit"].params["phi"] == pytest.approx(0.99265, abs=2e-4)
    assert (tmp_path / "volatility.png").stat().st_size > 10_000

    folder = tmp_path / "volatility"
    assert "2 passed" in on_host("cargo test --release --test replay -- --include-ignored", folder)
    if not shutil.which("qemu-system-arm") and not os.environ.get("CI"):
        pytest.skip("the firmware needs QEMU")
    assert "200 steps" in run("firmware/run --quiet", folder, ROOT, ROOT / "target/portable")
