"""Which engines a declaration allows, and how each is written in Rust."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ._declaration import Declaration, suggestion
from ._errors import ModelError

#: What each engine needs of a declaration.
NEEDS = {
    "kalman": ["LinearGaussian"],
    "extended": ["Simulate", "Moments", "NoRegimes"],
    "unscented": ["Simulate", "Moments", "NoRegimes"],
    "ensemble": ["Simulate", "Moments", "NoRegimes"],
    "imm": ["ConditionallyGaussian", "Moments"],
    "grid": ["Simulate", "TransitionDensity", "ObservationDensity", "NoRotation"],
    "rao_blackwell": ["Simulate", "ConditionallyLinear", "NoRotation"],
    "particle": ["Simulate", "ObservationDensity"],
}
LACKS = {
    "LinearGaussian": "it is not linear with normal noise",
    "Simulate": "a `Diffuse` start cannot be drawn from",
    "Moments": "a law of `rand_distr` does not give its variance",
    "NoRegimes": "it has a whole-number state",
    "ConditionallyGaussian": "it has no regimes, or is not Gaussian within each",
    "TransitionDensity": "`step` does not draw every state with `~`",
    "ObservationDensity": "`observe` does not draw every observation with `~`",
    "NoRotation": "it has a rotation",
    "ConditionallyLinear": "no state is marked `linear`",
}
#: A larger grid would not fit on a thread's stack.
MOST_NODES = 256


def count(name: str, value: int, least: int, most: int = 2**62) -> int:
    if not least <= (value := operator.index(value)) <= most:
        limits = f"at least {least}" if value < least else f"at most {most}"
        raise ModelError(f"`{name}` must be {limits}, but is {value}")
    return value


@dataclass(frozen=True)
class Engine:
    name: str
    #: The number of nodes, particles or members.
    size: int | None = None
    #: For a grid, the range of each real state.
    ranges: tuple[tuple[float, float], ...] | None = None
    #: For readings with time stamps: the input for the elapsed time, and the places in the window.
    timing: tuple[str, int] | None = None

    def __str__(self) -> str:
        unit = {"grid": "nodes", "ensemble": "members"}.get(self.name, "particles")
        return f"{self.name} ({self.size} {unit})" if self.size else self.name

    @property
    def is_random(self) -> bool:
        return self.name in ("ensemble", "rao_blackwell", "particle")

    def code(self, is_inline: bool = False) -> str:
        """An expression for the filter of `model`, from `seed`."""
        if self.timing:
            inner, (clock, places) = replace(self, timing=None).code(is_inline), self.timing
            return f'statefold::running::Timed::new({inner}, "{clock}")?.with_window::<{places}>(0.0)?'
        if self.ranges:
            return f"model.grid::<{self.size}>(statefold::grid::EvenGrid::over(&{list(self.ranges)}))?.filter()"
        if self.name == "grid":
            return f"model.grid_filter::<{self.size}>()?"
        if not self.is_random:
            return f"model.{self.name}_filter()"
        storage = "" if is_inline or self.name == "ensemble" else "heap_"
        return f"model.{storage}{self.name}_filter::<{self.size}>(seed)"


def lack(declaration: Declaration, needs: list[str]) -> str | None:
    """Why the declaration does not meet these needs."""
    has = declaration.abilities | {"NoRegimes", "NoRotation"}
    has -= {"NoRegimes"} if declaration.whole_counts else set()
    has -= {"NoRotation"} if declaration.has_rotation else set()
    return next((LACKS[need] for need in needs if need not in has), None)


def allowed(declaration: Declaration) -> list[str]:
    return [name for name, needs in NEEDS.items() if not lack(declaration, needs)]


def preferred(declaration: Declaration) -> Iterator[str]:
    """The engines that the declaration allows, the most exact first."""
    reals = len(declaration.states) - len(declaration.whole_counts)
    order = ["kalman"]
    if reals == 0 or (reals == 1 and not declaration.whole_counts):
        order += ["grid"]
    # Particles cover one state well, and several badly. A normal law needs readings that are normal about it.
    if "NormalReadings" in declaration.abilities or declaration.has_rotation:
        order += ["imm", "rao_blackwell"] + ["extended"] * (reals > 1)
    order += ["rao_blackwell"] + ["grid"] * (reals == 1) + ["particle", "imm", "extended"]
    return (name for name in dict.fromkeys(order) if name in allowed(declaration))


def engine(declaration: Declaration, name: str, size: int | None, ranges: list[list[float]] | None) -> Engine:
    """Only what has passed through here is written into Rust."""
    if name not in NEEDS:
        raise ModelError(f"there is no engine `{name}`; {suggestion(name, NEEDS)}")
    if reason := lack(declaration, NEEDS[name]):
        others = ", ".join(allowed(declaration)) or "none"
        raise ModelError(f"the engine `{name}` cannot run {declaration.name}, since {reason}; these can: {others}")
    if name == "grid":
        regimes = math.prod(declaration.whole_counts)
        is_exact = len(declaration.whole_counts) == len(declaration.states)
        size = size if size is not None else regimes if is_exact else min(64 * regimes, MOST_NODES)
        ends = tuple((float(low), float(high)) for low, high in ranges or [])
        if not all(-math.inf < low < high < math.inf for low, high in ends):
            raise ModelError(f"each of `ranges` must be finite and rise, but they are {ranges}")
        return Engine(name, count("size", size, 1, MOST_NODES), ends or None)
    if ranges is not None:
        raise ModelError(f"`ranges` are for a grid, and the engine is `{name}`")
    if name == "ensemble":
        return Engine(name, count("size", 64 if size is None else size, 2, 1024))
    if Engine(name).is_random:
        return Engine(name, count("size", 1024 if size is None else size, 2, 2**22))
    if size is not None:
        raise ModelError(f"the engine `{name}` has no `size`")
    return Engine(name)
