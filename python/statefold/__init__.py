"""State estimation from one declaration: fit it in a notebook, and run it in firmware.

>>> model = statefold.Model(text)  # what stands inside `model! { }`
>>> fit = model.fit(frame)
>>> fit.smooth(frame).mean
"""

from ._declaration import ready_models
from ._errors import DataError, Error, EstimateWarning, ModelError, ToolchainError
from ._model import Fit, Model, load
from ._results import Calibration, Diagnostics, Estimate, Estimates, Forecast, Posterior
from ._stepping import Filter
from ._tables import Table
from ._timed import Assessment, Gate, TimedFilter

__version__ = "0.1.0"

__all__ = [
    "Assessment",
    "Calibration",
    "DataError",
    "Diagnostics",
    "Error",
    "Estimate",
    "EstimateWarning",
    "Estimates",
    "Filter",
    "Fit",
    "Forecast",
    "Gate",
    "Model",
    "ModelError",
    "Posterior",
    "Table",
    "TimedFilter",
    "ToolchainError",
    "load",
    "ready_models",
]

# Pickles and tracebacks then name the public place, which does not move.
for _name in __all__:
    globals()[_name].__module__ = __name__
