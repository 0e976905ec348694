"""A declaration, with what the compiler has found out about it."""

import difflib
import functools
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import _build, _sources
from ._errors import ModelError
from ._text import Text

Floats = NDArray[np.float64]


@functools.cache
def _ready() -> dict[str, str]:
    sources = (code.decode() for name, code in _sources.files().items() if name.startswith("src/models/"))
    blocks = (found for code in sources for found in re.findall(r"(?ms)^model! \{\n(.*?)^\}", code))
    return {found[1]: block for block in blocks if (found := re.search(r"pub struct (\w+)", block))}


def ready_models() -> list[str]:
    """The names that `Model` takes in place of a declaration."""
    return sorted(_ready())


def suggestion(name: object, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    return f"did you mean `{close[0]}`?" if close else f"there are: {', '.join(known) or 'none'}"


class Names:
    """The entries of one role, such as `level` and `season[0]`, in the order of the library's arrays."""

    def __init__(self, noun: str, shapes: dict[str, tuple[int, ...]]) -> None:
        self.noun, self.shapes = noun, shapes
        self.entries: list[str] = []
        #: The places of each declared name, and of each entry.
        self.places: dict[str, range] = {}
        for name, shape in shapes.items():
            self.places[name] = range(len(self.entries), len(self.entries) + math.prod(shape))
            self.entries += [f"{name}{list(at)}" for at in np.ndindex(shape)] if shape else [name]
        self.places |= {entry: range(k, k + 1) for k, entry in enumerate(self.entries)}

        self._index: Any = pd.Index(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def index(self) -> "pd.Index[str]":
        """A view, since making an index takes longer than filtering thousands of rows."""
        return self._index.view()  # type: ignore[no-any-return]

    def find(self, name: str) -> range:
        if name not in self.places:
            raise ModelError(f"the model has no {self.noun} `{name}`; {suggestion(name, self.shapes)}")
        return self.places[name]

    def assign(self, values: Floats, given: "Mapping[str, Any] | pd.Series[Any]") -> Floats:
        """A copy of `values`, with each that is given by its own name or by its vector's or its matrix's."""
        values = values.copy()
        for name, value in given.items():
            places = self.find(str(name))
            try:
                numbers = np.asarray(np.nan if value is pd.NA else value, dtype=np.float64)
                values[places.start : places.stop] = np.broadcast_to(numbers, self.shapes.get(str(name), ())).ravel()
            except (TypeError, ValueError):
                count = "a number" if len(places) == 1 else f"numbers in the shape {self.shapes[str(name)]}"
                raise ModelError(f"the {self.noun} `{name}` must be {count}, but is {value!r}") from None
        return values


class Declaration:
    def __init__(self, source: str) -> None:
        #: The text, or the name of a ready model.
        self.source = source
        self.is_ready = source.strip().isidentifier()
        if self.is_ready and source.strip() not in _ready():
            raise ModelError(f"there is no ready model `{source.strip()}`; {suggestion(source, ready_models())}")
        self.text = Text(_ready()[source.strip()] if self.is_ready else source)
        self.name = self.text.name
        self.type = self.name + ("<'static>" if self.text.tables else "")
        #: The Rust module that holds the model.
        self.module = f"pub use statefold::models::{self.name};\n" if self.is_ready else _build.model_module(self.text)

        program = {"main.rs": _sources.template("describe.rs", type=self.type), "model.rs": self.module}
        facts = json.loads(_build.built(program, f"checking {self.name}", self.text).read_text())
        self.abilities: set[str] = set(facts["abilities"])
        self.domains: list[list[str]] = facts["domains"]
        self.defaults: Floats = np.array(facts["defaults"], dtype=np.float64)
        #: Parameters that say nothing of any data, at which to try an engine.
        self.typical: Floats = np.where(np.isnan(self.defaults), facts["middles"], self.defaults)
        roles = {"state": "state", "obs": "observation", "input": "input", "param": "parameter"}
        self.states, self.observations, self.inputs, self.parameters = (
            Names(noun, self._shapes(role, [*starts, size]))
            for (role, noun), starts, size in zip(roles.items(), facts["starts"], facts["sizes"], strict=True)
        )

    def _shapes(self, role: str, starts: list[int]) -> dict[str, tuple[int, ...]]:
        variables = [own for own in self.text.variables if own.role == role]
        sizes = np.diff(starts).tolist()
        # A rotation has three entries, and no shape in the text.
        return {
            own.name: own.shape if math.prod(own.shape) == size else (size,)
            for own, size in zip(variables, sizes, strict=True)
        }

    @property
    def whole_counts(self) -> list[int]:
        """The number of values of each whole-number state."""
        return [int(own[len("Whole(") : -1]) for own in self.domains[0] if own.startswith("Whole")]

    @property
    def has_rotation(self) -> bool:
        return any(own.startswith("Rotation") for role in self.domains for own in role)
