//! From text to records. A CSV crate would neither say where a cell lies, nor doubt a quotation mark.

use std::ops::Range;

use csv::StringRecord;

use super::Delimiter;
use super::numbers::{is_missing, is_number};
use super::time::{is_clock, is_date};
use super::words::same_words;
use crate::Result;

#[derive(Default)]
pub struct Record {
    /// The line on which it starts.
    pub line: usize,
    pub cells: StringRecord,
    /// Where it lies in the text, without its line end.
    pub span: Range<usize>,
    /// Where each cell lies, with its quotation marks.
    pub spans: Vec<Range<usize>>,
    pub doubt: Option<Doubt>,
    /// A header has given the time of day a column of its own.
    has_clock_column: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Doubt {
    /// A cell starts with a quotation mark that was taken for text.
    StrayQuote,
    /// A quoted cell holds a line that looks like a row.
    RowInCell,
}

const LINE_ENDS: [char; 2] = ['\n', '\r'];

/// Shows `visit` each record, while it returns true.
pub fn for_each(
    text: &str,
    delimiter: Delimiter,
    mut visit: impl FnMut(&Record) -> Result<bool>,
) -> Result {
    let (mut record, mut start) = (Record { line: 1, ..Record::default() }, 0);
    while start < text.len() {
        // Files that were joined have a byte-order mark each.
        start = text.len() - text[start..].trim_start_matches('\u{feff}').len();
        record.cells.clear();
        record.spans.clear();
        (record.span, record.doubt) = (start..start, None);
        let inner_lines = match delimiter.byte() {
            Some(byte) => record.split_at(byte, text),
            None => record.split_at_spaces(delimiter, text),
        };
        if !visit(&record)? {
            break;
        }
        let ending =
            ["\n", "\r\n", "\r\r\n"].iter().find(|end| text[record.span.end..].starts_with(*end));
        start = record.span.end + ending.map_or(1, |end| end.len());
        record.line += 1 + inner_lines;
    }
    Ok(())
}

/// The next of these bytes, or the end.
fn next_of(text: &str, from: usize, bytes: [u8; 3]) -> usize {
    let found = text.as_bytes()[from..].iter().position(|byte| bytes.contains(byte));
    found.map_or(text.len(), |length| from + length)
}

fn line_end(text: &str, from: usize) -> usize {
    next_of(text, from, *b"\n\r\r")
}

fn after_spaces(text: &str, from: usize) -> usize {
    from + text[from..].bytes().take_while(|&byte| byte == b' ').count()
}

impl Record {
    fn push(&mut self, cell: &str, span: Range<usize>) {
        let cell = cell.trim_end_matches('\0');
        // The formula by which an export keeps a spreadsheet from reformatting a cell.
        let literal = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
        self.cells.push_field(literal.unwrap_or(cell));
        self.spans.push(span);
    }

    /// Returns the number of line ends within its cells.
    fn split_at(&mut self, delimiter: u8, text: &str) -> usize {
        let (mut start, mut lines, ends) = (self.span.start, 0, [delimiter, b'\n', b'\r']);
        loop {
            let open = after_spaces(text, start);
            let is_quoted = text[open..].starts_with('"');
            let close = is_quoted.then(|| self.closing(text, open, delimiter)).flatten();
            let end = next_of(text, close.unwrap_or(start), ends);
            if let Some(close) = close {
                let inside = &text[open + 1..close];
                lines += inside.matches(if inside.contains('\n') { '\n' } else { '\r' }).count();
                self.push(&(inside.replace("\"\"", "\"") + &text[close + 1..end]), start..end);
            } else {
                self.doubt = is_quoted.then_some(Doubt::StrayQuote).or(self.doubt);
                self.push(&text[start..end], start..end);
            }
            if text.as_bytes().get(end) != Some(&delimiter) {
                self.span.end = end;
                return lines;
            }
            start = end + 1;
        }
    }

    /// The quotation mark that closes the one at `open`; `None` if that is a stray one.
    fn closing(&mut self, text: &str, open: usize, delimiter: u8) -> Option<usize> {
        let mut close = open + 1 + text[open + 1..].find('"')?;
        while text[close + 1..].starts_with('"') {
            close += 2 + text[close + 2..].find('"')?;
        }
        let (inside, next) = (&text[open + 1..close], after_spaces(text, close + 1));
        let ends_cell =
            text.as_bytes().get(next).is_none_or(|c| [delimiter, b'\n', b'\r'].contains(c));
        if !inside.contains(LINE_ENDS) {
            let opens_another = inside.trim_end().ends_with(delimiter as char);
            return (ends_cell || !opens_another).then_some(close);
        } else if !ends_cell {
            return None;
        }
        let (rows, lines) = rows_within(text, open..close, delimiter as char);
        self.doubt = (rows > 0).then_some(Doubt::RowInCell).or(self.doubt);
        (rows == 0 || 2 * rows < lines).then_some(close)
    }

    fn split_at_spaces(&mut self, delimiter: Delimiter, text: &str) -> usize {
        self.span.end = line_end(text, self.span.start);
        let gap = if delimiter == Delimiter::Aligned { "  " } else { " " };
        let cells = text[self.span.clone()].split(gap).flat_map(|cell| cell.split('\t'));
        for cell in cells.map(str::trim).filter(|cell| !cell.is_empty()) {
            let start = cell.as_ptr().addr() - text.as_ptr().addr();
            // A time belongs to the date before it, and a quoted name stays whole.
            let is_half = ["AM", "PM"].contains(&cell);
            let is_time =
                is_half || cell.contains(':') && cell.starts_with(|c: char| c.is_ascii_digit());
            let goes_on = |last: &str| {
                last.starts_with('"') && last.matches('"').count() == 1
                    || is_time
                        && delimiter == Delimiter::Space
                        && (is_date(last) && !self.has_clock_column || is_half && is_clock(last))
            };
            match self.spans.last_mut() {
                Some(last) if goes_on(&text[last.clone()]) => last.end = start + cell.len(),
                _ => self.spans.push(start..start + cell.len()),
            }
        }
        self.cells.extend(self.spans.iter().map(|span| text[span.clone()].trim_matches('"')));
        let names = || self.cells.iter().zip(self.cells.iter().skip(1));
        self.has_clock_column |=
            names().any(|(a, b)| !is_number(a) && same_words(a, "date") && same_words(b, "time"));
        0
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Date,
    Number,
    Missing,
    Text,
}

/// Of the later lines that two quotation marks enclose: how many look like rows, having their dates
/// and numbers where the first line does, and how many there are.
fn rows_within(text: &str, quotes: Range<usize>, delimiter: char) -> (usize, usize) {
    let kinds = |line: &str| -> Vec<Kind> {
        let kind = |cell: &str| match cell.trim().trim_matches('"') {
            cell if is_number(cell) => Kind::Number,
            cell if is_missing(cell) => Kind::Missing,
            cell if is_date(cell) => Kind::Date,
            _ => Kind::Text,
        };
        line.split(delimiter).map(kind).collect()
    };
    let line_start = |at: usize| text[..at].rfind(LINE_ENDS).map_or(0, |end| end + 1);
    let line = |at: usize| &text[line_start(at)..line_end(text, at)];
    let place = |at: usize| text[line_start(at)..at].matches(delimiter).count();
    let is_value = |kind: &Kind| matches!(kind, Kind::Date | Kind::Number);

    let (first, last) = (kinds(line(quotes.start)), kinds(line(quotes.end)));
    let is_alike = |row: &[Kind]| {
        let pairs = || first.iter().zip(row).filter(|(own, _)| is_value(own));
        (row.len() > 1 || first.len() == 1)
            && pairs().any(|(own, other)| own == other)
            && pairs().all(|(own, other)| own == other || *other == Kind::Missing)
    };
    // A header has no values to compare with.
    let is_row = |row: &Vec<Kind>| match first.iter().any(is_value) {
        true => is_alike(row),
        false => row.len() == first.len() && row.len() > 1 && row.iter().any(is_value),
    };
    let between = text[line_end(text, quotes.start)..line_start(quotes.end)].split(LINE_ENDS);
    let between = between.filter(|line| !line.trim().is_empty()).map(kinds);
    let ends_in_row =
        last.len() == first.len() && place(quotes.end) >= place(quotes.start) && is_alike(&last);
    between.fold((ends_in_row.into(), 1), |(rows, lines), row| {
        (rows + usize::from(is_row(&row)), lines + 1)
    })
}
