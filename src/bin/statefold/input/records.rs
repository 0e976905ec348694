//! From text to records, for files and streams alike. A CSV crate would neither say where a cell lies,
//! nor doubt a quotation mark.

use std::ops::Range;

use csv::StringRecord;

use super::Delimiter;
use super::numbers::is_number;
use super::swallowed::{LINE_ENDS, has_run_of_rows, line_end, rows_within};
use super::time::{is_clock, is_date};
use super::words::same_words;
use crate::Result;

#[derive(Clone, Default)]
pub struct Record {
    /// The line on which it starts.
    pub line: usize,
    pub cells: StringRecord,
    /// Where it lies in the text, without its line end.
    pub span: Range<usize>,
    /// Where each cell lies, with its quotation marks.
    pub spans: Vec<Range<usize>>,
    pub starts_quoted: bool,
    pub doubt: Option<Doubt>,
    /// More text could still close a quotation mark that was taken for a stray one.
    pub is_open: bool,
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

/// Shows `visit` each record, while it returns true.
pub fn for_each(
    text: &str,
    delimiter: Delimiter,
    mut visit: impl FnMut(&Record) -> Result<bool>,
) -> Result {
    let (mut record, mut start) = (Record { line: 1, ..Record::default() }, 0);
    while start < text.len() {
        let inner_lines = record.read(text, start, delimiter);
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

/// Two quotation marks stand for one within a cell.
fn next_lone_quote(text: &str, from: usize) -> Option<usize> {
    let mut quote = from + text[from..].find('"')?;
    while text[quote + 1..].starts_with('"') {
        quote += 2 + text[quote + 2..].find('"')?;
    }
    Some(quote)
}

fn after_spaces(text: &str, from: usize) -> usize {
    from + text[from..].bytes().take_while(|&byte| byte == b' ').count()
}

impl Record {
    /// Becomes the record at `start`. Returns the number of line ends within its cells.
    pub fn read(&mut self, text: &str, start: usize, delimiter: Delimiter) -> usize {
        // Files that were joined have a byte-order mark each.
        let start = text.len() - text[start..].trim_start_matches('\u{feff}').len();
        self.cells.clear();
        self.spans.clear();
        (self.span, self.doubt, self.is_open) = (start..start, None, false);
        self.starts_quoted = text[after_spaces(text, start)..].starts_with('"');
        match delimiter.byte() {
            Some(byte) => self.split_at(byte, text),
            None => self.split_at_spaces(delimiter, text),
        }
    }

    fn push(&mut self, cell: &str, span: Range<usize>) {
        let cell = cell.trim_end_matches('\0');
        // The formula by which an export keeps a spreadsheet from reformatting a cell.
        let literal = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
        self.cells.push_field(literal.unwrap_or(cell));
        self.spans.push(span);
    }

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
        let Some(close) = next_lone_quote(text, open + 1) else {
            self.is_open |= !has_run_of_rows(text, open..text.len(), delimiter as char);
            return None;
        };
        let (inside, next) = (&text[open + 1..close], after_spaces(text, close + 1));
        let ends_cell =
            text.as_bytes().get(next).is_none_or(|c| [delimiter, b'\n', b'\r'].contains(c));
        if !inside.contains(LINE_ENDS) {
            let opens_another = inside.trim_end().ends_with(delimiter as char);
            return (ends_cell || !opens_another).then_some(close);
        } else if !ends_cell || has_run_of_rows(text, open..close, delimiter as char) {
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
