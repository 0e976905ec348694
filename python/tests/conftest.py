"""Every model costs a build, so the tests share a few."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import statefold

matplotlib.use("Agg")

ROOT = Path(__file__).resolve().parents[2]

LEVEL = """\
struct Level {
    param noise > 0 ~ LogNormal(5, 2);
    param pace > 0 ~ LogNormal(5, 2);
    state level;
    obs volume;
    init { level ~ Diffuse; }
    step { next(level) ~ Normal(level, pace); }
    observe { volume ~ Normal(level, noise); }
}
"""

CART = """\
/// A cart far from the origin, read by two sensors. Braces in a comment, like }, do no harm.
pub struct Cart {
    param shake > 0 = 0.3; /* nor /* nested */ ones { */
    param noise[2] > 0 = [1, 2];
    state position, speed;
    obs fix[2];
    input dt >= 0, force;
    init { position ~ Normal(1e6, 10); speed ~ Normal(0, 1); }
    step {
        next(position) = position + dt * speed;
        next(speed) ~ Normal(speed + dt * force, shake * sqrt(dt));
    }
    observe { fix ~ Normal([position, position + speed], noise); }
}
"""


@pytest.fixture(scope="session")
def nile() -> pd.DataFrame:
    frame = pd.read_csv(ROOT / "tests/data/nile.csv", index_col="year").astype(float)
    frame.loc[1890:1895] = np.nan
    return frame


@pytest.fixture(scope="session")
def level(nile: pd.DataFrame) -> statefold.Fit:
    return statefold.Model(LEVEL).fit(nile)


@pytest.fixture(scope="session")
def cart() -> statefold.Model:
    return statefold.Model(CART)


@pytest.fixture(scope="session")
def drive(cart: statefold.Model) -> pd.DataFrame:
    random, index = np.random.default_rng(1), pd.date_range("2024-01-01", periods=400, name="day")
    inputs = pd.DataFrame({"force": random.normal(size=400), "dt": random.uniform(0.1, 1, 400)}, index)
    frame = cart.simulate(inputs=inputs, seed=2)
    frame.loc[index[5::9], ["fix[0]", "fix[1]"]] = np.nan
    return frame


@pytest.fixture(scope="session")
def returns() -> "pd.Series[float]":
    rates = pd.read_csv(ROOT / "examples/data/ecb_fx.csv", index_col="Date", parse_dates=True)
    return 100 * np.log(rates["USD"]).diff().dropna()
