"""Times statsmodels on the work of `fitting/two regimes in US growth, whole`.

    pip install statsmodels
    OMP_NUM_THREADS=1 python benches/markov_regression.py

Both sides build the model, find the maximum from their default start, and compute standard errors.
"""

import time
from pathlib import Path

import numpy as np
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

DATA = Path(__file__).parent.parent / "examples" / "data" / "us_gdp_growth.csv"
growth = np.loadtxt(DATA, delimiter=",", skiprows=1, usecols=1)


def seconds():
    start = time.perf_counter()
    result = MarkovRegression(growth, k_regimes=2, switching_variance=True).fit()
    elapsed = time.perf_counter() - start
    assert abs(result.llf + 238.33343) < 1e-5 and np.isfinite(result.bse).all()
    return elapsed


print(f"{min(seconds() for _ in range(30)) * 1e9:.0f} ns per fit")
