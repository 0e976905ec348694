"""The C interface of a built model. ctypes releases the GIL for each call."""

import ctypes
import functools
import re
from collections.abc import Callable, Sequence
from ctypes import c_char_p, c_double, c_int, c_size_t, c_uint64, c_void_p
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import _build, _data, _sources
from ._declaration import Declaration, Floats
from ._engines import Engine, count
from ._errors import DataError, Error, ModelError
from ._progress import Progress

OK, PANIC, OTHER = 0, 4, 10
#: The codes of a bad observation, a bad checkpoint and a late reading.
DATA_FAULTS = (7, 9, 12)
#: Room for a line of a report.
LINE_BYTES = 200
SCALARS: dict[str, Any] = {"size_t": c_size_t, "uint64_t": c_uint64, "double": c_double, "int": c_int}

Callback = ctypes.CFUNCTYPE(c_int, c_void_p, c_size_t, c_size_t)


class Job(ctypes.Structure):
    _fields_ = [
        ("parameters", c_void_p),
        ("tables", c_void_p),
        ("seed", c_uint64),
        ("progress", Callback),
        ("context", c_void_p),
        ("message", c_void_p),
        ("message_size", c_size_t),
    ]


class Series(ctypes.Structure):
    _fields_ = [("observations", c_void_p), ("inputs", c_void_p), ("steps", c_size_t)]


class Fitting(ctypes.Structure):
    _fields_ = [
        *((name, c_void_p) for name in ("fixed", "separate")),
        *((name, c_size_t) for name in ("starts", "iterations")),
        ("tolerance", c_double),
        ("is_robust", c_int),
    ]


class Fitted(ctypes.Structure):
    _fields_ = [
        *((name, c_void_p) for name in ("parameters", "standard_errors", "covariance")),
        *((name, c_double) for name in ("log_likelihood", "monte_carlo_error")),
        *((name, c_size_t) for name in ("iterations", "evaluations")),
        ("converged", c_int),
    ]


class Sampling(ctypes.Structure):
    _fields_ = [("fixed", c_void_p), ("chains", c_size_t), ("draws", c_size_t), ("warm_up", c_size_t)]


class Calibrated(ctypes.Structure):
    _fields_ = [
        *((name, c_size_t) for name in ("steps", "sound_steps", "wrong_steps", "failed_runs")),
        ("is_calibrated", c_int),
    ]


def address(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return ctypes.addressof(value) if isinstance(value, ctypes.Structure | ctypes.Array) else value


def pointing(kind: type[ctypes.Structure], *fields: Any) -> Any:
    """A struct that keeps alive what it points to."""
    struct: Any = kind(*map(address, fields))
    struct.fields = fields
    return struct


def listed(structs: Sequence[ctypes.Structure]) -> Any:
    array: Any = (type(structs[0]) * len(structs))(*structs)
    array.structs = structs
    return array


def series(*several: _data.Rows) -> Any:
    return listed([pointing(Series, rows.observations, rows.inputs, len(rows)) for rows in several])


def seed_of(seed: int) -> int:
    return count("seed", seed, 0, 2**64 - 1)


class Library:
    """The functions' types, the sizes and the warnings' names are read from the library's own header."""

    def __init__(self, declaration: Declaration, path: str) -> None:
        self.declaration, self._library = declaration, ctypes.CDLL(path)
        self._library.own_header.restype = self._library.own_message.restype = c_char_p
        header = self._library.own_header().decode()
        self.functions: dict[str, Callable[..., int]] = {}
        for name, arguments in re.findall(r"(?m)^int own_(\w+)\((.*)\);", header):
            function = self.functions[name] = self._library[f"own_{name}"]
            function.argtypes = [c_void_p if "*" in own else SCALARS[own.split()[0]] for own in arguments.split(", ")]
        self.storage_bytes = int(re.findall(r"unsigned char bytes\[(\d+)\]", header)[0])
        bits = header.partition("an estimate's warnings")[2].partition("};")[0]
        self.warnings = {name.lower(): int(bit) for name, bit in re.findall(r"STATEFOLD_(\w+) = (\d+)", bits)}

        states, readings = len(declaration.states), len(declaration.observations)
        self.estimate = np.dtype(
            [("mean", "f8", (states,)), ("covariance", "f8", (states, states)), ("log_density", "f8"), ("bits", "u4")],
            align=True,
        )
        self.outlook = np.dtype(
            [
                ("state_mean", "f8", (states,)),
                ("state_covariance", "f8", (states, states)),
                ("observation_mean", "f8", (readings,)),
                ("observation_covariance", "f8", (readings, readings)),
            ]
        )

    def call(self, name: str, *arguments: Any) -> int:
        return self.functions[name](*map(address, arguments))

    def error(self, code: int, message: bytes, index: "pd.Index[Any] | None" = None) -> Error:
        text = (message or self._library.own_message(code)).decode(errors="replace")
        if code == PANIC:
            return Error(text)
        is_in_data = code in DATA_FAULTS or re.match(r"step \d|this needs at least|.* is constant in the data", text)
        return (DataError if is_in_data else ModelError)(_data.named(text, self.declaration, index))

    def job(
        self,
        name: str,
        activity: str,
        model: tuple[Floats, "ctypes.Array[Any]", int],
        *arguments: Any,
        index: "pd.Index[Any] | None" = None,
        reports: int = 1,
    ) -> str:
        """Makes a call on whole series, for the model's parameters, tables and seed. Returns its report."""
        parameters, tables, seed = model
        lines = 40 + len(parameters) + 10 * len(self.declaration.observations) + len(self.declaration.states)
        message = ctypes.create_string_buffer(reports * lines * LINE_BYTES)
        with Progress(activity) as progress:
            job = pointing(
                Job, parameters, tables or None, seed_of(seed), Callback(progress.note), None, message, len(message)
            )
            code = progress.wait_for(lambda: self.call(name, job, *arguments))
        if code != OK:
            raise self.error(code, message.value, index)
        return _data.named(message.value.decode(errors="replace"), self.declaration)

    def estimates(self, steps: int) -> NDArray[np.void]:
        return np.empty(steps, self.estimate)


@functools.cache
def _loaded(declaration: Declaration, engine: Engine, parts: tuple[str, ...]) -> Library:
    parts += ("Tables",) * bool(declaration.text.tables)
    code = _sources.template("library.rs", type=declaration.type, filter=engine.code(), parts=" + ".join(parts))
    activity = f"building {declaration.name} for the engine {engine}"
    path = _build.built({"lib.rs": code, "model.rs": declaration.module}, activity, declaration.text)
    return Library(declaration, str(path))


def library(declaration: Declaration, engine: Engine, part: str = "Run") -> Library:
    """The library that has this part. What most users need shares one, and the rest is built when it is asked for."""
    has = declaration.abilities
    usual = ["Run", "SetState", "SetParameters", "Tails"]
    if engine.timing:
        return _loaded(declaration, engine, (*usual, "Sensors"))
    usual += ["Diagnose"]
    usual += ["Simulate"] * ("Simulate" in has)
    usual += ["Smooth", "Fit"] * (not engine.is_random)
    usual += ["Regimes"] * bool(declaration.whole_counts)
    return _loaded(declaration, engine, tuple(usual) if part in usual else (part,))
