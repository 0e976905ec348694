"""From frames, series and arrays to the library's rows, and from its step numbers back to their labels."""

import numbers
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._declaration import Declaration, Floats, Names, suggestion
from ._errors import DataError, EstimateWarning

Data: TypeAlias = "pd.DataFrame | pd.Series[Any] | Mapping[str, ArrayLike] | ArrayLike"


@dataclass(frozen=True)
class Rows:
    index: "pd.Index[Any]"
    observations: Floats
    inputs: Floats

    def __len__(self) -> int:
        return len(self.index)


def row(index: "pd.Index[Any]", position: int) -> str:
    label = index[position]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    return f"row {position}" if str(label) == str(position) else f"row {label} (position {position})"


def named(message: str, declaration: Declaration, index: "pd.Index[Any] | None" = None) -> str:
    """The library counts steps and components. A user knows them by their labels."""

    def component(found: re.Match[str]) -> str:
        entries = (declaration.inputs if found[1] == "input" else declaration.observations).entries
        return f"{found[1]} `{entries[int(found[2])]}`" if int(found[2]) < len(entries) else found[0]

    def step(found: re.Match[str]) -> str:
        return f"{row(index, int(found[1]))}:" if index is not None and int(found[1]) < len(index) else found[0]

    return re.sub(r"^step (\d+):", step, re.sub(r"\b(observation|input) (\d+)\b", component, message))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _numbers(column: "pd.Series[Any]", name: object) -> Floats:
    if column.dtype.kind not in "fiub":
        cells = column.astype(object).where(column.notna(), np.nan).tolist()
        strays = [k for k, cell in enumerate(cells) if not isinstance(cell, numbers.Real | np.bool_)]
        if strays:
            # In a column that was read as text, point to the cell that made it so.
            at = next((k for k in strays if not _is_number(str(cells[k]))), strays[0])
            kind = "text" if isinstance(cells[at], str) else "not numeric"
            raise DataError(f"the column `{name}` is {kind}: {row(column.index, at)} holds {cells[at]!r}")
        column = pd.Series(cells, index=column.index, dtype=np.float64)
    is_plain = isinstance(column.dtype, np.dtype)
    values: Floats = column.to_numpy(np.float64) if is_plain else column.to_numpy(np.float64, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        place = row(column.index, int(infinite.argmax()))
        raise DataError(f"the column `{name}` is infinite in {place}; NaN marks a missing reading")
    return values


def _matrix(frame: pd.DataFrame, names: Names) -> Floats:
    columns = []
    for entry in names.entries:
        # `y_0` serves for `y[0]`, and `m_0_1` for `m[0, 1]`.
        spellings = (entry, re.sub(r"\[|, ", "_", entry).rstrip("]"))
        found = next((own for own in spellings if own in frame.columns), None)
        if found is None:
            others = suggestion(entry, map(str, frame.columns[:20]))
            raise DataError(f"the data has no column for the {names.noun} `{entry}`; {others}")
        column = frame[found]
        if column.ndim != 1:
            raise DataError(f"the data has several columns named `{found}`")
        columns.append(_numbers(column, found))
    if len(columns) == 1:
        return np.require(columns[0], requirements=["C", "A"])[:, None]
    return np.stack(columns, axis=1) if columns else np.empty((len(frame), 0))


def _frame(data: Data, roles: list[Names]) -> pd.DataFrame:
    entries = [entry for names in roles for entry in names.entries]
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame(entries[0] if len(entries) == 1 else data.name)
    if isinstance(data, Mapping):
        places = {name: names.entries[at.start : at.stop] for names in roles for name, at in names.places.items()}
        columns: dict[Any, Any] = {}
        for name, values in data.items():
            if name in places and np.ndim(values) > 1:
                block = np.asarray(values).reshape(np.shape(values)[0], -1)
                if block.shape[1] != len(places[name]):
                    raise DataError(f"`{name}` needs {len(places[name])} values a row, but has {block.shape[1]}")
                columns |= dict(zip(places[name], block.T, strict=True))
            else:
                columns[name] = values
        try:
            return pd.DataFrame(columns)
        except ValueError as error:
            raise DataError(f"the columns do not make a table: {error}") from None
    array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] != len(entries):
        raise DataError(f"an array needs a column for each of {entries}, but its shape is {array.shape}")
    return pd.DataFrame(array, columns=entries, copy=False)


def rows(data: Data, declaration: Declaration) -> Rows:
    frame = _frame(data, [declaration.observations, declaration.inputs])
    observations, inputs = _matrix(frame, declaration.observations), _matrix(frame, declaration.inputs)
    if len(frame) == 0:
        raise DataError("the data has no rows")
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and not frame.index.is_monotonic_increasing:
        warnings.warn("the dates do not rise, and the rows are taken as they stand", EstimateWarning, stacklevel=3)
    return Rows(frame.index, observations, inputs)


def coming(steps: int | None, inputs: "Data | None", declaration: Declaration) -> Rows:
    """Steps that have no readings: so many, or one for each row of `inputs`."""
    if inputs is None and declaration.inputs:
        raise DataError(f"this needs `inputs`, with a row of {declaration.inputs.entries} for each step")
    if inputs is None and (steps is None or steps < 1):
        raise DataError(f"the number of steps must be at least 1, but is {steps}")
    frame = pd.DataFrame(index=pd.RangeIndex(steps or 0)) if inputs is None else _frame(inputs, [declaration.inputs])
    if len(frame) == 0 or steps not in (None, len(frame)):
        raise DataError(f"`inputs` needs a row for each of {steps or 'the'} steps, but has {len(frame)}")
    readings = np.full((len(frame), len(declaration.observations)), np.nan)
    return Rows(frame.index, readings, _matrix(frame, declaration.inputs))


def following(index: "pd.Index[Any]", steps: int) -> "pd.Index[Any]":
    """The labels that come next, if they are regular. Otherwise the steps ahead, from 1."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        if frequency := index.freq or (len(index) > 2 and pd.infer_freq(index)):
            return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    elif index.dtype.kind in "iu" and len(gaps := np.unique(np.diff(index.to_numpy()))) == 1:
        last, gap = int(index[-1]), int(gaps[0])
        return pd.Index([last + gap * ahead for ahead in range(1, steps + 1)], name=index.name)
    return pd.RangeIndex(1, steps + 1, name="ahead")


def several(data: Any) -> list[Data]:
    """A list of frames, Series or dicts is several series. Any other list is the rows of one."""
    is_list = isinstance(data, list | tuple) and len(data) > 0
    return list(data) if is_list and isinstance(data[0], pd.DataFrame | pd.Series | Mapping) else [data]
