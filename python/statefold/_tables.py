"""The tables that a declaration calls."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._declaration import Declaration
from ._errors import ModelError


class Table:
    """A function that is linear between knots: `Table(knots, values)`, or `Table(rows, columns, values)`.

    Beyond an end it holds the value there, unless it `extrapolates`.
    """

    def __init__(self, *arrays: ArrayLike, extrapolates: bool = False) -> None:
        if len(arrays) not in (2, 3):
            raise ModelError("a table takes the knots of one or two axes, and then its values")
        *self.knots, self.values = (np.array(array, dtype=np.float64, order="C") for array in arrays)
        self.extrapolates = bool(extrapolates)
        shape = tuple(len(knots) if knots.ndim == 1 else -1 for knots in self.knots)
        if self.values.shape != shape:
            raise ModelError(f"a table needs a value for each knot, but its values have the shape {self.values.shape}")
        # Running filters read these very arrays.
        for array in (*self.knots, self.values):
            array.flags.writeable = False


class CAxis(ctypes.Structure):
    _fields_ = [("count", ctypes.c_size_t), ("knots", ctypes.c_void_p), ("ends", ctypes.c_double * 2)]


class CTable(ctypes.Structure):
    _fields_ = [
        ("axes", CAxis * 2),
        ("values", ctypes.c_void_p),
        ("is_float", ctypes.c_int),
        ("extrapolates", ctypes.c_int),
    ]


def lent(declaration: Declaration, tables: Mapping[str, Table]) -> "ctypes.Array[Any]":
    """The library's list of the tables, which keeps their numbers alive."""
    declared = declaration.text.tables
    if set(tables) != set(declared):
        raise ModelError(f"the model declares the tables {list(declared)}, but `tables` has {list(tables)}")
    listed: Any = (CTable * len(declared))()
    listed.arrays = [(*table.knots, table.values) for table in tables.values()]
    for own, (name, axes) in zip(listed, declared.items(), strict=True):
        table = tables[name]
        if len(table.knots) != axes:
            raise ModelError(f"the table `{name}` is declared with {axes} axes, but has {len(table.knots)}")
        for axis, knots in zip(own.axes, table.knots, strict=False):
            axis.count, axis.knots = len(knots), knots.ctypes.data
        own.values, own.extrapolates = table.values.ctypes.data, table.extrapolates
    return listed  # type: ignore[no-any-return]
