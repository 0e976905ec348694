"""The calls that learn parameters."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import _native
from ._data import Rows
from ._declaration import Floats
from ._engines import count
from ._errors import ModelError
from ._results import Posterior

if TYPE_CHECKING:
    from ._model import Model

Fixed: TypeAlias = Mapping[str, Any] | Sequence[str]


@dataclass(frozen=True)
class Findings:
    """What a search found, besides the parameters."""

    log_likelihood: float
    monte_carlo_error: float
    converged: bool
    iterations: int
    steps: int
    #: The number of parameters that were not held fixed.
    free: int
    standard_errors: Floats
    covariance: Floats
    report: str


def _marks(model: "Model", names: Fixed) -> NDArray[np.uint8]:
    parameters = model._declaration.parameters
    marks = np.zeros(len(parameters), np.uint8)
    for name in [names] if isinstance(names, str) else names:
        marks[parameters.find(name)] = 1
    return marks


def _start(model: "Model", fixed: Fixed) -> tuple[Floats, NDArray[np.uint8]]:
    """NaN leaves a starting value to the library."""
    parameters, marks = model._declaration.parameters, _marks(model, fixed)
    start = parameters.assign(model._given, fixed) if isinstance(fixed, Mapping) else model._given
    for k in np.flatnonzero(marks & np.isnan(start) & np.isnan(model._declaration.defaults)):
        raise ModelError(f"`{parameters.entries[k]}` has no value to be fixed at; give one, as in `fixed={{name: 1}}`")
    return start, marks


def fit(
    model: "Model",
    several: list[Rows],
    separate: Sequence[str],
    *,
    fixed: Fixed = (),
    starts: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    robust: bool = False,
    seed: int = 0,
) -> list[tuple[Floats, Findings]]:
    """The parameters and the findings for each series."""
    start, marks = _start(model, fixed)
    if tolerance is not None and not tolerance > 0:
        raise ModelError(f"the tolerance must be above 0, but is {tolerance}")
    counts = [0 if own is None else count(k, own, 1) for k, own in (("starts", starts), ("iterations", iterations))]
    options = _native.pointing(_native.Fitting, marks, _marks(model, separate), *counts, tolerance or 0, bool(robust))
    arrays = [(np.empty(len(start)), np.empty(len(start)), np.empty((len(start), len(start)))) for _ in several]
    results = _native.listed([_native.pointing(_native.Fitted, *own) for own in arrays])
    job, data = (start, model._lent, seed), _native.series(*several)
    index = several[0].index if len(several) == 1 else None
    if not model._engine.is_random:
        arguments = (data, len(several), options, results)
        report = model._library("Fit").job("fit", "fitting", job, *arguments, index=index, reports=len(several))
    elif "Learnable" not in model._declaration.abilities or len(several) > 1:
        raise ModelError("a random engine fits by iterated filtering, which needs one series and `~` in `observe`")
    else:
        library = model._library(f"FitIterated<{model._engine.size}>")
        report = library.job("fit_iterated", "fitting", job, data, options, results, index=index)

    reports = re.split(r"(?m)^(?:series \d+\n|joint log-likelihood .*)", report)[1:] or [report]
    fits, free = [], int((marks == 0).sum())
    for rows, own, (values, *errors), text in zip(several, results, arrays, reports, strict=False):
        heights, sizes = (own.log_likelihood, own.monte_carlo_error), (own.iterations, len(rows), free)
        fits.append((values, Findings(*heights, bool(own.converged), *sizes, errors[0], errors[1], text.rstrip())))
    return fits


def pooled(each: list[Findings]) -> Findings:
    """The findings for series that share every parameter."""
    if len(each) == 1:
        return each[0]
    total, notes = sum(own.log_likelihood for own in each), r"(?m)^(?:warning|note): .*"
    report = re.sub(r"log-likelihood [^\s,]+", f"log-likelihood {total:.3f}", each[0].report, count=1)
    lines = [line for line in report.split("\n") if not re.match(notes, line)]
    lines += [f"series {n}: {line}" for n, own in enumerate(each) for line in re.findall(notes, own.report)]
    return replace(each[0], log_likelihood=total, steps=sum(own.steps for own in each), report="\n".join(lines))


def sample(model: "Model", rows: Rows, fixed: Fixed, sizes: tuple[int, int, int | None], seed: int) -> Posterior:
    (start, marks), names = _start(model, fixed), model._declaration.parameters
    chains, draws = count("chains", sizes[0], 1), count("draws", sizes[1], 4)
    warm_up = 0 if sizes[2] is None else count("warm_up", sizes[2], 1)
    options = _native.pointing(_native.Sampling, marks, chains, draws, warm_up)
    outputs = np.empty((chains * draws, len(names))), np.empty(len(names)), np.empty(len(names))
    job, data = (start, model._lent, seed), _native.series(rows)
    report = model._library("Posterior").job(
        "sample_posterior", "sampling", job, data, options, *outputs, index=rows.index
    )
    index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
    r_hat, effective = (pd.Series(own, names.index, dtype=float) for own in outputs[1:])
    return Posterior(report, pd.DataFrame(outputs[0], index, names.index), r_hat, effective, names)
