//! Whether the lines after a quotation mark are a cell's text, or rows that a stray mark would swallow.

use std::ops::Range;

use super::numbers::{is_missing, is_number};
use super::time::is_date;

pub const LINE_ENDS: [char; 2] = ['\n', '\r'];
/// So many rows on end show a mark to be stray, wherever the next one is. A stream waits no longer.
const RUN: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Date,
    Number,
    Missing,
    Text,
}

fn is_value(kind: &Kind) -> bool {
    matches!(kind, Kind::Date | Kind::Number)
}

fn kinds(line: &str, delimiters: &[char]) -> Vec<Kind> {
    let kind = |cell: &str| match cell.trim().trim_matches('"') {
        cell if is_number(cell) => Kind::Number,
        cell if is_missing(cell) => Kind::Missing,
        cell if is_date(cell) => Kind::Date,
        _ => Kind::Text,
    };
    line.split(delimiters).map(kind).collect()
}

/// Whether `row` has its dates and numbers where `first` does.
fn is_alike(first: &[Kind], row: &[Kind]) -> bool {
    let pairs = || first.iter().zip(row).filter(|(own, _)| is_value(own));
    (row.len() > 1 || first.len() == 1)
        && pairs().any(|(own, other)| own == other)
        && pairs().all(|(own, other)| own == other || *other == Kind::Missing)
}

fn line_start(text: &str, at: usize) -> usize {
    text[..at].rfind(LINE_ENDS).map_or(0, |end| end + 1)
}

pub fn line_end(text: &str, at: usize) -> usize {
    let found = text.as_bytes()[at..].iter().position(|byte| matches!(byte, b'\n' | b'\r'));
    found.map_or(text.len(), |length| at + length)
}

fn line(text: &str, at: usize) -> &str {
    &text[line_start(text, at)..line_end(text, at)]
}

/// The lines that lie wholly between two places, but for blank ones.
fn between(text: &str, Range { start, end }: Range<usize>) -> impl Iterator<Item = &str> {
    let lines = text.get(line_end(text, start)..line_start(text, end)).unwrap_or("");
    lines.split(LINE_ENDS).filter(|line| !line.trim().is_empty())
}

/// More text cannot undo a yes, so a stream can tell as soon as a file would.
pub fn has_run_of_rows(text: &str, quoted: Range<usize>, delimiter: char) -> bool {
    let (first, mut run) = (kinds(line(text, quoted.start), &[delimiter]), 0);
    let is_row = |line: &str| match first.iter().any(is_value) {
        true => is_alike(&first, &kinds(line, &[delimiter])),
        // Above the data, the delimiter is not yet known.
        false => kinds(line, &[',', ';', '\t', '|', ' ']).iter().any(is_value),
    };
    between(text, quoted).any(|line| {
        run = if is_row(line) { run + 1 } else { 0 };
        run == RUN
    })
}

/// Of the later lines that two quotation marks enclose: how many look like rows, and how many there are.
pub fn rows_within(text: &str, quotes: Range<usize>, delimiter: char) -> (usize, usize) {
    let place = |at: usize| text[line_start(text, at)..at].matches(delimiter).count();
    let [first, last] = [quotes.start, quotes.end].map(|at| kinds(line(text, at), &[delimiter]));
    // A header has no values to compare with.
    let is_row = |row: &[Kind]| match first.iter().any(is_value) {
        true => is_alike(&first, row),
        false => row.len() == first.len() && row.len() > 1 && row.iter().any(is_value),
    };
    let ends_in_row = last.len() == first.len()
        && place(quotes.end) >= place(quotes.start)
        && is_alike(&first, &last);
    between(text, quotes).fold((ends_in_row.into(), 1), |(rows, lines), line| {
        (rows + usize::from(is_row(&kinds(line, &[delimiter]))), lines + 1)
    })
}
