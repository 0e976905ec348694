"""What the calls give back. A frame is built when it is first asked for."""

import importlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import _data, _plot
from ._declaration import Floats, Names
from ._errors import EstimateWarning, ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Layout(NamedTuple):
    states: Names
    #: Each warning's bit.
    warnings: dict[str, int]


class Printed(str):
    """A report, which a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def tail_of(level: float) -> float:
    """The probability to either side of a central interval."""
    if not 0 < level < 1:
        raise ModelError(f"the level must be in (0, 1), but is {level}")
    return (1 - level) / 2


def _deviations(covariances: Floats) -> Floats:
    return np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))


class Estimate:
    """The belief about the state at one step."""

    def __init__(self, raw: NDArray[np.void], layout: Layout) -> None:
        self._raw, self._layout = raw[0], layout

    @cached_property
    def mean(self) -> "pd.Series[float]":
        return pd.Series(self._raw["mean"], self._layout.states.index, dtype=float)

    @cached_property
    def deviation(self) -> "pd.Series[float]":
        return pd.Series(_deviations(self._raw["covariance"]), self._layout.states.index, dtype=float)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._raw["covariance"], self._layout.states.index, self._layout.states.index)

    @property
    def log_density(self) -> float:
        """That of this step's readings, given the earlier ones."""
        return float(self._raw["log_density"])

    @property
    def warnings(self) -> list[str]:
        """The names of the warnings that are raised. With none, the estimate is sound."""
        return [name for name, bit in self._layout.warnings.items() if self._raw["bits"] & bit]

    def __repr__(self) -> str:
        table = pd.DataFrame({"mean": self.mean, "deviation": self.deviation})
        return "\n".join([str(table), *(f"warning: {name}" for name in self.warnings)])


class Estimates:
    """The belief about the state at each step of a series, on the data's index."""

    def __init__(
        self, raw: NDArray[np.void], layout: Layout, index: "pd.Index[Any]", log_likelihood: float, raised: int
    ) -> None:
        self._raw, self._layout, self.index, self._raised = raw, layout, index, raised
        #: The log-density of the whole series.
        self.log_likelihood = log_likelihood

    def _warn(self) -> None:
        bits = self._raw["bits"]
        for name, bit in self._layout.warnings.items():
            # A diffuse start that the data settles is what was asked for.
            if self._raised & bit and (name != "undetermined" or bits[-1] & bit):
                steps = np.flatnonzero(bits & bit)
                place = _data.row(self.index, int(steps[0]))
                message = f"`{name}` is raised at {len(steps)} of {len(bits)} steps, from {place}; see `.warnings`"
                warnings.warn(message, EstimateWarning, stacklevel=3)

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self.index, self._layout.states.index, copy=False)

    @cached_property
    def mean(self) -> pd.DataFrame:
        """A column for each state."""
        return self._frame(self._raw["mean"])

    @cached_property
    def deviation(self) -> pd.DataFrame:
        """The standard deviations. One is infinite until the data has settled a `Diffuse` start."""
        return self._frame(_deviations(self.covariance))

    @property
    def covariance(self) -> Floats:
        """An array of a matrix for each step."""
        return self._raw["covariance"]

    @cached_property
    def log_density(self) -> "pd.Series[float]":
        """That of each step's readings, given the earlier ones."""
        return pd.Series(self._raw["log_density"], self.index, dtype=float, name="log_density")

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """A column for each warning, which says at which steps it is raised."""
        return pd.DataFrame({k: self._raw["bits"] & bit != 0 for k, bit in self._layout.warnings.items()}, self.index)

    def interval(self, level: float = 0.95) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and the upper ends, for normal laws with these means and deviations."""
        reach = self.deviation * -NormalDist().inv_cdf(tail_of(level))
        return self.mean - reach, self.mean + reach

    def plot(self, names: str | Sequence[str] | None = None, level: float = 0.95) -> "Figure":
        """Each state with its band, and a mark at each step that has a warning. It needs matplotlib."""
        return _plot.bands(self.mean, *self.interval(level), names, level, self._raw["bits"] != 0)

    def __repr__(self) -> str:
        return f"{self.mean}\nlog-likelihood {self.log_likelihood:.3f}"


class Forecast:
    """The coming steps, with a column for each state and each observation.

    `lower` and `upper` are quantiles of the engine's own law, which need not be normal.
    """

    def __init__(
        self, raw: NDArray[np.void], bounds: Floats, index: "pd.Index[Any]", names: list[str], level: float
    ) -> None:
        roles = ("state", "observation")
        means = np.hstack([raw[f"{role}_mean"] for role in roles])
        deviations = np.hstack([_deviations(raw[f"{role}_covariance"]) for role in roles])
        self.mean, self.deviation, self.lower, self.upper = (
            pd.DataFrame(values, index, names) for values in (means, deviations, bounds[..., 0], bounds[..., 1])
        )
        self.level = level

    def plot(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Each column with its band. It needs matplotlib."""
        return _plot.bands(self.mean, self.lower, self.upper, names, self.level)

    def __repr__(self) -> str:
        return str(pd.concat({"mean": self.mean, "lower": self.lower, "upper": self.upper}, axis=1))


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    _text: str

    def summary(self) -> str:
        """The printed report."""
        return Printed(self._text)

    def __repr__(self) -> str:
        return self._text


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Report):
    """Whether the model's forecasts fit the data."""

    #: Whether every test passes.
    is_sound: bool
    #: A row for each observation: its scores' moments, and each test's p-value.
    checks: pd.DataFrame
    #: Each reading's probability integral transform. Under a right model they are independent and uniform.
    transforms: pd.DataFrame

    def plot(self) -> "Figure":
        """For each observation: its scores, the histogram of its transforms, and the scores' autocorrelations."""
        return _plot.diagnostics(self.transforms)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Report):
    """Whether the engine's deviations are true, on simulations of the model."""

    is_calibrated: bool
    #: A row for each state: its error, its stated deviation, and how they compare.
    states: pd.DataFrame
    steps: int
    sound_steps: int
    wrong_steps: int
    failed_runs: int


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Report):
    """Draws of the parameters."""

    #: A column for each parameter, and a row for each chain and draw.
    draws: pd.DataFrame
    r_hat: "pd.Series[float]"
    effective_sample_size: "pd.Series[float]"
    _names: Names = field(repr=False)

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with each vector and matrix in its declared shape."""
        try:
            arviz = importlib.import_module("arviz")
        except ImportError:
            raise ImportError("this needs ArviZ: pip install arviz") from None
        sizes, values = pd.MultiIndex.from_frame(self.draws.index.to_frame()).levshape, self.draws.to_numpy()
        variables = {
            name: values[:, self._names.places[name]].reshape(*sizes, *shape)
            for name, shape in self._names.shapes.items()
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=variables)
        return arviz.from_dict({"posterior": variables})
