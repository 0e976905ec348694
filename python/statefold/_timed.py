"""A running filter whose sensors report at their own times."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._declaration import Floats, suggestion
from ._engines import count
from ._errors import ModelError
from ._results import Estimate, Layout
from ._stepping import Filter, one_row

if TYPE_CHECKING:
    from ._model import Model

VERDICTS = ["missing", "accepted", "softened", "rejected", "admitted", "excluded"]
#: The window lies inline, and is built on the caller's stack.
MOST_EVENTS = 1024


@dataclass(frozen=True)
class Gate:
    """Keeps out a reading that a right model would give with less than this `probability`."""

    probability: float
    #: How long surprises are kept out. If 0, `patience` counts them.
    patience_time: float = 0.0
    patience: int = 5
    #: An excluded sensor comes back after this many ordinary readings in a row; 0 is never.
    readmission: int = 0
    #: Whether a surprise is pulled in to the gate's edge, and not rejected.
    softens: bool = False
    #: Whether the sensor is taken for broken when patience runs out, and not believed.
    excludes: bool = False

    def __post_init__(self) -> None:
        count("patience", self.patience, 1, 2**32 - 1)
        count("readmission", self.readmission, 0, 2**32 - 1)


@dataclass(frozen=True, eq=False)
class Assessment:
    """How one reading compared with its forecast, and what its gate did with it."""

    #: One of `missing`, `accepted`, `softened`, `rejected`, `admitted` and `excluded`.
    verdict: str
    weight: float
    normalised_square: float
    residual: Floats
    expected: Floats
    covariance: Floats


class TimedFilter(Filter):
    """From `Model.start_timed`. Its results are those of the same events in the order of their times."""

    def __init__(
        self, model: "Model", seed: int, timing: tuple[str, int], window: float, gates: dict[str, Gate]
    ) -> None:
        scalars = [name for name, shape in model._declaration.inputs.shapes.items() if not shape]
        if timing[0] not in scalars:
            raise ModelError(f"the model has no input `{timing[0]}` for its clock; {suggestion(timing[0], scalars)}")
        self._timing, self._window, self._gates = (timing[0], count("events", timing[1], 0, MOST_EVENTS)), window, gates
        super().__init__(model, seed)
        self._call("set_window", float(window))
        for sensor, gate in gates.items():
            own = np.array([dataclasses.astuple(gate)], np.dtype("f8, f8, u4, u4, i4, i4", align=True))
            self._call("set_gate", sensor.encode(), own)
        size = len(self._declaration.observations)
        fields = [("verdict", "i4", ()), ("weight", "f8", ()), ("normalised_square", "f8", ())]
        arrays = [("residual", "f8", (size,)), ("expected", "f8", (size,)), ("covariance", "f8", (size, size))]
        self._assessment = np.dtype([*fields, *arrays], align=True)

    def _open(self) -> _native.Library:
        return _native.library(self._model._declaration, dataclasses.replace(self._model._engine, timing=self._timing))

    def set_inputs(self, time: float, /, **inputs: Any) -> None:
        """Moves on to `time`, and holds these inputs from then until others replace them."""
        self._call("set_inputs", float(time), one_row(self._declaration.inputs, inputs))

    def update(self, time: float, sensor: str, values: ArrayLike, /, **inputs: Any) -> Assessment:
        """Takes a reading of the `obs` named `sensor`, with any inputs that hold for it alone."""
        reading, raw = np.array(values, np.float64).ravel(), np.empty(1, self._assessment)
        size, applied = len(reading), one_row(self._declaration.inputs, inputs)
        self._call("update", float(time), sensor.encode(), reading, size, applied, raw)
        verdict, weight, square, residual, expected, covariance = raw[0]
        moments = (residual[:size], expected[:size], covariance[:size, :size])
        return Assessment(VERDICTS[verdict], float(weight), float(square), *moments)

    def predict_to(self, time: float) -> Estimate:
        """Moves on to `time` under the inputs that are held."""
        self._call("predict_to", float(time))
        return self.estimate

    @property
    def estimate(self) -> Estimate:
        """The belief at the latest time, given every event so far."""
        self._call("latest", raw := self._library.estimates(1), None)
        return Estimate(raw, Layout(self._declaration.states, self._library.warnings))

    def readmit(self, sensor: str) -> None:
        """Lets an excluded sensor in again."""
        self._call("readmit", sensor.encode())

    def __reduce__(self) -> tuple[Any, ...]:
        return TimedFilter, (self._model, self._seed, self._timing, self._window, self._gates), self.save()
