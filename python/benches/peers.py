"""Times the package beside Rust itself, statsmodels and filterpy: `python python/benches/peers.py`.

All times are processor time, that of compilers included, and the least of several runs.
"""

import ctypes
import os
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
import statsmodels.api as sm
from filterpy.kalman import KalmanFilter

import statefold
from statefold import _build

ROWS = 100_000

LEVEL = """struct Level {
    param noise > 0 = 1; param pace > 0 = 0.3;
    state level; obs y;
    init { level ~ Normal(0, 10); }
    step { next(level) ~ Normal(level, pace); }
    observe { y ~ Normal(level, noise); }
}"""

TRACKER = """struct Tracker {
    param noise > 0 = 1; param pace > 0 = 0.3;
    state position[3], speed[3]; obs y[3];
    init { position ~ Normal(0, 10); speed ~ Normal(0, 10); }
    step { next(position) = position + speed; next(speed) ~ Normal(speed, pace); }
    observe { y ~ Normal(position, noise); }
}"""

#: The loops that a Rust program would write, which keep every estimate as Python does.
IN_RUST = """mod model;
use statefold::prelude::*;

#[unsafe(no_mangle)]
unsafe extern "C" fn pass(rows: *const [f64; {width}], count: usize, smooths: bool) {{
    let rows = unsafe {{ std::slice::from_raw_parts(rows, count) }};
    let mut filter = model::{name}::default().kalman_filter();
    let estimates: Vec<_> = match smooths {{
        true => filter.smoother().smooth(rows).unwrap().estimates,
        false => rows.iter().map(|&y| filter.step(y).unwrap()).collect(),
    }};
    std::hint::black_box(estimates);
}}
"""


def least(*works: Callable[[], object], runs: int) -> list[float]:
    """Each one's time in milliseconds. They take turns, so that all meet the same machine."""

    def timed(work: Callable[[], object]) -> float:
        start = time.process_time()
        work()
        return 1e3 * (time.process_time() - start)

    return np.min([[timed(work) for work in works] for _ in range(runs)], axis=0).tolist()


def passes(text: str, moves: np.ndarray, shocks: np.ndarray) -> None:
    model = statefold.Model(text)
    frame = model.simulate(ROWS, seed=1)[model.observations]
    rows, size, width = np.ascontiguousarray(frame), len(moves), frame.shape[1]
    files = {"lib.rs": IN_RUST.format(name=model.name, width=width), "model.rs": model._declaration.module}
    rust = ctypes.CDLL(str(_build.built(files, "building the loops in Rust", None)))["pass"]
    rust.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_bool]

    peer = sm.tsa.statespace.MLEModel(rows, size).ssm
    peer["design"], peer["obs_cov"], peer["selection"] = np.eye(width, size), np.eye(width), np.eye(size)
    peer["transition"], peer["state_cov"] = moves, np.diag(0.09 * shocks)
    peer.initialize_known(np.zeros(size), 100 * np.eye(size))
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    np.testing.assert_allclose(model.smooth(frame).mean, peer.smooth().smoothed_state.T, rtol=1e-6, atol=1e-4)

    def by_filterpy(smooths: bool) -> None:
        own = KalmanFilter(size, width)
        own.F, own.Q, own.H, own.P = moves, np.diag(0.09 * shocks), np.eye(width, size), 100 * np.eye(size)
        means, covariances, *_ = own.batch_filter(rows, update_first=True)
        if smooths:
            own.rts_smoother(means, covariances)

    def race(name: str, ours: Callable[..., statefold.Estimates], theirs: Callable[[], object]) -> None:
        smooths = name == "smooth"
        own, native = least(lambda: ours(frame).mean, lambda: rust(rows.ctypes.data, ROWS, smooths), runs=15)
        [statsmodels], [filterpy] = least(theirs, runs=3), least(lambda: by_filterpy(smooths), runs=1)
        ratios = f"{own / native:.2f} | {statsmodels / own:.0f} | {filterpy / own:.0f}"
        print(f"| {name}, {size} × {width} | {own:.1f} ms | {ratios} |")

    race("filter", model.filter, peer.filter)
    race("smooth", model.smooth, peer.smooth)


def fitting() -> None:
    model = statefold.Model(LEVEL)
    frame = model.with_params(noise=2, pace=0.5).simulate(10_000, seed=1)
    peer = sm.tsa.UnobservedComponents(frame["y"].to_numpy(), "local level")
    np.testing.assert_allclose(model.fit(frame).params ** 2, peer.fit(disp=False).params, rtol=0.01)
    own, statsmodels = least(lambda: model.fit(frame), lambda: peer.fit(disp=False), runs=3)
    print(f"| fit, 1 × 1, 10⁴ rows | {own:.1f} ms | | {statsmodels / own:.0f} | |")


def building() -> None:
    text = LEVEL.replace("Level", f"Level{os.urandom(4).hex()}")
    script = f"""
import os, numpy, statefold
start = sum(os.times()[:4])
statefold.Model({text!r}).fit(numpy.sin(numpy.arange(200)))
print(sum(os.times()[:4]) - start)"""
    for case in ("an edited model", "a cached one, in a new process"):
        seconds = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
        print(f"{case}, with its fit: {float(seconds):.2f} s")


if __name__ == "__main__":
    print("| Work | Time | Over Rust's | statsmodels' over ours | filterpy's over ours |\n|---|--:|--:|--:|--:|")
    passes(LEVEL, np.eye(1), np.ones(1))
    passes(TRACKER, np.eye(6) + np.eye(6, k=3), np.repeat([0.0, 1.0], 3))
    fitting()
    building()
