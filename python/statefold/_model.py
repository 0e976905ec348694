"""A model, and a model that has been fitted."""

import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from . import _data, _engines, _export, _learning, _native, _saved, _tables
from ._data import Data, Rows
from ._declaration import Declaration, Floats
from ._engines import Engine, count
from ._errors import EstimateWarning, ModelError
from ._learning import Findings, Fixed
from ._results import Calibration, Diagnostics, Estimates, Forecast, Layout, Posterior, Printed
from ._stepping import Filter
from ._tables import Table
from ._timed import Gate, TimedFilter

Params: TypeAlias = "Mapping[str, Any] | pd.Series[float]"
Place: TypeAlias = str | os.PathLike[str]

#: A fit keeps this many of its first rows, for an exported crate to replay.
SAMPLE_ROWS = 200
MOMENTS = ["mean", "mean_square", "autocorrelation"]
TESTS = ["bias", "spread", "uniformity", "whiteness", "clustering", "coverage", "independence"]

_declared = functools.cache(Declaration)


class Model:
    """A declaration, an engine, and values for as many of its parameters as are known. It never changes.

    `text` is what stands inside `model! { }`, or the name of one of `ready_models()`. Without `engine`, the most
    exact one that the declaration allows is taken. `size` is the number of its nodes, particles or members, and
    `ranges` gives a grid the two ends of each real state.

    The methods take `data` as a DataFrame or a dict, whose columns are matched to each `obs` and `input` by name;
    as a Series, if one column is all that is needed; or as an array of the observations and then the inputs. NaN
    marks a missing reading.
    """

    def __init__(
        self,
        text: str,
        params: "Params | None" = None,
        *,
        engine: str | None = None,
        size: int | None = None,
        ranges: Sequence[Sequence[float]] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise TypeError(f"a declaration is a string, and not {type(text).__name__}; `Model.from_file` takes a path")
        self._declaration = declaration = _declared(text)
        self._tables = dict(tables or {})
        self._lent = _tables.lent(declaration, self._tables)
        #: NaN for each parameter that was left to its default, or that has none.
        self._given = self._changed(np.full(len(declaration.parameters), np.nan), {} if params is None else params)
        ends = None if ranges is None else [list(own) for own in ranges]
        if engine is None and ends is None:
            self._engine = self._chosen(size)
        else:
            self._engine = _engines.engine(declaration, engine or "grid", size, ends)

    def _chosen(self, size: int | None) -> Engine:
        for name in _engines.preferred(self._declaration):
            self._engine = _engines.engine(self._declaration, name, size, None)
            if name != "grid" or self._settles():
                return self._engine
        raise ModelError(f"no engine can run {self.name}; a `Diffuse` start needs a linear model with normal noise")

    def _settles(self) -> bool:
        """A grid needs a state with a long-run law, and only building one tells. The user's values play no part."""
        self._library()
        try:
            self._at(self._declaration.typical).start()
        except ModelError as error:
            return " must be " in str(error)
        return True

    @staticmethod
    def from_file(path: Place, params: "Params | None" = None, **options: Any) -> "Model":
        """The model that is declared in a file."""
        try:
            return Model(Path(path).read_text(encoding="utf-8-sig"), params, **options)
        except UnicodeDecodeError:
            raise ModelError(f"{path} is not text in UTF-8") from None
        except ModelError as error:
            error.args = (f"{path}, {error}",) if error.line else error.args
            raise

    def _changed(self, values: Floats, params: Params) -> Floats:
        names = self._declaration.parameters
        changes = names.assign(np.zeros(len(names)), params)
        for k in np.flatnonzero(~np.isfinite(changes)):
            raise ModelError(f"the parameter `{names.entries[k]}` must be finite, but is {changes[k]}")
        return names.assign(values, params)

    def _at(self, given: Floats) -> "Model":
        model = Model.__new__(Model)
        model._declaration, model._engine, model._given = self._declaration, self._engine, given
        model._tables, model._lent = self._tables, self._lent
        return model

    def _library(self, part: str = "Run") -> _native.Library:
        return _native.library(self._declaration, self._engine, part)

    def _known(self) -> Floats:
        return np.where(np.isnan(self._given), self._declaration.defaults, self._given)

    def _values(self) -> Floats:
        if np.isnan(values := self._known()).any():
            names = ", ".join(self._declaration.parameters.index[np.isnan(values)])
            raise ModelError(f"these parameters have no value: {names}; fit the model, or use `with_params`")
        return values

    def _job(self, part: str, activity: str, seed: int, *arguments: Any, index: "pd.Index[Any]") -> str:
        model = (self._values(), self._lent, seed)
        return self._library(part).job(part.lower(), activity, model, *arguments, index=index)

    def _require(self, need: str, action: str) -> None:
        if reason := _engines.lack(self._declaration, [need]):
            raise ModelError(f"{self.name} cannot be {action}, since {reason}")

    @property
    def name(self) -> str:
        return self._declaration.name

    @property
    def text(self) -> str:
        """The declaration."""
        return self._declaration.text.text

    @property
    def engine(self) -> str:
        """The engine's name, such as `kalman` or `grid`."""
        return self._engine.name

    @property
    def states(self) -> list[str]:
        return list(self._declaration.states.entries)

    @property
    def observations(self) -> list[str]:
        return list(self._declaration.observations.entries)

    @property
    def inputs(self) -> list[str]:
        return list(self._declaration.inputs.entries)

    @property
    def params(self) -> "pd.Series[float]":
        """The value of each parameter, with an entry such as `w[0]` for a vector's. NaN if it has none."""
        return pd.Series(self._known(), self._declaration.parameters.index, dtype=float)

    def with_params(self, params: "Params | None" = None, /, **named: Any) -> "Model":
        """The same model, with these parameters changed. Nothing is built again."""
        return self._at(self._changed(self._changed(self._given, {} if params is None else params), named))

    def with_engine(self, engine: str, size: int | None = None, **options: Any) -> "Model":
        """The same model and parameters, on another engine."""
        return Model(self._declaration.source, engine=engine, size=size, tables=self._tables, **options)._at(
            self._given
        )

    def simulate(self, steps: int | None = None, *, inputs: "Data | None" = None, seed: int = 0) -> pd.DataFrame:
        """A frame of states, observations and inputs: so many steps, or one for each row of `inputs`."""
        self._require("Simulate", "simulated")
        rows = _data.coming(steps, inputs, self._declaration)
        states = np.empty((len(rows), len(self.states)))
        self._job("Simulate", "simulating", seed, rows.inputs, len(rows), states, rows.observations, index=rows.index)
        columns = self.states + self.observations + self.inputs
        return pd.DataFrame(np.hstack([states, rows.observations, rows.inputs]), rows.index, columns)

    def start(self, seed: int = 0) -> Filter:
        """A filter to step by hand."""
        return Filter(self, seed)

    def start_timed(
        self,
        clock: str = "dt",
        *,
        window: float = 0.0,
        gates: Mapping[str, Gate] | None = None,
        events: int = 64,
        seed: int = 0,
    ) -> TimedFilter:
        """A filter for readings with time stamps. It works out the input `clock`, the time since the step before.

        A reading may be up to `window` older than the latest, with up to `events` others after it.
        """
        return TimedFilter(self, seed, (clock, events), window, dict(gates or {}))

    def filter(self, data: Data, *, seed: int = 0) -> Estimates:
        """The state at each step, given the readings up to it."""
        estimates = self._filtered(_data.rows(data, self._declaration), seed)
        estimates._warn()
        return estimates

    def _filtered(self, rows: Rows, seed: int) -> Estimates:
        running, library = self.start(seed), self._library()
        raised = running._run(rows, raw := library.estimates(len(rows)))
        return Estimates(
            raw, Layout(self._declaration.states, library.warnings), rows.index, running.log_likelihood, raised
        )

    def smooth(self, data: Data, *, seed: int = 0) -> Estimates:
        """The state at each step, given all the readings."""
        if self.engine == "particle":
            self._require("TransitionDensity", "smoothed with particles")
        rows, library = _data.rows(data, self._declaration), self._library("Smooth")
        raw, total = library.estimates(len(rows)), np.zeros(1)
        self._job("Smooth", "smoothing", seed, _native.series(rows), raw, total, index=rows.index)
        raised = int(np.bitwise_or.reduce(raw["bits"]))
        estimates = Estimates(
            raw, Layout(self._declaration.states, library.warnings), rows.index, float(total[0]), raised
        )
        estimates._warn()
        return estimates

    def forecast(
        self, data: Data, steps: int | None = None, *, inputs: "Data | None" = None, level: float = 0.95, seed: int = 0
    ) -> Forecast:
        """The steps after `data`, with central intervals: one, so many, or one for each row of `inputs`."""
        rows, running = _data.rows(data, self._declaration), self.start(seed)
        ahead = _data.coming(1 if steps is None and inputs is None else steps, inputs, self._declaration)
        running._run(rows, None)
        has_index = isinstance(inputs, pd.DataFrame | pd.Series)
        return running._go_ahead(ahead, ahead.index if has_index else _data.following(rows.index, len(ahead)), level)

    def diagnose(self, data: Data, *, level: float = 0.01, seed: int = 0) -> Diagnostics:
        """Tests the forecasts against the readings, and back-tests the quantile at `level`."""
        rows = _data.rows(data, self._declaration)
        checks = np.empty(len(self.observations), [("readings", "u8"), *((own, "f8") for own in MOMENTS + TESTS)])
        transforms, is_sound = np.empty(rows.observations.shape), np.zeros(1, np.intc)
        arguments = (_native.series(rows), level, transforms, checks, is_sound)
        report = self._job("Diagnose", "diagnosing", seed, *arguments, index=rows.index)
        frames = pd.DataFrame(checks, self.observations), pd.DataFrame(transforms, rows.index, self.observations)
        return Diagnostics(report, bool(is_sound[0]), *frames)

    def calibrate(
        self, steps: int | None = None, *, inputs: "Data | None" = None, runs: int = 100, seed: int = 0
    ) -> Calibration:
        """Filters simulations of the model, and compares the errors with the stated deviations."""
        self._require("Simulate", "calibrated")
        rows = _data.coming(200 if steps is None and inputs is None else steps, inputs, self._declaration)
        columns = ["error", "deviation", "normalised_squared_error", "coverage", "wrong_share"]
        states, own = np.empty((len(self.states), len(columns))), _native.Calibrated()
        arguments = (rows.inputs, len(rows), count("runs", runs, 1), states, own)
        report = self._job("Calibrate", "calibrating", seed, *arguments, index=rows.index)
        counts = (own.steps, own.sound_steps, own.wrong_steps, own.failed_runs)
        return Calibration(report, bool(own.is_calibrated), pd.DataFrame(states, self.states, columns), *counts)

    def likelihood_gradient(self, data: Data) -> "tuple[float, pd.Series[float]]":
        """The log-likelihood, and its slope along each parameter."""
        if self._engine.is_random:
            raise ModelError(f"the engine `{self.engine}` is random, and so its likelihood has no gradient")
        rows, values = _data.rows(data, self._declaration), self._values()
        outputs, job = (np.zeros(1), np.zeros(len(values))), (values, self._lent, 0)
        arguments = (_native.series(rows), *outputs)
        self._library("Gradient").job("likelihood_gradient", "differentiating", job, *arguments, index=rows.index)
        return float(outputs[0][0]), pd.Series(outputs[1], self._declaration.parameters.index, dtype=float)

    def fit(
        self,
        data: "Data | Sequence[Data]",
        *,
        fixed: Fixed = (),
        starts: int | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        robust: bool = False,
        seed: int = 0,
    ) -> "Fit":
        """Maximum likelihood, from this model's parameters. A list of frames or Series is fitted as one whole.

        `fixed` gives the parameters to hold, with their values or by name alone. `robust` asks for sandwich
        standard errors.
        """
        several = [_data.rows(own, self._declaration) for own in _data.several(data)]
        limits: dict[str, Any] = {"starts": starts, "iterations": iterations, "tolerance": tolerance}
        fits = _learning.fit(self, several, (), fixed=fixed, robust=robust, seed=seed, **limits)
        return self._fitted(fits[0][0], _learning.pooled([findings for _, findings in fits]), several[0])

    def fit_jointly(self, data: Sequence[Data], *, separate: Sequence[str] = (), **options: Any) -> "list[Fit]":
        """A fit for each series. They share all but the `separate` parameters. The options are those of `fit`."""
        several = [_data.rows(own, self._declaration) for own in _data.several(data)]
        fits = _learning.fit(self, several, separate, **options)
        return [self._fitted(*own, rows) for own, rows in zip(fits, several, strict=True)]

    def _fitted(self, values: Floats, findings: Findings, rows: Rows) -> "Fit":
        if not findings.converged:
            warnings.warn("the fit has not converged; see its `summary()`", EstimateWarning, stacklevel=3)
        return Fit(self._at(values), findings, np.hstack([rows.observations[:SAMPLE_ROWS], rows.inputs[:SAMPLE_ROWS]]))

    def sample_posterior(
        self,
        data: Data,
        *,
        draws: int = 1000,
        chains: int = 4,
        warm_up: int | None = None,
        fixed: Fixed = (),
        seed: int = 0,
    ) -> Posterior:
        """MCMC under the declared priors, from around this model's parameters. It keeps `draws` of each chain."""
        return _learning.sample(self, _data.rows(data, self._declaration), fixed, (chains, draws, warm_up), seed)

    def export(
        self,
        folder: Place,
        data: "Data | None" = None,
        *,
        name: str | None = None,
        precision: Literal["f64", "f32"] = "f64",
        seed: int = 0,
    ) -> Path:
        """Writes a Rust crate with these parameters, a C library and its header, and firmware for a Cortex-M.

        Its test replays `data`, by default the first rows of a fit, and must give the numbers that `filter` gives.
        """
        rows = _data.rows(self._sample() if data is None else data, self._declaration)
        return _export.write(self, Path(folder), self._filtered(rows, seed), rows, name, precision, seed)

    def _sample(self) -> Data:
        return self.simulate(SAMPLE_ROWS)

    def save(self, path: Place) -> None:
        """Writes a file that `statefold.load` reads, in this release and in later ones."""
        _saved.write(Path(path), self._fields())

    def _fields(self) -> dict[str, Any]:
        return _saved.model_fields(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._fields(),)

    def __repr__(self) -> str:
        roles = {"states": self.states, "observations": self.observations, "inputs": self.inputs}
        roles["parameters"] = [k if np.isnan(value) else f"{k} = {value:g}" for k, value in self.params.items()]  # type: ignore[misc]
        lines = [f"  {role}: {', '.join(names)}" for role, names in roles.items() if names]
        return "\n".join([f"{self.name}, on the engine {self._engine}", *lines])


class Fit(Model):
    """The model at its fitted parameters, and how far to trust them. `Model.fit` makes one."""

    def __init__(self, model: Model, findings: Findings, sample: Floats) -> None:
        vars(self).update(vars(model))
        self._findings, self._rows = findings, sample

    @property
    def log_likelihood(self) -> float:
        return self._findings.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * (self._findings.free - self.log_likelihood)

    @property
    def monte_carlo_error(self) -> float:
        """The standard error of the log-likelihood, which is 0 unless the engine is random."""
        return self._findings.monte_carlo_error

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum, and checked it."""
        return self._findings.converged

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """0 for a fixed parameter. NaN if there are none, and then the summary says why."""
        return pd.Series(self._findings.standard_errors, self._declaration.parameters.index, dtype=float, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """That of the parameters."""
        names = self._declaration.parameters.index
        return pd.DataFrame(self._findings.covariance, names, names, copy=True)

    def summary(self) -> str:
        """The parameters with their standard errors, how the search ended, and every warning."""
        heading = f"{self.name}, on the engine {self._engine}, fitted to {self._findings.steps} steps"
        return Printed(f"{heading}\n{self._findings.report}")

    def _sample(self) -> Data:
        return self._rows

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"fit": _saved.fit_fields(self._findings, self._rows)}

    def __repr__(self) -> str:
        return str(self.summary())


def _restored(fields: dict[str, Any]) -> Model:
    arguments, options = _saved.model_arguments(fields)
    model = Model(*arguments, **options)
    return Fit(model, *_saved.fit_arguments(fields["fit"], model)) if "fit" in fields else model


def load(path: Place) -> Any:
    """The `Fit` or the `Model` that was saved in a file. Its declaration is checked as any other is."""
    with _saved.read(Path(path)) as fields:
        return _restored(fields)
