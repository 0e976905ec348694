"""Figures, for those who have matplotlib."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._declaration import suggestion
from ._errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAGS = 20


def _panels(rows: int, columns: int, **options: Any) -> tuple["Figure", Any]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    size = (9 if columns == 1 else 12, 0.6 + 2.2 * rows)
    return pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)


def _times(index: "pd.Index[Any]") -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "iufM" else np.arange(len(index))


def bands(
    mean: pd.DataFrame,
    lower: pd.DataFrame,
    upper: pd.DataFrame,
    names: str | Sequence[str] | None,
    level: float,
    is_flagged: NDArray[np.bool_] | None = None,
) -> "Figure":
    chosen = [] if names is not None else list(mean.columns)
    for name in [names] if isinstance(names, str) else names or []:
        if not (own := [entry for entry in mean.columns if name in (entry, entry.partition("[")[0])]):
            raise ModelError(f"there is nothing named `{name}` to plot; {suggestion(name, mean.columns)}")
        chosen += own
    figure, panels = _panels(len(chosen), 1, sharex=True)
    times = _times(mean.index)
    for name, axes in zip(chosen, panels[:, 0], strict=True):
        # The mean of an undetermined state is arbitrary.
        is_known = ~np.isinf(upper[name].to_numpy())
        middle, low, high = (np.where(is_known, frame[name], np.nan) for frame in (mean, lower, upper))
        axes.plot(times, middle, linewidth=1, label="mean")
        axes.fill_between(times, low, high, alpha=0.25, linewidth=0, label=f"{100 * level:g}% interval")
        if is_flagged is not None and (marked := is_flagged & is_known).any():
            axes.plot(times[marked], middle[marked], "x", color="tab:red", markersize=4, label="warning")
        axes.set_ylabel(name)
    panels[0, 0].legend(loc="best", frameon=False)
    panels[-1, 0].set_xlabel(mean.index.name)
    return figure


def diagnostics(transforms: pd.DataFrame) -> "Figure":
    figure, panels = _panels(transforms.shape[1], 3, width_ratios=[2, 1, 1])
    for name, (course, histogram, correlogram) in zip(transforms.columns, panels, strict=True):
        course.set_ylabel(name)
        if len(own := transforms[name].dropna()) <= 2:
            continue
        scores = own.clip(1e-16, 1 - 1e-16).map(NormalDist().inv_cdf)
        course.plot(_times(own.index), scores, ".", markersize=3)
        histogram.hist(own, bins=20, range=(0, 1), density=True)
        lags = range(1, min(LAGS, len(own) - 2) + 1)
        correlogram.bar(lags, [scores.autocorr(lag) for lag in lags])
        reach = 1.96 / len(own) ** 0.5
        for axes, heights in ((course, (-1.96, 1.96)), (histogram, (1,)), (correlogram, (-reach, reach))):
            for height in heights:
                axes.axhline(height, color="grey", linestyle="--", linewidth=0.8)
    for axes, title in zip(panels[0], ("scores", "transforms", "autocorrelation of the scores"), strict=True):
        axes.set_title(title)
    return figure
