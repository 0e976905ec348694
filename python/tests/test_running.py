"""The cache, other processes, files and signals."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import LEVEL, ROOT
from dask.distributed import Client

import statefold
from statefold import _cache


def python(*arguments: object, **environment: str) -> subprocess.Popen[str]:
    command, pipe = [sys.executable, *map(str, arguments)], subprocess.PIPE
    return subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=os.environ | environment)


def test_a_saved_fit_loads_with_the_same_bits(level: statefold.Fit, nile: pd.DataFrame, tmp_path: Path) -> None:
    level.save(path := tmp_path / "fit.json")
    for copy in (statefold.load(path), pickle.loads(pickle.dumps(level))):
        assert copy.summary() == level.summary() and copy.covariance.equals(level.covariance)
        assert copy.smooth(nile).mean.equals(level.smooth(nile).mean)
    text = path.read_text()
    spoiled = {
        "newer": text.replace('"version": 1', '"version": 2'),
        "checksum": text.replace('"noise": 1', '"noise": 2'),
        "damaged": text[:-9],
        "not a saved": "[]",
    }
    for words, contents in spoiled.items():
        path.write_text(contents)
        with pytest.raises(statefold.DataError, match=words):
            statefold.load(path)


def test_a_file_of_version_1_still_loads(level: statefold.Fit) -> None:
    old = statefold.load(Path(__file__).with_name("fit_v1.json"))
    assert old.converged and old.log_likelihood == pytest.approx(level.log_likelihood, abs=1e-5)
    assert np.allclose(old.params, level.params, rtol=1e-2)


def test_a_pickled_filter_goes_on(level: statefold.Fit) -> None:
    running = level.start()
    running.step(volume=1000)
    running.set_params({"noise": 50})
    assert pickle.loads(pickle.dumps(running)).step(volume=900).log_density == running.step(volume=900).log_density


def test_a_cluster_gives_the_local_fits(nile: pd.DataFrame) -> None:
    model, frames = statefold.Model(LEVEL), [nile[k:] for k in range(8)]
    with Client(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as client:
        fits = client.gather(client.map(model.fit, frames))
    assert [fit.params.tolist() for fit in fits] == [model.fit(frame).params.tolist() for frame in frames]


def test_the_command_fits_a_file_without_cargo_once_it_is_cached(level: statefold.Fit, tmp_path: Path) -> None:
    (tmp_path / "level.model").write_text(LEVEL)
    command = ["-m", "statefold", "fit", tmp_path / "level.model", ROOT / "tests/data/nile.csv"]
    no_rust = {"PATH": "", "CARGO_HOME": str(tmp_path)}
    process = python(*command, "--fix", "pace=38.33", "--smooth", tmp_path / "states.csv", **no_rust)
    assert "converged" in process.communicate()[0] and process.returncode == 0
    # Durbin and Koopman's smoothed level, for the variances 15099 and 1469.
    assert pd.read_csv(tmp_path / "states.csv", index_col="year")["level"][1970] == pytest.approx(798.4, abs=0.1)

    (tmp_path / "level.model").write_text(LEVEL.replace("Level", "Unbuilt"))
    process = python(*command, **no_rust)
    errors = process.communicate()[1]
    assert process.returncode == 1 and "rustup.rs" in errors and "Traceback" not in errors


def test_killed_and_racing_builds_leave_a_sound_cache() -> None:
    text = LEVEL.replace("Level", f"Level{os.urandom(4).hex()}")
    script = f"import statefold; print(statefold.Model({text!r}, dict(noise=1, pace=1)).filter([3, 6]).mean.iloc[1, 0])"
    models = _cache.folder() / "models"
    before, killed = set(models.iterdir()), python("-c", script)
    while "building" not in (line := killed.stderr.readline()):
        assert line
    time.sleep(0.3)
    killed.kill()
    killed.communicate()

    racers = [python("-c", script) for _ in range(2)]
    outputs = [racer.communicate() for racer in racers]
    assert [float(output) for output, _ in outputs] == pytest.approx([5, 5])
    assert sum("for the engine kalman\n" in errors for _, errors in outputs) == 1
    assert not list(_cache.folder().glob("building_*"))

    added = set(models.iterdir()) - before
    [library] = (path for path in added if path.suffix == ".so")
    assert _cache.is_whole(library)
    library.write_bytes(library.read_bytes()[:5000])
    assert not _cache.is_whole(library)
    for path in added:
        path.unlink()


def test_the_cache_is_its_users_alone(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert _cache.folder().stat().st_mode & 0o777 == 0o700
    (tmp_path / "statefold").chmod(0o777)
    with pytest.raises(statefold.ToolchainError, match="others can write"):
        statefold.Model(LEVEL.replace("Level", "Exposed"))


def test_long_work_shows_progress_and_stops_at_ctrl_c(
    level: statefold.Fit, nile: pd.DataFrame, monkeypatch: pytest.MonkeyPatch
) -> None:
    def interrupt(text: str, end: str = "") -> None:
        if "sampling" in text and "of at most" in text:
            signal.raise_signal(signal.SIGINT)

    # A shell starts its background jobs with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Python shows this while the library works, and so the GIL is free.
    monkeypatch.setattr("statefold._progress.say", interrupt)
    monkeypatch.setattr("statefold._progress.LOG_INTERVAL", 0.1)
    with pytest.raises(KeyboardInterrupt):
        level.sample_posterior(pd.concat([nile] * 100), draws=100_000)
    for thread in threading.enumerate():
        if thread.name == "statefold":
            thread.join()
