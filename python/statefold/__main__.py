"""`python -m statefold fit MODEL DATA.csv`"""

import argparse
import sys
import warnings
from pathlib import Path

import pandas as pd

from . import DataError, Error, Model, __version__, ready_models


def _pair(text: str) -> tuple[str, str]:
    name, mark, value = text.partition("=")
    if not mark:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, but found `{text}`")
    return name.strip(), value.strip()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m statefold", description="Estimates the hidden state of a series.")
    parser.add_argument("--version", action="version", version=__version__)
    fit = parser.add_subparsers(required=True).add_parser(
        "fit", help="fit a model to a CSV file, and print the summary"
    )
    fit.add_argument("model", help="a file with a declaration, or a ready model's name")
    fit.add_argument("data", help="a CSV file with a column for each `obs` and `input`; - is stdin")
    pairs = {"--column": "take an `obs` or an `input` from a column of another name", "--fix": "hold a parameter"}
    for flag, help in (pairs | {"--start": "start the search for a parameter here"}).items():
        fit.add_argument(flag, type=_pair, action="append", default=[], metavar="NAME=VALUE", help=help)
    fit.add_argument("--engine", help="by default, the most exact one that the declaration allows")
    fit.add_argument("--size", type=int, help="the number of nodes, particles or members")
    fit.add_argument("--seed", type=int, default=0)
    fit.add_argument("--diagnose", action="store_true", help="also test the forecasts")
    fit.add_argument("--save", metavar="FIT.json", help="save the fit")
    fit.add_argument("--smooth", metavar="STATES.csv", help="write the smoothed states and their deviations")
    fit.add_argument("--plot", metavar="STATES.png", help="plot them; this needs matplotlib")
    fit.add_argument("--export", metavar="FOLDER", help="write the fitted filter as a crate")
    return parser


def _read(path: str, columns: dict[str, str], needed: list[str]) -> pd.DataFrame:
    try:
        frame = pd.read_csv(sys.stdin if path == "-" else path, float_precision="round_trip", skipinitialspace=True)
    except ValueError as error:
        raise DataError(f"{path} cannot be read as CSV: {error}") from None
    for name, column in columns.items():
        if column not in frame.columns:
            raise DataError(f"{path} has no column `{column}`; there are: {', '.join(frame.columns)}")
        frame[name] = frame[column]
    # A first column that the model does not read labels the rows.
    first = frame.columns[0]
    return frame if first in needed else frame.set_index(first, drop=False)


def _fit(options: argparse.Namespace) -> int:
    choices = {"params": dict(options.start), "engine": options.engine, "size": options.size}
    is_file = Path(options.model).exists() or not options.model.isidentifier()
    is_file &= options.model not in ready_models()
    model = Model.from_file(options.model, **choices) if is_file else Model(options.model, **choices)
    frame = _read(options.data, dict(options.column), model.observations + model.inputs)
    fit = model.fit(frame, fixed=dict(options.fix), seed=options.seed)
    print(fit.summary())
    if options.diagnose:
        print(fit.diagnose(frame, seed=options.seed))
    if options.save:
        fit.save(options.save)
    if options.smooth or options.plot:
        smoothed = fit.smooth(frame, seed=options.seed)
        if options.smooth:
            pd.concat([smoothed.mean, smoothed.deviation.add_suffix("_deviation")], axis=1).to_csv(options.smooth)
        if options.plot:
            smoothed.plot().savefig(options.plot)
    if options.export:
        fit.export(options.export, seed=options.seed)
    return 0 if fit.converged else 3


def main() -> int:
    options = _parser().parse_args()
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        return _fit(options)
    except (Error, ImportError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
