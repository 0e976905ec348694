//! The `statefold` binary, end to end.

mod fill;
mod layouts;
mod risk;
mod splitting;
mod stream;
mod times;

use std::fs;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::support::{CHF, Series, USD, assert_all_close, assert_close, column, rms_gap};

const RATES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/data/ecb_fx.csv");
const GIVEN: &str = "--params mu=-1.3,phi=0.99,sigma=0.1";

fn folder() -> PathBuf {
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR"))
        .join(std::thread::current().name().unwrap().replace(':', "_"));
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// Spaces part the arguments, and `~` is a space within one.
fn start(arguments: &str) -> std::process::Child {
    let argument = |word: &str| if word == "RATES" { RATES.into() } else { word.replace('~', " ") };
    let arguments = arguments.split_whitespace().map(argument);
    let mut command = Command::new(env!("CARGO_BIN_EXE_statefold"));
    command
        .args(arguments)
        .current_dir(folder())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

/// Stdout and stderr, or just stderr if it failed without writing any data.
fn run_bytes(arguments: &str, input: impl AsRef<[u8]>) -> Result<(Vec<u8>, String), String> {
    let mut child = start(arguments);
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    let (data, messages) = (output.stdout, String::from_utf8(output.stderr).unwrap());
    assert!(
        output.status.success() || data.is_empty() && matches!(output.status.code(), Some(1 | 2)),
        "{messages}"
    );
    if output.status.success() { Ok((data, messages)) } else { Err(messages) }
}

fn run(arguments: &str, input: impl AsRef<[u8]>) -> Result<(String, String), String> {
    run_bytes(arguments, input).map(|(data, messages)| (String::from_utf8(data).unwrap(), messages))
}

/// The output's first column and the messages, if the file is read as the prices 100, 101, 110, 111.
fn four_prices(flags: &str, file: impl AsRef<[u8]>) -> Result<(Vec<String>, String), String> {
    let (data, messages) = run(&format!("volatility - {GIVEN} {flags}"), file)?;
    let expected = [1.01f64, 110.0 / 101.0, 111.0 / 110.0].map(|ratio| 100.0 * ratio.ln());
    let found = column(&data, "return");
    if found.len() != 3 || found.iter().zip(expected).any(|(a, b)| (a - b).abs() > 1e-9) {
        return Err(format!("the returns are {found:?}"));
    }
    let labels = data.lines().skip(1).map(|line| line.split(',').next().unwrap().into());
    Ok((labels.collect(), messages))
}

/// Shows every case that fails, and not just the first.
#[track_caller]
fn assert_none(faults: impl IntoIterator<Item = String>) {
    let faults: Vec<_> = faults.into_iter().collect();
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

/// Each case is a file, some flags, and a part of the message that refuses it.
#[track_caller]
fn assert_refused(cases: &[(&str, &str, &str)]) {
    assert_none(cases.iter().filter_map(|(text, flags, cause)| {
        let outcome = run(&format!("volatility - {GIVEN} {flags}"), text);
        let is_named = outcome.as_ref().is_err_and(|message| message.contains(cause));
        (!is_named).then(|| format!("{outcome:?} lacks {cause}"))
    }));
}

fn on_rates(series: &Series, more: &str) -> (String, String) {
    let [mu, phi, sigma] = series.parameters;
    run(
        format!(
            "volatility RATES --column {} --params mu={mu},phi={phi},sigma={sigma} {more}",
            series.currency
        )
        .trim(),
        "",
    )
    .unwrap()
}

fn json(name: &str) -> serde_json::Value {
    serde_json::from_slice(&fs::read(folder().join(name)).unwrap()).unwrap()
}

#[test]
fn the_default_engine_matches_the_expected_files() {
    for series in [USD, CHF] {
        for (flag, name) in [("", "filtered_mean"), (" --smooth", "smoothed_mean")] {
            let (data, messages) = on_rates(&series, &format!("--summary s.json{flag}"));
            assert!(
                data.starts_with(
                    "date,return,log_variance,log_variance_sd,volatility\n1999-01-05,"
                )
            );
            assert_close(
                rms_gap(&column(&data, "log_variance"), &series.expected(name)),
                0.0,
                0.005,
            );
            assert_close(
                json("s.json")["log_likelihood"].as_f64().unwrap(),
                series.log_likelihood,
                0.1,
            );
            assert_eq!(messages.contains("warning: 2015-01-15"), series.currency == "CHF");
        }
    }
    assert_eq!(json("s.json")["observations"], 6657);
}

#[test]
fn every_engine_runs_on_both_series() {
    for (series, engine) in [USD, CHF]
        .iter()
        .flat_map(|series| ["switching", "particle", "online"].map(|engine| (series, engine)))
    {
        let (data, _) = on_rates(series, &format!("--engine {engine} --smooth"));
        // The median, since two of these engines flag the franc's shock and do not follow it.
        let mut gaps = column(&data, "log_variance");
        gaps.iter_mut()
            .zip(series.expected("smoothed_mean"))
            .for_each(|(a, b)| *a = (*a - b).abs());
        gaps.sort_by(f64::total_cmp);
        let deviation = crate::support::mean(&series.expected("filtered_sd"));
        assert_close(gaps[gaps.len() / 2], 0.0, deviation / 4.0);
    }
}

#[test]
fn a_fitted_model_is_saved_and_loaded() {
    let fitted =
        run("volatility RATES --column usd --engine switching --save m.json --summary s.json", "")
            .unwrap()
            .0;
    assert_close(json("s.json")["phi"].as_f64().unwrap(), 0.99265, 1e-4);
    assert_eq!(run("volatility RATES --column USD --load m.json --seed 9", "").unwrap().0, fitted);

    let fixture = include_str!("../fixtures/volatility_v1.json");
    let load = |text: &str| {
        fs::write(folder().join("old.json"), text).unwrap();
        run("volatility RATES --column USD --load old.json", "")
    };
    assert_close(
        rms_gap(&column(&load(fixture).unwrap().0, "log_variance"), &USD.expected("filtered_mean")),
        0.0,
        0.1,
    );
    let cases = [
        (fixture.replacen("\"version\":1", "\"version\":2", 1), "version 2"),
        (fixture[..300].into(), "damaged"),
        (fixture.replace("\"phi\":0.99", "\"phi\":1.5"), "`phi`"),
    ];
    for (text, cause) in cases {
        assert!(load(&text).unwrap_err().contains(cause), "{cause}");
    }
}

#[test]
fn holidays_are_spanned_and_longer_gaps_are_predicted_through() {
    let (data, messages) = run(
        &format!("volatility - {GIVEN}"),
        "p\n100\nNA\nNA\nNA\nNA\n110\nNA\nNA\nNA\nNA\nNA\n500\n505\n",
    )
    .unwrap();
    let rows: Vec<Vec<_>> = data.lines().skip(1).map(|line| line.split(',').collect()).collect();
    assert_eq!(
        rows.iter().map(|row| (row[0], row[1].is_empty())).collect::<Vec<_>>(),
        ["6", "7", "8", "9", "10", "11", "12", "13"].map(|n| (n, !["6", "13"].contains(&n)))
    );
    assert_close(rows[0][1].parse().unwrap(), 100.0 * 1.1f64.ln(), 1e-12);
    let means = column(&data, "log_variance");
    assert_close(means[6] + 1.3, 0.99f64.powi(6) * (means[0] + 1.3), 1e-5);
    assert!(
        messages.contains("4 holidays") && messages.contains("1 longer gap of 5 rows"),
        "{messages}"
    );
}

#[test]
fn outputs_are_whole_and_text_stays_text() {
    let text = "<script>&\u{1}\n1\n2\n3\n";
    run(&format!("volatility - {GIVEN} --plot p.svg"), text).unwrap();
    let svg = fs::read_to_string(folder().join("p.svg")).unwrap();
    assert!(
        svg.contains("&lt;script&gt;&amp;")
            && !svg.contains(['\u{1}'])
            && svg.trim_end().ends_with("</svg>")
    );
    assert!(run(&format!("volatility - {GIVEN} --plot p.svg"), "p\n1\n0\n").is_err());
    assert!(
        run(&format!("volatility p.svg {GIVEN} --plot p.svg"), "")
            .unwrap_err()
            .contains("already an input")
    );
    assert!(
        run(&format!("volatility - {GIVEN} --summary nowhere/s.json"), text)
            .unwrap_err()
            .contains("cannot write")
    );
    assert_eq!(
        (
            fs::read_to_string(folder().join("p.svg")).unwrap(),
            fs::read_dir(folder()).unwrap().count()
        ),
        (svg, 1)
    );
}

#[test]
fn a_closed_pipe_is_a_quiet_end() {
    let mut child = start("simulate --steps 100000000");
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[test]
fn simulated_prices_and_returns_give_one_volatility() {
    let data = run("simulate volatility --steps 300 --params phi=0.9", "").unwrap().0;
    let prices = run(&format!("volatility - {GIVEN} --column price"), &data).unwrap().0;
    let returns = run(&format!("volatility - {GIVEN} --column return --returns"), &data).unwrap().0;
    assert_all_close(&column(&prices, "return"), &column(&returns, "return")[1..], 1e-10);
}

#[test]
fn a_saved_model_refuses_an_unknown_field_and_names_a_newer_version_first() {
    let load = |fields: &str| {
        let known = r#""engine":"grid","format":"statefold volatility model","mu":0,"phi":0.9"#;
        fs::write(folder().join("m.json"), format!(r#"{{{known},"sigma":0.1,{fields}}}"#)).unwrap();
        run("volatility - --load m.json", "p\n1\n2\n")
    };
    assert!(load(r#""version":1"#).is_ok());
    assert!(load(r#""swtiching":null,"version":1"#).unwrap_err().contains("`swtiching`"));
    assert!(load(r#""switching":7,"tails":4,"version":2"#).unwrap_err().contains("version 2"));
}

#[test]
fn a_negative_value_is_not_taken_for_a_flag() {
    let cases = [
        ("simulate --missing -0.1", "--missing must be from 0 to 1"),
        ("simulate --missing -1e-3", "--missing must be from 0 to 1"),
        ("fill a --catalog b --noise -1e-3", "--noise must be above 0"),
        ("simulate --steps -5", "invalid value '-5' for '--steps"),
        ("volatility a --seed -1", "invalid value '-1' for '--seed"),
    ];
    assert_none(cases.into_iter().filter_map(|(arguments, cause)| {
        Some(run(arguments, "").unwrap_err()).filter(|message| !message.contains(cause))
    }));
}

#[test]
fn a_plots_ticks_fall_on_round_dates() {
    let ticks = |file: &str, text: String| {
        run(&format!("volatility {file} {GIVEN} --plot p.svg"), text).unwrap();
        fs::read_to_string(folder().join("p.svg")).unwrap()
    };
    let every = |seconds: usize| {
        let row = |n: usize| format!("{},{}\n", 1_672_650_420 + n * seconds, 100 + n % 3);
        format!("unix,p\n{}", (0..300).map(row).collect::<String>())
    };
    let cases = [
        (ticks("RATES --column USD", String::new()), ["2000", "2005", "2020"]),
        (ticks("-", every(86_400)), ["2023-03", "2023-05", "2023-09"]),
        (ticks("-", every(60)), ["2023-01-02 10:00", "2023-01-02 11:00", "2023-01-02 14:00"]),
    ];
    for (svg, labels) in cases {
        labels.iter().for_each(|tick| assert!(svg.contains(&format!("\n{tick}\n")), "{tick}"));
    }
}

#[test]
fn returns_far_from_zero_can_be_drawn() {
    run(&format!("volatility - {GIVEN} --returns --plot p.svg"), "p\n1\n").unwrap();
    assert!(fs::read_to_string(folder().join("p.svg")).unwrap().contains("\n0\n"));
}

#[test]
fn every_warning_of_the_filter_is_reported() {
    use statefold::{prelude::*, switching::SwitchingModel};

    let fixture = include_str!("../fixtures/volatility_v1.json");
    fs::write(folder().join("m.json"), fixture).unwrap();
    let returns = [0.3, -0.5, 1000.0, 0.2, -0.4];
    let file = returns.map(|y| format!("{y}\n")).concat();
    let messages = run("volatility - --returns --load m.json --summary s.json", file).unwrap().1;

    let model: SwitchingModel<f64, 1, 1, 7> =
        serde_json::from_value(json("m.json")["switching"].clone()).unwrap();
    let mut filter = model.filter();
    let raised = returns.map(|y| filter.step([y]).unwrap().health.warnings().count());
    let mut reported = [0; 5];
    for flag in json("s.json")["flagged"].as_array().unwrap() {
        let [row, reason] = ["date", "reason"].map(|key| flag[key].as_str().unwrap());
        assert!(messages.contains(&format!("warning: {row}: {reason}")), "{messages}");
        reported[row.parse::<usize>().unwrap() - 1] = reason.split("; ").count();
    }
    assert_eq!(reported, raised);
    assert!(messages.contains("outside the range") && messages.contains("surprised"), "{messages}");
}
