//! A file again, byte for byte, but for some new cells.

use std::ops::Range;

use super::Table;
use super::encoding::Originals;
use super::records::{self, Record};
use super::text::Text;
use crate::Result;

/// Copies a file from start to end, with edits on the way.
struct Splicer<'a> {
    text: &'a Text,
    body: &'a str,
    originals: Originals<'a>,
    done: usize,
    bytes: Vec<u8>,
}

impl Splicer<'_> {
    fn replace(&mut self, span: Range<usize>, ascii: &str) {
        self.bytes.extend(self.originals.take(&self.body[self.done..span.start]));
        self.originals.take(&self.body[span.clone()]);
        self.text.code.encode_ascii(ascii, &mut self.bytes);
        self.done = span.end;
    }

    fn insert(&mut self, at: usize, ascii: &str) {
        self.replace(at..at, ascii);
    }

    /// `new` has an entry for each column. Without a `delimiter`, commas take the spaces' place.
    fn row(
        &mut self,
        record: &Record,
        new: &[Option<String>],
        delimiter: Option<u8>,
        is_header: bool,
    ) {
        let separator = char::from(delimiter.unwrap_or(b',')).to_string();
        let quote =
            |cell: &str| if cell.contains(&separator) && !cell.contains('"') { "\"" } else { "" };
        let needed = new.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        let (mut before, end) = (record.span.start, record.span.end);
        for place in 0..record.spans.len().max(needed) {
            let span = record.spans.get(place).cloned().unwrap_or(end..end);
            self.replace(before..span.start, if place == 0 { "" } else { &separator });
            let old = &self.body[span.clone()];
            if let Some(Some(cell)) = new.get(place) {
                self.replace(span.clone(), &format!("{0}{cell}{0}", quote(cell)));
            } else {
                self.insert(span.start, quote(old));
                // A spreadsheet would run these as formulas.
                let name = old.trim_start_matches([' ', '"']);
                if is_header && name.trim_start().starts_with(['=', '+', '-', '@']) {
                    self.insert(span.end - name.len(), "'");
                }
                self.insert(span.end, quote(old));
            }
            before = span.end;
        }
        self.replace(before..end, "");
    }
}

impl Table {
    /// The file's bytes, with the ASCII text that `new` gives for a row and a column.
    pub fn rewrite(&self, new: impl Fn(usize, usize) -> Option<String>) -> Result<Vec<u8>> {
        let (text, body, delimiter) = (&self.text, self.text.body(), self.delimiter.byte());
        let originals = Originals::new(text.code, text.bytes());
        let (mut splicer, mut row) = (Splicer { text, body, originals, done: 0, bytes: vec![] }, 0);
        records::for_each(body, self.delimiter, |record| {
            if row < self.len() && record.line == self.line(row) {
                let cells: Vec<_> = (0..self.names.len()).map(|place| new(row, place)).collect();
                splicer.row(record, &cells, delimiter, false);
                row += 1;
            } else if Some(record.line) == self.layout.header_line {
                splicer.row(record, &[], delimiter, true);
            } else if delimiter.is_none() && record.cells.len() == self.names.len() {
                splicer.row(record, &[], delimiter, false);
            }
            Ok(true)
        })?;
        splicer.bytes.extend(splicer.originals.rest);
        Ok(splicer.bytes)
    }
}
