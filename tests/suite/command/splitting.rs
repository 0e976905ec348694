//! A file and a stream find the same cells.

use std::io::{BufRead, BufReader};

use super::*;

/// Four rows, in which `#` counts from 2 and `@` is the price.
fn table(header: &str, row: &str) -> String {
    let row = |(n, price): (u32, &str)| row.replace('#', &n.to_string()).replace('@', price) + "\n";
    format!("{header}\n{}", (2..).zip(["100", "101", "110", "111"]).map(row).collect::<String>())
}

#[track_caller]
fn assert_both_read(label: &str, texts: &[String]) {
    let fault = |text: &String, mode| match four_prices(&format!("--column close {mode}"), text) {
        Ok((labels, said)) if labels[0].starts_with(label) && !said.contains("skipped") => None,
        other => Some(format!("{mode} {text:?}: {other:?}")),
    };
    assert_none(texts.iter().flat_map(|text| ["", "--stream"].map(|m| fault(text, m))).flatten());
}

#[test]
fn the_row_names_of_r_have_no_name_in_the_header() {
    let quoted = table(r#""date","open","close""#, r##""#","2024-03-0#",7,@"##);
    let mut texts = [",", " ", "\t", ";"].map(|delimiter| quoted.replace(',', delimiter)).to_vec();
    texts.extend([
        quoted.replace('"', ""),
        table(r#""open" "close""#, r#""2024-03-0#" 7 @"#),
        table(r#""close""#, r#""2024-03-0#",@"#),
        table(r#""date" "name" "close""#, r##""#" "2024-03-0#" "A B" @"##),
    ]);
    assert_both_read("2024-03-03", &texts);
}

#[test]
fn another_cell_too_many_is_refused() {
    for text in [
        table("open,close", "#,7,@"),
        table("date,close", "2024-03-0#,1,@"),
        table(r#""name","close""#, r#""ABC",1,@"#),
        table(r#""date","close""#, r#""2024-03-0#",1,@"#),
    ] {
        for mode in ["", "--stream"] {
            let mut child = start(&format!("volatility - {GIVEN} --column close {mode}"));
            child.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
            let output = child.wait_with_output().unwrap();
            assert_eq!(output.status.code(), Some(1), "{mode} {text}");
        }
    }
}

#[test]
fn quotation_marks_and_times_part_the_same_cells() {
    let noted = table("date,note,close", "2024-03-0#,\"one,\n\n\"\"two\"\"\",@");
    assert_both_read(
        "2024-03-03",
        &[
            noted.replace('\n', "\r\n"),
            noted,
            table("date;\"a\nnote\";close", "2024-03-0#;x;@"),
            table("date,note,close", "2024-03-0#,12\" pipe,@"),
            table("date,note,close", "2024-03-0#,x,=\"@\""),
            table("date,note,close", "2024-03-0#,x,@").replacen(",x", ",\"x", 1),
            table("date,note,close", "2024-03-0#,x,@").replace("04,x", "04,\"x"),
            table("date open close", "2024-03-0# 5:00 PM 7 @"),
            table("date time close", "2024-03-0# 17:00 @"),
        ],
    );
}

#[test]
fn a_stray_quotation_mark_holds_a_stream_up_for_three_rows_at_most() {
    let mut child = start(&format!("volatility --stream {GIVEN} --column close"));
    let text = table("date,note,close", "2024-03-0#,x,@").replacen(",x", ",\"x", 1);
    child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    let (sender, rows) = std::sync::mpsc::channel();
    let output = BufReader::new(child.stdout.take().unwrap());
    std::thread::spawn(move || sender.send(output.lines().take(4).count()));
    let count = rows.recv_timeout(std::time::Duration::from_secs(60));
    drop(child.stdin.take());
    assert!(child.wait().unwrap().success() && count == Ok(4));
}
