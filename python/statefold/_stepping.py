"""A running filter."""

import copy
import ctypes
import threading
import time
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from . import _data, _native
from ._declaration import Floats, Names
from ._errors import DataError, ModelError
from ._progress import Progress
from ._results import Estimate, Forecast, Layout, tail_of

if TYPE_CHECKING:
    from ._model import Model

#: A pass returns to Python about this often, in seconds, so that it can be shown and stopped.
PAUSE = 0.05
FIRST_CHUNK = 256


def one_row(names: Names, given: Mapping[str, Any]) -> Floats:
    try:
        return names.assign(np.full(len(names), np.nan), given)
    except ModelError as error:
        raise DataError(str(error)) from None


class Filter:
    """A filter to step by hand, from `Model.start`. An error leaves it as it was. It can be pickled."""

    def __init__(self, model: "Model", seed: int = 0) -> None:
        self._model, self._seed = model, _native.seed_of(seed)
        self._declaration, self._library = model._declaration, self._open()
        # The library is called without the GIL.
        self._lock = threading.RLock()
        storage = np.zeros(self._library.storage_bytes // 8, np.uint64)
        self._storage, values = storage.ctypes.data, model._values()
        # This also keeps the storage and the tables alive. At exit, a thread may still be using them.
        weakref.finalize(self, _destroy, self._library, storage, model._lent).atexit = False
        start = (storage.nbytes, values, len(values), self._seed)
        self._call("init_with_tables", *start, model._lent) if model._lent else self._call("init", *start)

    def _open(self) -> _native.Library:
        return self._model._library()

    def _call(self, name: str, *arguments: Any, index: "pd.Index[Any] | None" = None) -> None:
        with self._lock:
            if (code := self._library.call(name, self._storage, *arguments)) != _native.OK:
                message = ctypes.create_string_buffer(1024)
                self._library.call("last_error", self._storage, message, len(message))
                raise self._library.error(code, message.value, index)

    def _progress(self) -> tuple[int, float]:
        steps, log_likelihood = np.zeros(1, np.uint64), np.zeros(1)
        self._call("progress", steps, log_likelihood)
        return int(steps[0]), float(log_likelihood[0])

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._progress()[0]

    @property
    def log_likelihood(self) -> float:
        """The log-density of all readings so far."""
        return self._progress()[1]

    def step(self, values: "Mapping[str, Any] | pd.Series[Any] | None" = None, /, **named: Any) -> Estimate:
        """Takes one step, with readings and inputs by name. A reading that is left out, or NaN, is missing.

        `values` may be a row of a frame, and its other entries are ignored.
        """
        observations, inputs = self._declaration.observations, self._declaration.inputs
        if values is not None:
            own = {str(k): v for k, v in values.items() if k in observations.places or k in inputs.places}
            if len(values) and not own:
                raise DataError(f"the row has none of {observations.entries + inputs.entries}")
            named = own | named
        applied = one_row(inputs, {name: named.pop(name) for name in list(named) if name in inputs.places})
        raw = self._library.estimates(1)
        self._call("step", one_row(observations, named), applied, raw)
        return Estimate(raw, Layout(self._declaration.states, self._library.warnings))

    def _run(self, rows: _data.Rows, out: NDArray[np.void] | None) -> int:
        """Returns the bits of every warning that was raised."""
        done, chunk, raised, bits = 0, FIRST_CHUNK, 0, ctypes.c_uint32()
        arrays = [(0, 0) if out is None else (out.ctypes.data, out.itemsize)]
        arrays += [(own.ctypes.data, own.shape[1] * own.itemsize) for own in (rows.observations, rows.inputs)]
        with Progress("filtering") as progress:
            while (chunk := min(chunk, len(rows) - done)) > 0:
                estimates, observations, inputs = (first + done * stride for first, stride in arrays)
                started = time.perf_counter()
                self._call("run", observations, inputs, chunk, estimates, ctypes.byref(bits), index=rows.index)
                done, raised = done + chunk, raised | bits.value
                chunk = 1 + int(chunk * PAUSE / (time.perf_counter() - started + 1e-9))
                progress.note(None, done, len(rows))
                progress.show()
        return raised

    def forecast(
        self, steps: int | None = None, *, inputs: "_data.Data | None" = None, level: float = 0.95
    ) -> Forecast:
        """Each of the coming steps: one, so many, or one for each row of `inputs`. The filter does not change."""
        rows = _data.coming(1 if steps is None and inputs is None else steps, inputs, self._declaration)
        return copy.copy(self)._go_ahead(rows, pd.RangeIndex(1, len(rows) + 1, name="ahead"), level)

    def _go_ahead(self, rows: _data.Rows, index: "pd.Index[Any]", level: float) -> Forecast:
        """Steps without readings. That takes a time in proportion to the horizon, and not to its square."""
        declaration, tail = self._declaration, tail_of(level)
        states, weights = len(declaration.states), np.eye(len(declaration.observations))
        raw, bounds = np.empty(len(rows), self._library.outlook), np.full((len(rows), states + len(weights), 2), np.nan)
        # A rotation has no quantiles.
        ranked = [[k for k, own in enumerate(role) if not own.startswith("Rotation")] for role in declaration.domains]
        sides = list(enumerate((tail, 1 - tail)))
        with Progress("forecasting") as progress:
            for t, applied in enumerate(rows.inputs):
                self._call("forecast", applied, 1, raw[t:])
                for k in ranked[1]:
                    for side, probability in sides:
                        self._call("quantile", applied, 1, weights[k], probability, bounds[t, states + k, side:])
                self._call("run", rows.observations[t], applied, 1, None, None)
                for k in ranked[0]:
                    for side, probability in sides:
                        if np.isfinite(raw["state_covariance"][t, k, k]):
                            self._call("quantile_of_state", k, probability, bounds[t, k, side:])
                progress.note(None, t + 1, len(rows))
                progress.show()
        return Forecast(raw, bounds, index, declaration.states.entries + declaration.observations.entries, level)

    def _tail(self, name: str, of: str | Mapping[str, float], argument: float, inputs: Mapping[str, Any]) -> float:
        observations, value = self._declaration.observations, np.zeros(1)
        if isinstance(of, str) and len(observations.find(of)) > 1:
            raise ModelError(f"`{of}` has several entries; name one, or give each a weight")
        weights = observations.assign(np.zeros(len(observations)), {of: 1} if isinstance(of, str) else of)
        self._call(name, one_row(self._declaration.inputs, inputs), 1, weights, argument, value)
        return float(value[0])

    def quantile(self, of: str | Mapping[str, float], probability: float, /, **inputs: Any) -> float:
        """A quantile of the next reading of an observation, or of a weighted sum such as `{"a": 1, "b": -1}`."""
        return self._tail("quantile", of, probability, inputs)

    def shortfall(self, of: str | Mapping[str, float], probability: float, /, **inputs: Any) -> float:
        """The mean below that quantile."""
        return self._tail("shortfall", of, probability, inputs)

    def cdf(self, of: str | Mapping[str, float], value: float, /, **inputs: Any) -> float:
        """The probability that the next reading is at or below `value`."""
        return self._tail("cdf", of, value, inputs)

    def regime_probabilities(self) -> Floats:
        """The probability of each regime after the latest step."""
        if "regime_probabilities" not in self._library.functions:
            raise ModelError(f"this filter of {self._declaration.name} tells no regimes")
        probabilities = np.empty(np.prod(self._declaration.whole_counts))
        self._call("regime_probabilities", probabilities)
        return probabilities

    def set_state(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        """Replaces the belief after the latest step by a normal law, with the states in their declared order."""
        size = len(self._declaration.states)
        mean, covariance = np.array(mean, np.float64, ndmin=1), np.array(covariance, np.float64, ndmin=2, order="C")
        if (mean.shape, covariance.shape) != ((size,), (size, size)):
            raise ModelError(f"the mean needs {size} entries, and the covariance {size} rows of as many")
        self._call("set_state", mean, covariance)

    def set_params(self, params: "Mapping[str, Any] | pd.Series[float]") -> None:
        """Goes on from the present belief with these parameters changed."""
        model = self._model.with_params(params)
        self._call("set_parameters", model._values(), len(model._values()))
        self._model = model

    def reset(self) -> None:
        """Returns to the start."""
        self._call("reset")

    def save(self) -> bytes:
        """A checkpoint, which Rust's `restore_from_bytes` and C's `restore` also take."""
        length = np.zeros(1, np.uintp)
        with self._lock:
            self._call("save", None, 0, length)
            page = np.empty(int(length[0]), np.uint8)
            self._call("save", page, len(page), length)
        return page.tobytes()

    def restore(self, checkpoint: bytes) -> None:
        """Takes on a checkpoint of a filter with the same model, parameters and engine."""
        self._call("restore", bytes(checkpoint), len(checkpoint))

    def __reduce__(self) -> tuple[Any, ...]:
        return Filter, (self._model, self._seed), self.save()

    def __setstate__(self, checkpoint: bytes) -> None:
        self.restore(checkpoint)


def _destroy(library: _native.Library, storage: NDArray[np.uint64], _tables: object) -> None:
    library.call("destroy", storage)
