"""Writing a model as a crate of its own."""

import ctypes
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _build, _sources
from ._data import Rows
from ._errors import ModelError
from ._results import Estimates
from ._text import Text

if TYPE_CHECKING:
    from ._model import Model

#: The largest gap from the notebook that a replay allows, in standard deviations. Another processor's rounding
#: sends particles down other paths.
TOLERANCES = {"f64": 1e-6, "f32": 0.05, "random": 1.0}
#: Names that Rust, cargo or the exported workspace has taken.
TAKEN = set(
    "alloc as async await box break const continue core crate do dyn else enum extern false final firmware fn for gen "
    "if impl in let loop macro match mod move mut priv pub rand_distr ref return self statefold static std struct "
    "super test trait true try type unsafe use virtual where while yield".split()
)
#: Marks a folder that an earlier export wrote, and that may be written over.
SIGNATURE = "# Written by statefold's `export`."
CHAIN_NOTE = "/// The grid. Its `filter_in` builds the filter in place, where `filter` makes copies on the stack."


def _literal(values: Any) -> str:
    """Python prints the shortest digits that give the same float, and Rust reads them so."""
    text = str(np.asarray(values, np.float64).tolist())
    return text.replace("nan", "f64::NAN").replace("inf", "f64::INFINITY")


def _rows(values: Any) -> str:
    return "[\n" + "".join(f"    {_literal(own)},\n" for own in values) + "]"


def _constructor(model: "Model", parameters: dict[str, str]) -> tuple[str, str]:
    """An expression for the model in `f64`, and the statics that hold its tables."""
    tables: list[str] = []
    statics = ""
    for name in model._declaration.text.tables:
        table, stem = model._tables[name], f"TABLE_{len(tables)}"
        arrays = {f"{stem}_KNOTS_{k}": own for k, own in enumerate(table.knots)} | {stem: table.values.ravel()}
        statics += "".join(f"\nstatic {k}: [f64; {len(own)}] = {_literal(own)};" for k, own in arrays.items())
        axes = ", ".join(f"statefold::table::Axis::knots(&{own})" for own in list(arrays)[:-1])
        tables += [f"statefold::table::Table::new([{axes}], &{stem})?" + ".extrapolating()" * table.extrapolates]
    if not tables:
        return f"model::{model.name}::default()", ""
    return f"model::{model.name}::new({', '.join([*parameters.values(), *tables])})?", statics + "\n"


def _chain(model: "Model", module: str) -> str:
    """A grid as a constant, since building one needs an allocator."""
    if "Homogeneous" not in model._declaration.abilities or model._tables:
        raise ModelError(
            "a grid whose transition changes from step to step, or that reads tables, needs an allocator; "
            "export `with_engine('particle')`, or `with_engine('imm')` for regimes"
        )
    program = _sources.template("chain.rs", type=model.name, filter=model._engine.code())
    return _build.built({"main.rs": program, "model.rs": module}, "discretising", None).read_text()


def _sources_of(model: "Model", name: str, precision: str, seed: int) -> dict[str, str]:
    """The model, its filter, and the C functions."""
    declaration, engine, values = model._declaration, model._engine, model._values()
    names = declaration.parameters
    parameters = {k: _literal(values[names.places[k]].reshape(shape)) for k, shape in names.shapes.items()}
    text = declaration.text.with_defaults(parameters)
    module = (
        f"//! The declaration, with the fitted parameters as its defaults.\n\nstatefold::model! {{\npub {text}\n}}\n"
    )
    constructor, statics = _constructor(model, parameters)
    files, expression = {"model.rs": module}, engine.code(is_inline=True)
    sizes = {role: len(getattr(declaration, role)) for role in ("states", "observations", "inputs")}
    if engine.name == "grid":
        files["chain.rs"], expression = _chain(model, module), "CHAIN.filter(&model)?"
        chain = f"statefold::grid::GridChain<STATES, {engine.size}>"
        statics += f'\n{CHAIN_NOTE}\npub static CHAIN: {chain} = include!("chain.rs");\n'
    kind = f"{model.name}<'static, Real>" if model._tables else f"{model.name}<Real>"
    files["filter.rs"] = _sources.template(
        "crate/src/filter.rs",
        real=precision,
        type=kind,
        constructor=constructor,
        statics=statics,
        filter=expression,
        engine=engine,
        retune="" if engine.name == "grid" else " + statefold::running::Retune<Real, STATES, Model = Model>",
        seed=seed,
        seed_name="seed" if engine.is_random else "_seed",
        **sizes,
    )
    # A grid cannot be retuned without an allocator, and C is spared the tables.
    if model._tables:
        export = f"{name} => fitted::filter()?, with Run + SetState + Tails"
    elif engine.name == "grid":
        build = "|model, _, place| fitted::CHAIN.filter_in(place, &model)?"
        export = f"{name}: fitted::Model => {build},\n    with Run + Tails"
    else:
        parts = "Run + SetState + SetParameters + Tails"
        export = f"{name}: fitted::Model => |model, seed| fitted::filter_of(model, seed)?,\n    with {parts}"
    return files | {"export": export}


def _header(model: "Model", files: dict[str, str], export: str, name: str) -> str:
    """Builds the C functions here, which also shows that the crate compiles."""
    root = f"mod filter;\nmod model;\nuse filter as fitted;\nstatefold::export_c!({export});\n"
    try:
        path = _build.built(files | {"lib.rs": root}, f"building the exported {name}", Text(model.text))
    except ModelError:
        if model._declaration.is_ready:
            raise ModelError(f"{model.name} calls Rust functions, and so is not exported; use it from Rust") from None
        raise
    header = ctypes.CDLL(str(path))[f"{name}_header"]
    header.restype = ctypes.c_char_p
    return str(header().decode())


def write(
    model: "Model", folder: Path, expected: Estimates, rows: Rows, name: str | None, precision: str, seed: int
) -> Path:
    name = name or re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", model.name).lower()
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in TAKEN:
        raise ModelError(f"`{name}` cannot name a crate and its C functions; give another `name`, in lower case")
    if precision not in ("f64", "f32"):
        raise ModelError(f"the precision must be `f64` or `f32`, but is {precision!r}")
    manifest = folder / "Cargo.toml"
    is_ours = manifest.is_file() and manifest.read_text(errors="replace").startswith(SIGNATURE)
    if folder.exists() and not is_ours and any(folder.iterdir()):
        raise FileExistsError(f"{folder} holds other files than an earlier export; name a new or an empty folder")

    sources = _sources_of(model, name, precision, seed)
    export, carried = sources.pop("export"), _sources.files()
    files = {f"src/{file}": code for file, code in sources.items()}
    files[f"include/{name}.h"] = _header(model, sources, export, name)
    variances = np.diagonal(expected.covariance, axis1=1, axis2=2)
    values = {
        "name": name,
        "model": model.name,
        "engine": model._engine,
        "real": precision,
        "signature": SIGNATURE,
        "export": export,
        "steps": len(rows),
        "tolerance": TOLERANCES["random" if model._engine.is_random else precision],
        "observations": _rows(rows.observations),
        "inputs": _rows(rows.inputs),
        "means": _rows(expected.mean.to_numpy()),
        "variances": _rows(variances),
    }
    plain = ["Cargo.toml", "README.md", "src/lib.rs", "src/replay.rs", "tests/replay.rs", "c/Cargo.toml"]
    for file in [*plain, "c/src/lib.rs", "firmware/src/main.rs", "firmware/memory.x"]:
        # Cargo would take a template that had a manifest's name for a package.
        files[file] = _sources.template(f"crate/{file}".replace("Cargo.toml", "manifest.toml"), **values)
    if precision == "f64":
        files["tests/replay.rs"] += _sources.template("crate/tests/bits.rs", name=name)
    for file in (".cargo/config.toml", "run"):
        files[f"firmware/{file}"] = carried[f"examples/firmware/{file}"].decode()
    example = carried["examples/firmware/Cargo.toml"].decode().partition("\n")[2]
    files["firmware/Cargo.toml"] = re.sub(r"(?m)^statefold = .*", f'{name} = {{ path = ".." }}', example)
    files["Cargo.lock"] = files["firmware/Cargo.lock"] = carried["Cargo.lock"].decode()
    files[".gitignore"] = "target/\n"

    folder.mkdir(parents=True, exist_ok=True)
    for file, code in files.items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(code, encoding="utf-8")
    (folder / "firmware/run").chmod(0o755)
    # Files of another version must not stay among the library's.
    shutil.rmtree(folder / "statefold", ignore_errors=True)
    _sources.copy_to(folder / "statefold")
    return folder
