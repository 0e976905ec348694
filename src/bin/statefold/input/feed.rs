//! What each line of a stream holds. The first line with a number settles the layout.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::numbers::{evidence, is_missing, is_number, parse};
use super::records::Record;
use super::row_names::{self, has_row_name};
use super::swallowed::LINE_ENDS;
use super::text::MAX_LINE;
use super::time::is_date;
use super::words::{same_name, same_words};
use super::{Decimal, Delimiter, Format, layout};
use crate::Result;
use crate::output::{count, printable, say};

/// The lines above the data that are searched for a column's name.
const HEADINGS: usize = 8;

pub struct Tick {
    pub label: String,
    /// NaN if the cell is empty.
    pub value: f64,
}

pub enum Line {
    Tick(Tick),
    Bad(String),
    /// The last of the lines that the checkpoint had already seen.
    Replayed,
    Other,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Feed {
    headings: Vec<String>,
    columns: Option<Columns>,
    decimal: Option<Decimal>,
    /// The first line of data, and the latest label.
    first: String,
    label: String,
    seen: Seen,
    #[serde(skip)]
    phase: Phase,
}

/// How many lines of data there have been, bad ones included, and a hash of them.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Seen(u64, u64);

impl Seen {
    fn add(&mut self, record: &str) {
        for line in lines(record) {
            *self = Self(self.0 + 1, mix(mix(self.1, line.as_bytes()), b"\n"));
        }
    }
}

/// FNV-1a. Checkpoints hold such hashes, so it must not change.
pub fn mix(hash: u64, bytes: &[u8]) -> u64 {
    bytes.iter().fold(hash, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// A checkpoint knows its input by lines, of which a record may have several.
fn lines(record: &str) -> impl Iterator<Item = &str> {
    record.split(LINE_ENDS).filter(|line| !line.trim().is_empty())
}

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Live,
    /// It is not yet known whether the input starts again, or goes on.
    Resumed,
    Replaying(Seen),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Columns {
    /// `None` for a single column.
    delimiter: Option<Delimiter>,
    width: usize,
    value: usize,
    label: Option<usize>,
}

/// A single column's numbers may hold any delimiter but this.
const NO_DELIMITER: Delimiter = Delimiter::Tab;

fn trimmed(record: &Record) -> Vec<&str> {
    record.cells.iter().map(str::trim).collect()
}

fn shown(text: &str) -> String {
    text.chars().take(60).collect()
}

impl Feed {
    /// The lines of data so far.
    pub fn lines(&self) -> u64 {
        self.seen.0
    }

    /// Those that may part the next record's cells.
    pub fn delimiters(&self, format: &Format) -> Vec<Delimiter> {
        let settled = self.columns.map(|columns| columns.delimiter.unwrap_or(NO_DELIMITER));
        let known = settled.or(format.delimiter);
        known.map_or_else(|| Delimiter::value_variants().into(), |own| vec![own])
    }

    fn split(&self, line: &str, delimiter: Option<Delimiter>) -> Record {
        let (mut record, delimiter) = (Record::default(), delimiter.unwrap_or(NO_DELIMITER));
        // The headings say whether a space parts a date from its time.
        if delimiter == Delimiter::Space && line.contains(':') {
            self.headings.iter().for_each(|heading| _ = record.read(heading, 0, delimiter));
        }
        record.read(line, 0, delimiter);
        record
    }

    /// Whether a saved feed's parts fit together.
    pub fn is_consistent(&self) -> bool {
        let fits = |Columns { width, value, .. }| value < width && self.seen.0 > 0;
        self.columns.map_or(self.seen.0 == 0, fits)
    }

    /// Version 1 of the checkpoint took each word between spaces for a column, such as a date's time.
    pub fn join_words(&mut self, format: &Format) {
        let Some(old) = self.columns.filter(|own| own.delimiter == Some(Delimiter::Space)) else {
            return;
        };
        let is_aligned = format.delimiter == Some(Delimiter::Aligned);
        let delimiter = if is_aligned { format.delimiter } else { old.delimiter };
        let record = self.split(&self.first, delimiter);
        let words = record.spans.iter().map(|span| match &self.first[span.clone()] {
            cell if cell.starts_with('"') => 1,
            cell => cell.split_whitespace().count(),
        });
        // Whether each of the old columns is now a part of the one before it.
        let joins: Vec<_> = words.flat_map(|count| (0..count).map(|word| word > 0)).collect();
        let place =
            |old: usize| old - joins.iter().take(old.saturating_add(1)).filter(|&&own| own).count();
        let (width, value) = (place(old.width - 1) + 1, place(old.value));
        self.columns = Some(Columns { delimiter, width, value, label: old.label.map(place) });
    }

    /// Makes ready for input that may start again, and says where the earlier run stopped.
    pub fn resume(&mut self) -> String {
        self.phase = if self.seen.0 > 0 { Phase::Resumed } else { Phase::Live };
        format!("{} of data, at {}", count(self.seen.0 as usize, "line"), self.label)
    }

    pub fn finish(&self, replay: bool) -> Result {
        match self.phase {
            Phase::Replaying(Seen(lines, _)) => Err(format!(
                "the input starts again, but ends after {lines} of the checkpoint's {} lines",
                self.seen.0
            )
            .into()),
            Phase::Resumed if replay => {
                Err("the input does not have the checkpoint's first line, so it cannot be replayed"
                    .into())
            }
            _ if self.columns.is_none() && !self.headings.is_empty() => {
                Err("no line of the input holds a number".into())
            }
            _ => Ok(()),
        }
    }

    /// An error ends the stream, which a bad line does not.
    pub fn read(
        &mut self,
        line: Option<&str>,
        format: &Format,
        column: Option<&str>,
        replay: bool,
    ) -> Result<Line> {
        let Some(line) = line else {
            return Ok(Line::Bad(format!("it is longer than {MAX_LINE} bytes")));
        };
        let is_blank = line.chars().all(|c| c.is_whitespace() || ",;|\x1a".contains(c));
        let is_heading =
            |line: &str| self.headings.iter().any(|own| lines(own).any(|own| own == line));
        if is_blank || line.starts_with('#') && !is_missing(line) || lines(line).all(is_heading) {
            return Ok(Line::Other);
        }
        if self.columns.is_none() {
            self.columns = self.settle(line, format, column)?;
            self.first = line.into();
        }
        let Some(columns) = self.columns else {
            let is_first = self.headings.is_empty();
            if self.headings.len() == HEADINGS {
                self.headings.remove(0);
            }
            self.headings.push(line.into());
            return Ok(if is_first {
                Line::Other
            } else {
                Line::Bad(format!("`{}` holds no number, so it counts as a heading", shown(line)))
            });
        };
        if let Phase::Resumed = self.phase {
            // A bare number may well come twice.
            let is_first = lines(line).next() == lines(&self.first).next();
            let starts_again = is_first && (replay || columns.label.is_some());
            if replay && !starts_again {
                return Ok(Line::Bad("it comes before the checkpoint's first line".into()));
            }
            self.phase = if starts_again { Phase::Replaying(Seen::default()) } else { Phase::Live };
        }
        if let Phase::Replaying(seen) = &mut self.phase {
            seen.add(line);
            if seen.0 < self.seen.0 {
                return Ok(Line::Other);
            } else if *seen != self.seen {
                return Err("the input starts again, but differs from the lines that the checkpoint has seen".into());
            }
            self.phase = Phase::Live;
            return Ok(Line::Replayed);
        }
        self.seen.add(line);
        Ok(self.tick(line, columns, format).map_or_else(Line::Bad, Line::Tick))
    }

    /// `None` for a single column.
    fn delimiter(&self, line: &str, format: &Format) -> Result<Option<Delimiter>> {
        use Delimiter::{Comma, Pipe, Semicolon, Space, Tab};
        let heading = self.headings.last();
        let parts = |line: &str, own| self.split(line, Some(own)).cells.len() > 1;
        let has_no_comma = heading.map(|own| !own.contains(','));
        Ok(match format.delimiter {
            Some(given) => Some(given),
            None if is_number(line) && !parts(line, Comma) => None,
            None if is_number(line) && has_no_comma.unwrap_or(format.decimal.is_some()) => None,
            None if is_number(line) && heading.is_none() => {
                return Err(format!(
                    "`{}` may be one number or two cells; say which with --decimal or --delimiter",
                    shown(line)
                )
                .into());
            }
            None => {
                let has_number = |&own: &Delimiter| {
                    parts(line, own) && self.split(line, Some(own)).cells.iter().any(is_number)
                };
                let candidates =
                    || [Tab, Semicolon, Pipe, Comma, Space].into_iter().filter(has_number);
                let is_headed = |&own: &Delimiter| heading.is_some_and(|names| parts(names, own));
                let has_marks = [Tab, Semicolon, Pipe, Comma].iter().any(|&own| parts(line, own));
                let found = candidates().find(is_headed).or(candidates().next());
                found.filter(|&own| own != Space || !has_marks || has_no_comma == Some(true))
            }
        })
    }

    /// `None` if the line is not yet data.
    fn settle(&self, line: &str, format: &Format, column: Option<&str>) -> Result<Option<Columns>> {
        let delimiter = self.delimiter(line, format)?;
        let record = self.split(line, delimiter);
        let (cells, filled) = (trimmed(&record), layout::width(&record.cells));
        let numeric: Vec<_> = (0..cells.len()).filter(|&place| is_number(cells[place])).collect();
        let mut headings: Vec<_> =
            self.headings.iter().map(|own| self.split(own, delimiter)).collect();
        let short = headings.last_mut().filter(|names| has_row_name(names, &record));
        let is_title = delimiter == Some(Delimiter::Space)
            && format.delimiter.is_none()
            && numeric.len() + 1 < cells.len()
            && !is_date(cells[0])
            && short.is_none();
        if let Some(names) = short {
            say(row_names::ASSUMED);
            names.cells = [""].into_iter().chain(&names.cells).collect();
        }
        let named = headings.last().map_or(0, |names| layout::width(&names.cells));
        let is_bare_date =
            numeric == [0] && named > 1 && cells[1..].iter().all(|cell| is_missing(cell));
        if numeric.is_empty() || is_title || is_bare_date {
            return Ok(None);
        }
        let find = |name: &str| {
            let by = |same: fn(&str, &str) -> bool| {
                let found = headings.iter().filter_map(|names| {
                    let place = trimmed(names).iter().position(|own| same(own, name))?;
                    Some((place, names.cells.len()))
                });
                found.min_by_key(|&(_, names)| names < filled)
            };
            let number =
                name.parse::<usize>().ok().filter(|number| (1..=cells.len()).contains(number));
            let numbered = number.map(|number| (number - 1, filled));
            match by(same_name).or(numbered).or_else(|| by(same_words)) {
                Some((place, names)) if names >= filled => Ok(place),
                Some((_, names)) => Err(format!(
                    "`{}` has {filled} cells under {}, so `{name}` is in doubt; give its number, or see --delimiter",
                    shown(line),
                    count(names, "name")
                )),
                None => Err(format!("there is no column `{name}` above or in `{}`", shown(line))),
            }
        };
        let label = format.time_column.as_deref().map(find).transpose()?;
        let is_counter = |place: usize| {
            place == 0 && (is_date(cells[0]) || cells[0].bytes().all(|byte| byte.is_ascii_digit()))
        };
        let value = match (column, &numeric[..]) {
            (Some(name), _) => find(name)?,
            (None, &[only])
                if cells.len() == 1
                    || !is_counter(only)
                    || cells[1..].iter().any(|cell| is_date(cell))
                    || filled == 1 =>
            {
                only
            }
            (None, &[first, second]) if label == Some(first) || is_counter(first) => second,
            (None, _) => {
                return Err(format!("choose a cell of `{}` with --column", shown(line)).into());
            }
        };
        let others = || (0..filled).filter(|&place| place != value);
        let label = label
            .or(others().find(|&place| is_date(cells[place])))
            .or(others().find(|&place| is_counter(place) || !numeric.contains(&place)));
        Ok(Some(Columns { delimiter, width: cells.len().max(named), value, label }))
    }

    fn tick(
        &mut self,
        line: &str,
        columns: Columns,
        format: &Format,
    ) -> std::result::Result<Tick, String> {
        let record = self.split(line, columns.delimiter);
        let cells = trimmed(&record);
        let cell =
            cells.get(columns.value).filter(|_| layout::width(&record.cells) <= columns.width);
        let cell = *cell.ok_or_else(|| {
            format!(
                "`{}` has {}, and not {}",
                shown(line),
                count(cells.len(), "cell"),
                columns.width
            )
        })?;
        let value = if is_missing(cell) { f64::NAN } else { self.number(cell, columns, format)? };
        let label = match columns.label.and_then(|place| cells.get(place)) {
            // No spreadsheet is to run it.
            Some(label) if label.starts_with(['=', '+', '-', '@']) => {
                format!("'{}", printable(label))
            }
            Some(label) => printable(label),
            None => self.seen.0.to_string(),
        };
        let has_digit = |label: &str| label.contains(char::is_numeric);
        if has_digit(&self.label) && !has_digit(&label) {
            return Err(format!(
                "`{}` is no date or time, as the earlier lines have",
                shown(&label)
            ));
        }
        let day = |label: &'_ str| {
            label
                .get(..10)
                .filter(|day| day.as_bytes()[4] == b'-' && day.as_bytes()[7] == b'-')
                .map(String::from)
        };
        if label < self.label
            && day(&label).zip(day(&self.label)).is_some_and(|(own, before)| own < before)
        {
            say(format_args!(
                "warning: {label} comes after {}, but a stream must be oldest first",
                self.label
            ));
        }
        self.label.clone_from(&label);
        Ok(Tick { label, value })
    }

    /// The first cell that only one decimal mark can read settles the mark.
    fn number(
        &mut self,
        cell: &str,
        columns: Columns,
        format: &Format,
    ) -> std::result::Result<f64, String> {
        self.decimal = format.decimal.or(self.decimal).or_else(|| evidence(cell));
        let decimal = match self.decimal {
            Some(decimal) => decimal,
            None if !cell.contains(',') || !is_number(cell) => Decimal::Point,
            None if columns.delimiter == Some(Delimiter::Semicolon) => Decimal::Comma,
            None => {
                return Err(format!(
                    "`{}` may have a decimal mark or a thousands separator; say which with --decimal",
                    shown(cell)
                ));
            }
        };
        let hint = || {
            if is_number(cell) {
                " with the decimal mark of the earlier ones; see --decimal"
            } else {
                ""
            }
        };
        parse(cell, decimal).ok_or_else(|| format!("`{}` is not a number{}", shown(cell), hint()))
    }
}
