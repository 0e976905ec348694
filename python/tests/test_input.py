"""The forms that data and declarations may take, and what is said of those that are wrong."""

import numpy as np
import pandas as pd
import pytest
from conftest import LEVEL

import statefold
from statefold import DataError, ModelError


@pytest.mark.parametrize(
    ("old", "new", "line", "marked", "words"),
    [
        ("Normal(level, pace)", "Normal(levl, pace)", 7, "levl", "levl"),
        ("Diffuse", "Normal(/* é */ guess(pace), 1)", 6, "guess", "no function"),
        ("obs volume;", "obs volume", 6, "init", "expected"),
        ("(level, pace)", "(level, pace]", 7, "]", "expected `)`"),
        ("state level;", "state level; # the height", 4, "#", "`//`"),
        # None of these reaches the compiler.
        ("noise); }\n}", "noise); }\n} } fn main() {", 9, "}", "closes nothing"),
        ("noise); }\n}", "noise); }\n} struct Other {}", 9, "struct", "nothing may follow"),
        ("struct Level", '#[doc = include_str!("x")] struct Level', 1, "#", "attributes"),
        ("state level;", 'state level; let a = "}";', 4, '"', "cannot hold"),
        ("state level;", "state level; let a = '}';", 4, "'", "cannot hold"),
        ("Normal(level, pace)", "Normal(std :: process::abort(), pace)", 7, "std :: process::abort", "a path"),
        ("state level;", "state level; extern fn drop(x);", 4, "extern", "your own"),
        ("state level;", "state level; /* /* */", 4, "/*", "never closed"),
    ],
)
def test_a_mistake_gets_its_line_and_a_caret(old: str, new: str, line: int, marked: str, words: str) -> None:
    with pytest.raises(ModelError) as caught:
        statefold.Model(LEVEL.replace(old, new))
    message, source, carets = str(caught.value).split("\n")
    assert caught.value.line == line and message.startswith(f"line {line}: ") and words in message
    assert source[carets.index("^") : len(carets)] == marked


def test_unknown_names_get_a_suggestion(level: statefold.Fit, nile: pd.DataFrame) -> None:
    cases = {
        "did you mean `StochVol`": lambda: statefold.Model("Stochvol"),
        "did you mean `pace`": lambda: level.with_params(pase=1),
        "did you mean `kalman`": lambda: level.with_engine("Kalman"),
        "`Diffuse` start .* these can: kalman$": lambda: level.with_engine("particle"),
        "no value: noise, pace": lambda: statefold.Model(LEVEL).filter(nile),
        "`noise` must be finite and above 0": lambda: level.with_params(noise=-1).smooth(nile),
        "`noise` must be finite": lambda: level.with_params(noise=np.nan),
        "no value to be fixed at": lambda: statefold.Model(LEVEL).fit(nile, fixed=["pace"]),
        "cannot be simulated": lambda: level.simulate(5),
        "starts with `struct": lambda: statefold.Model(""),
    }
    for words, call in cases.items():
        with pytest.raises(ModelError, match=words):
            call()


def test_bad_data_is_named_with_its_row(cart: statefold.Model, drive: pd.DataFrame) -> None:
    def spoiled(column: str, value: object) -> pd.DataFrame:
        frame = drive.astype({column: object if isinstance(value, str) else float})
        frame.loc["2024-12-01", column] = value
        return frame

    row = r"row 2024-12-01 \(position 335\)"
    cases = {
        "no column for the input `force`; did you mean `Force`": drive.rename(columns={"force": "Force"}),
        f"`force` is text: {row} holds 'n/a'": spoiled("force", "n/a").astype({"force": str}),
        rf"`fix\[1\]` is infinite in {row}": spoiled("fix[1]", -np.inf),
        f"{row}: .*`force` is missing": spoiled("force", np.nan),
        f"{row}: .*dt.* must be": spoiled("dt", -1),
        "`dt` is not numeric": drive.assign(dt=pd.Timedelta("1s")),
        "several columns named `dt`": pd.concat([drive, drive["dt"]], axis=1),
        "no rows": drive[:0],
        r"its shape is \(4, 3\)": np.zeros((4, 3)),
    }
    for words, data in cases.items():
        for call in (cart.filter, cart.smooth, cart.fit, cart.diagnose):
            with pytest.raises(DataError, match=words):
                call(data)
    with pytest.raises(DataError, match="needs `inputs`"):
        cart.forecast(drive, 3)


def test_a_refused_step_loses_nothing(cart: statefold.Model) -> None:
    running = cart.start()
    running.step(fix=[1e6, 1e6], dt=0, force=0)
    before = running.save()
    for words, values in {
        "infinite": {"fix": np.inf},
        "did you mean `fix`": {"fx": 1},
        "shape": {"fix": [1] * 3},
    }.items():
        with pytest.raises(DataError, match=words):
            running.step(dt=1, force=0, **values)
    with pytest.raises(DataError, match="damaged"):
        running.restore(before[:-1])
    assert running.save() == before


def test_every_form_of_data_gives_the_same_bits(cart: statefold.Model, drive: pd.DataFrame) -> None:
    array = drive[["fix[0]", "fix[1]", "dt", "force"]].to_numpy()
    forms = [
        array,
        np.ma.masked_equal(np.nan_to_num(array, nan=-9), -9),
        array.tolist(),
        {"fix": array[:, :2], "dt": array[:, 2], "force": array[:, 3]},
        drive.astype("Float64"),
        drive.astype(object).assign(note="x"),
        drive.rename(columns={"fix[0]": "fix_0", "fix[1]": "fix_1"}),
    ]
    for data in forms:
        assert np.array_equal(cart.filter(data).mean, cart.filter(drive).mean)


def test_doubtful_results_warn(level: statefold.Fit, nile: pd.DataFrame) -> None:
    with pytest.warns(statefold.EstimateWarning, match="from row 190[01]") as caught:
        filtered = level.filter(nile["volume"].mask(nile.index == 1900, 1e5))
    assert filtered.warnings["surprised"][1900] and caught[0].filename == __file__
    with pytest.warns(statefold.EstimateWarning, match="do not rise"):
        level.filter(nile.set_index(pd.date_range("2000", periods=100))[::-1])
    with pytest.warns(statefold.EstimateWarning, match="not converged"):
        level.with_params(noise=5, pace=900).fit(nile, iterations=1, starts=1)


def test_a_forecast_continues_the_index(level: statefold.Fit, nile: pd.DataFrame) -> None:
    for index in (pd.date_range("2000", periods=102, freq="B"), pd.period_range("2000Q1", periods=102, freq="Q")):
        ahead = level.forecast(nile.set_index(index[:100]), 2)
        assert ahead.mean.index.equals(index[100:]) and len(ahead.plot("volume").axes) == 1
    assert list(level.forecast(nile.drop(1900), 2).mean.index) == [1, 2]
