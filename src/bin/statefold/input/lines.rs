//! A stream's records, as soon as they have come, in constant memory.

use std::io::{ErrorKind, Read};
use std::path::Path;

use encoding_rs::{Decoder, Encoding, UTF_8};

use super::records::Record;
use super::swallowed::{LINE_ENDS, line_end};
use super::text::MAX_LINE;
use super::{Delimiter, Format, encoding};
use crate::Result;

pub struct Lines {
    source: Box<dyn Read>,
    given: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    bytes: Vec<u8>,
    /// What has been decoded, of which the first `taken` bytes have been handed out.
    text: String,
    taken: usize,
    number: u64,
    follows_return: bool,
    /// Whether the start of the present line has been dropped.
    is_overlong: bool,
    has_ended: bool,
    /// Whether a later run may bring the rest of the last record.
    may_go_on: bool,
}

impl Lines {
    pub fn open(path: &Path, format: &Format, may_go_on: bool) -> Result<Self> {
        let unsuited = [
            ("--order", format.order.is_some()),
            ("--date-order", format.date_order.is_some()),
            ("--symbol", format.symbol.is_some()),
        ];
        if let Some((flag, _)) = unsuited.iter().find(|(_, is_given)| *is_given) {
            return Err(
                format!("a stream takes its lines as they come, so {flag} does not apply").into()
            );
        }
        let source: Box<dyn Read> = match path.as_os_str() == "-" {
            true => Box::new(std::io::stdin()),
            false => Box::new(
                std::fs::File::open(path)
                    .map_err(|error| format!("{}: {error}", path.display()))?,
            ),
        };
        Ok(Self {
            source,
            given: format.encoding,
            decoder: None,
            bytes: vec![0; 1 << 16],
            text: String::new(),
            taken: 0,
            number: 0,
            follows_return: false,
            is_overlong: false,
            has_ended: false,
            may_go_on,
        })
    }

    /// Waits for more input. False once all of it has been handed out.
    pub fn fill(&mut self) -> Result<bool> {
        if self.has_ended {
            return Ok(false);
        }
        self.text.drain(..std::mem::take(&mut self.taken));
        if self.text.len() > MAX_LINE {
            self.text.clear();
            self.is_overlong = true;
        }
        let count = match self.source.read(&mut self.bytes) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(true),
            count => count?,
        };
        let bytes = &self.bytes[..count];
        if self.decoder.is_none()
            && [&b"\x1f\x8b"[..], b"PK\x03\x04"].iter().any(|magic| bytes.starts_with(magic))
        {
            return Err(
                "a stream cannot be compressed; pipe it through `gzip -dc`, or save it as CSV"
                    .into(),
            );
        }
        let decoder = self.decoder.get_or_insert_with(|| {
            self.given.or(encoding::marked(bytes)).unwrap_or(UTF_8).new_decoder()
        });
        self.has_ended = count == 0;
        self.text.reserve(3 * count + 16);
        let _ = decoder.decode_to_string(bytes, &mut self.text, self.has_ended);
        if self.has_ended && (self.is_overlong || !self.may_go_on && !self.text.is_empty()) {
            self.text.push('\n');
        }
        Ok(true)
    }

    /// The number of the first line that has been left for a later run.
    pub fn unfinished(&self) -> Option<u64> {
        let is_text = |c: char| !c.is_whitespace() && !c.is_control();
        self.text[self.taken..].contains(is_text).then_some(self.number + 1)
    }

    /// The next whole record, by any of the `delimiters`, and the number of its first line. One that
    /// is too long has no text.
    pub fn next(&mut self, delimiters: &[Delimiter]) -> Option<(u64, Option<&str>)> {
        if self.follows_return && self.taken < self.text.len() {
            self.taken += usize::from(self.text.as_bytes()[self.taken] == b'\n');
            self.follows_return = false;
        }
        let rest = &self.text[self.taken..];
        let (mut end, mut inner_lines) = (line_end(rest, 0), 0);
        if end == rest.len() {
            return None;
        } else if rest[..end].contains('"') && !self.is_overlong {
            let (whole_lines, mut record) = (&rest[..=rest.rfind(LINE_ENDS)?], Record::default());
            let may_close = (self.may_go_on || !self.has_ended) && rest.len() <= MAX_LINE;
            for &delimiter in delimiters {
                let lines = record.read(whole_lines, 0, delimiter);
                if record.is_open && may_close {
                    return None;
                }
                (end, inner_lines) = (end, inner_lines).max((record.span.end, lines));
            }
        }
        let number = self.number + 1;
        (self.taken, self.number) = (self.taken + end + 1, number + inner_lines as u64);
        self.follows_return = rest.as_bytes()[end] == b'\r';
        let is_overlong = std::mem::take(&mut self.is_overlong) || end > MAX_LINE;
        Some((number, (!is_overlong).then_some(&rest[..end])))
    }
}
