"""A model or a fit as plain values, for its file and for its pickle."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _cache
from ._declaration import Floats
from ._errors import DataError, Error
from ._learning import Findings
from ._tables import Table

if TYPE_CHECKING:
    from ._model import Model

FORMAT, VERSION = "statefold model", 1


def _listed(values: Floats) -> Any:
    """JSON has no NaN."""
    return np.where(np.isfinite(values), values.astype(object), np.full(values.shape, None)).tolist()


def model_fields(model: "Model") -> dict[str, Any]:
    engine, given = model._engine, zip(model._declaration.parameters.entries, model._given.tolist(), strict=True)
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": model._declaration.source,
        "engine": engine.name,
        "size": engine.size,
        "ranges": engine.ranges and [list(own) for own in engine.ranges],
        "params": {name: value for name, value in given if not np.isnan(value)},
        "tables": {
            name: {"arrays": [own.tolist() for own in (*table.knots, table.values)], "extrapolates": table.extrapolates}
            for name, table in model._tables.items()
        },
    }


def model_arguments(fields: dict[str, Any]) -> tuple[tuple[str, dict[str, float]], dict[str, Any]]:
    tables = {name: Table(*own["arrays"], extrapolates=own["extrapolates"]) for name, own in fields["tables"].items()}
    options = {name: fields[name] for name in ("engine", "size", "ranges")}
    return (fields["model"], fields["params"]), options | {"tables": tables}


def fit_fields(findings: Findings, sample: Floats) -> dict[str, Any]:
    fields = dataclasses.asdict(findings) | {"sample": sample}
    return {name: _listed(value) if isinstance(value, np.ndarray) else value for name, value in fields.items()}


def fit_arguments(fields: dict[str, Any], model: "Model") -> tuple[Findings, Floats]:
    size, width = len(model.params), len(model.observations + model.inputs)
    shapes = {"standard_errors": (size,), "covariance": (size, size), "sample": (-1, width)}
    fields = fields | {name: np.array(fields[name], np.float64).reshape(shape) for name, shape in shapes.items()}
    sample = fields.pop("sample")
    return Findings(**fields), sample


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:16]


def write(path: Path, fields: dict[str, Any]) -> None:
    lines = [f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in fields.items()]
    text = "{\n" + ",\n".join([*lines, f'"checksum": "{_checksum(fields)}"']) + "\n}\n"
    # A device or a pipe must be written, and not replaced.
    if path.exists() and not path.is_file():
        path.write_text(text)
    else:
        _cache.replace(path.resolve(), text.encode())


@contextlib.contextmanager
def read(path: Path) -> Iterator[dict[str, Any]]:
    """Lends the file's fields. A failure to make sense of them is laid at the file's door."""
    contents = path.read_bytes()
    try:
        fields = json.loads(contents)
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise DataError(f"{path} is not a saved statefold model")
        if (version := fields["version"]) not in range(1, VERSION + 1):
            raise DataError(
                f"{path} has version {version}, and this release reads {VERSION}; it needs a newer statefold"
            )
        if fields.pop("checksum") != _checksum(fields):
            raise DataError(f"{path} is damaged: its checksum does not match")
        yield fields
    except Error:
        raise
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged: {type(error).__name__}: {error}") from None
