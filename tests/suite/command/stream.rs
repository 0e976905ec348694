//! `--stream`, killed and restarted.

use std::io::{BufRead, BufReader};

use super::*;

/// Dated prices with a holiday and a longer gap.
fn prices() -> Vec<String> {
    let rates = fs::read_to_string(RATES).unwrap();
    let line = |(n, line): (usize, &str)| {
        let cells: Vec<_> = line.split(',').collect();
        format!("{},{}\n", cells[0], if n == 20 || (50..57).contains(&n) { "" } else { cells[1] })
    };
    rates.lines().take(200).enumerate().map(line).collect()
}

fn fresh(flags: &str) -> String {
    drop(fs::remove_file(folder().join("state.json")));
    format!("volatility --stream {GIVEN} --checkpoint state.json {flags}")
}

#[test]
fn a_stream_gives_the_rows_of_a_file() {
    let flags = format!("{GIVEN} --engine particle --risk 0.05");
    let (streamed, _) = run(&format!("volatility --stream {flags}"), prices().concat()).unwrap();
    assert_eq!(streamed, run(&format!("volatility - {flags}"), prices().concat()).unwrap().0);
    assert!(run("volatility --stream", "1\n2\n").unwrap_err().contains("--params"));
}

#[test]
fn each_line_is_answered_at_once_and_a_kill_loses_none() {
    let (lines, flags) = (prices(), "--engine particle --risk 0.01");
    let (unbroken, _) = run(&fresh(flags), lines.concat()).unwrap();
    let (command, mut rows) = (fresh(flags), String::new());
    // Each stretch ends on a line that has a row, which shows that it has been taken.
    for (stretch, count) in [(0..10, 9), (10..55, 44), (55..56, 1)] {
        let mut child = start(&command);
        child.stdin.as_mut().unwrap().write_all(lines[stretch].concat().as_bytes()).unwrap();
        let mut output = BufReader::new(child.stdout.take().unwrap());
        (0..count).for_each(|_| assert!(output.read_line(&mut rows).unwrap() > 0));
        child.kill().unwrap();
        child.wait().unwrap();
    }
    let saved = fs::read(folder().join("state.json")).unwrap();
    assert_eq!(rows.clone() + &run(&command, lines[56..].concat()).unwrap().0, unbroken);

    // From the top again, the row that was written last may be repeated.
    fs::write(folder().join("state.json"), &saved).unwrap();
    let (replayed, _) = run(&command, lines.concat()).unwrap();
    assert!(
        unbroken.ends_with(&replayed)
            && (0..=1).contains(&(replayed.lines().count() + 54 - unbroken.lines().count()))
    );

    fs::write(folder().join("state.json"), &saved).unwrap();
    let refusal = |command: &str, input: String| run(command, input).unwrap_err();
    assert!(refusal(&command, lines.concat().replace(&lines[30], "")).contains("differs"));
    assert!(refusal(&command, lines[..30].concat()).contains("ends after"));
    assert!(refusal(&command.replace("0.99", "0.98"), String::new()).contains("another model"));
    assert!(refusal(&format!("{command} --returns"), String::new()).contains("flags"));
    assert_eq!(fs::read(folder().join("state.json")).unwrap(), saved);
    fs::write(folder().join("state.json"), &saved[..saved.len() / 2]).unwrap();
    assert!(refusal(&command, String::new()).contains("damaged"));
}

#[test]
fn a_switching_checkpoint_survives_a_move_to_another_machine() {
    let lines = prices();
    let command = "volatility --stream --checkpoint state.json --engine switching --params mu=-1.3,phi=0.93,sigma=0.23";
    drop(fs::remove_file(folder().join("state.json")));
    run(command, lines[..30].concat()).unwrap();
    let saved = fs::read(folder().join("state.json")).unwrap();
    let (here, _) = run(command, lines[30..45].concat()).unwrap();

    // Under this setting glibc's `exp` and `ln` round as on a processor without FMA.
    fs::write(folder().join("state.json"), &saved).unwrap();
    fs::write(folder().join("rest.csv"), lines[30..45].concat()).unwrap();
    let moved = Command::new(env!("CARGO_BIN_EXE_statefold"))
        .args(command.split(' '))
        .env("GLIBC_TUNABLES", "glibc.cpu.hwcaps=-FMA,-FMA4,-AVX2")
        .current_dir(folder())
        .stdin(fs::File::open(folder().join("rest.csv")).unwrap())
        .output()
        .unwrap();
    assert!(moved.status.success(), "{}", String::from_utf8_lossy(&moved.stderr));
    let means = |rows: &str| column(&format!("date,return,mean,sd,volatility\n{rows}"), "mean");
    assert_all_close(&means(str::from_utf8(&moved.stdout).unwrap()), &means(&here), 1e-9);
    assert!(run(&command.replace("0.93", "0.94"), "").unwrap_err().contains("another model"));
}

#[test]
fn a_half_line_waits_for_its_end() {
    let whole = "date,p,note\n1999-01-27,1.15,\n1999-01-28,1.14,\"a\nb\"\n1999-01-29,1.1384,\n";
    let (unbroken, _) = run(&fresh("--column p"), whole).unwrap();
    for cut in whole.find("1999-01-28").unwrap()..whole.len() {
        let command = fresh("--column p");
        let (before, said) = run(&command, &whole[..cut]).unwrap();
        assert_eq!(before + &run(&command, whole).unwrap().0, unbroken, "at {cut}");
        assert_eq!(said.contains("has no end yet"), !whole[cut..].starts_with("1999"), "{said}");
    }
}

#[test]
fn a_changed_digit_anywhere_in_the_progress_is_refused() {
    let (command, path) = (fresh("--risk 0.05"), folder().join("state.json"));
    run(&command, prices()[..22].concat()).unwrap();
    let saved = fs::read_to_string(&path).unwrap();
    let refuses = |damaged: &str, command: &str| {
        fs::write(&path, damaged).unwrap();
        run(command, "").is_err_and(|error| error.contains("damaged"))
    };
    let progress = saved.find("\"progress\"").unwrap();
    let starts_number = |&at: &usize| {
        saved.as_bytes()[at].is_ascii_digit() && !saved.as_bytes()[at - 1].is_ascii_digit()
    };
    for at in (progress..saved.len()).filter(starts_number) {
        let digit = if &saved[at..=at] == "1" { "2" } else { "1" };
        assert!(
            refuses(&[&saved[..at], digit, &saved[at + 1..]].concat(), &command),
            "{}",
            &saved[at..]
        );
    }
    assert!(refuses(&saved.replacen("\"version\":3", "\"version\":1", 1), &command));
    assert!(!refuses(&format!("{:#}", saved.parse::<serde_json::Value>().unwrap()), &command));

    // Version 1 has no checksum.
    let old = released()[0]["state"].as_str().unwrap().to_string();
    assert!(!refuses(&old, &command));
    for (place, value) in [("/value", -1), ("/variance", -1), ("/feed/columns/value", 9)] {
        let mut damaged: serde_json::Value = old.parse().unwrap();
        *damaged["progress"].pointer_mut(place).unwrap() = value.into();
        assert!(refuses(&damaged.to_string(), &command), "{place}");
    }
}

#[test]
fn a_checkpoint_of_version_1_finds_its_column_between_spaces() {
    let lines = "date open close\n2023-01-02 10:00 7 100\n2023-01-02 10:01 8 101\n";
    let command = fresh("--column 4");
    let saved = include_str!("../../fixtures/spaced_stream_7203446.json");
    for before in ["", lines] {
        fs::write(folder().join("state.json"), saved).unwrap();
        let (row, _) = run(&command, format!("{before}2023-01-02 10:02 9 110\n")).unwrap();
        let found = column(&format!("date,return\n{row}"), "return");
        assert_all_close(&found, &[100.0 * (110.0f64 / 101.0).ln()], 1e-9);
    }
}

#[test]
fn bare_numbers_start_again_only_when_told() {
    let command = fresh("--returns");
    run(&command, "0.5\n0.25\n").unwrap();
    assert!(run(&command, "0.5\n").unwrap().0.starts_with("3,0.5,"));
    assert!(
        run(&format!("{command} --replay"), "0.5\n0.25\n0.5\n-1\n")
            .unwrap()
            .0
            .starts_with("4,-1.0,")
    );
}

#[test]
fn a_bad_line_is_reported_and_loses_nothing() {
    let (command, mut lines) = (format!("volatility --stream {GIVEN}"), prices());
    let (clean, _) = run(&command, lines.concat()).unwrap();
    let endless = "9".repeat(3 << 20);
    let bad = [
        "1999-02-01,abc",
        "1999-02-01,-1",
        "1999-02-01",
        "1999-02-01,1.1,1.2",
        "1999-02-01,1e999",
        "Total,45.2",
        &endless,
    ];
    lines.splice(30..30, bad.map(|line| format!("{line}\r\n")));
    let (rows, messages) = run(&command, lines.concat()).unwrap();
    assert_eq!(rows, clean);
    assert!(
        (31..38).all(|line| messages.contains(&format!("line {line} is skipped"))),
        "{messages}"
    );
}

#[test]
fn a_stream_is_read_as_people_write_it() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let cases = [
        ("", b"100\n101.0\n110".to_vec()),
        ("", "\u{feff}Kurs\r100,0\r101,0\r110,0\r".into()),
        ("", utf16("\u{feff}Prices in 2023\nday;price\n02.01.2023;100,00\n\n03.01.2023;101,00\n04.01.2023;110\n")),
        ("", "1700000000 100\n1700000001  101\n1700000002 110\n".into()),
        ("--column close", "Date,Open,Close\n\"Jan 2, 2023\",1,\"1,000.0\"\n\"Jan 3, 2023\",1,1010\n\"Jan 4, 2023\",1,1100\n".into()),
    ];
    for (flags, input) in cases {
        let (rows, _) = run(&format!("volatility --stream {GIVEN} {flags}"), input).unwrap();
        assert_all_close(
            &column(&rows.replace(", ", " "), "return"),
            &[1.01f64, 110.0 / 101.0].map(|ratio| 100.0 * ratio.ln()),
            1e-9,
        );
    }
    for (input, flag) in [("1,250\n", "--decimal"), ("1.5,2.5\n", "--column")] {
        let output = start_with(&format!("volatility --stream {GIVEN}"), input);
        assert!(
            !output.status.success() && String::from_utf8(output.stderr).unwrap().contains(flag)
        );
    }
}

fn start_with(arguments: &str, input: &str) -> std::process::Output {
    let mut child = start(arguments);
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    child.wait_with_output().unwrap()
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "ten million lines take minutes"]
fn memory_holds_over_ten_million_lines() {
    let mut child = start(&fresh("--returns"));
    let (mut input, mut output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let drain = std::thread::spawn(move || BufReader::new(&mut output).lines().count());
    let mut peak_after = |thousands: usize| {
        let lines: String =
            (0..1000).map(|t| format!("{:.4}\n", 0.7 * f64::from(t).sin())).collect();
        (0..thousands).for_each(|_| input.write_all(lines.as_bytes()).unwrap());
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let kilobytes = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        kilobytes.parse::<u64>().unwrap()
    };
    let (early, late) = (peak_after(500), peak_after(9500));
    drop(input);
    assert!(child.wait().unwrap().success() && drain.join().unwrap() == 10_000_001);
    assert!(late < early + 2000, "{early} kB grew to {late} kB");
}

fn released() -> Vec<serde_json::Value> {
    serde_json::from_str(include_str!("../../fixtures/streams_7203446.json")).unwrap()
}

#[test]
fn checkpoints_and_models_of_7203446_go_on_as_they_did() {
    let records = released();
    assert_eq!(records.len(), 6);
    for record in records {
        let text = |key: &str| record[key].as_str().unwrap();
        let model = record["model"].as_str();
        let model = model.unwrap_or(include_str!("../../fixtures/volatility_v1.json"));
        fs::write(folder().join("model.json"), model).unwrap();
        fs::write(folder().join("state.json"), text("state")).unwrap();
        let command = format!("volatility --stream {} --checkpoint state.json", text("flags"));
        let (rows, _) = run(&command, text("input")).unwrap();
        let (names, tolerance) = match text("name") {
            // The rule of recovery may change.
            "wild grid" => ("return", 1e-5),
            // Two runs of three steps, with a deviation of 0.4 and over 512 particles in effect.
            "particle" => {
                ("return,log_variance", crate::support::ERRORS * 0.4 * (6.0f64 / 512.0).sqrt())
            }
            _ => (text("header").strip_prefix("date,").unwrap(), 1e-5),
        };
        for name in names.split(',') {
            let [found, expected] = [&*rows, text("rows")]
                .map(|rows| column(&format!("{}\n{rows}", text("header")), name));
            assert_all_close(&found, &expected, tolerance);
        }
    }
}
