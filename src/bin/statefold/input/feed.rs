//! What each line of a stream holds. The first line with a number settles the layout.

use serde::{Deserialize, Serialize};

use super::numbers::{evidence, is_missing, is_number, parse};
use super::text::MAX_LINE;
use super::time::is_date;
use super::words::{same_name, same_words};
use super::{Decimal, Delimiter, Format};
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
    fn add(&mut self, line: &str) {
        let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        *self = Self(self.0 + 1, line.bytes().chain([b'\n']).fold(self.1, mix));
    }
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
    /// `None` for a single column. A space stands for any run of them.
    delimiter: Option<char>,
    width: usize,
    value: usize,
    label: Option<usize>,
}

fn split(line: &str, delimiter: Option<char>) -> Vec<&str> {
    let mut is_quoted = false;
    let parts = line.split(|c: char| {
        is_quoted ^= c == '"';
        !is_quoted && Some(c) == delimiter
    });
    let cells = parts.filter(|cell| delimiter != Some(' ') || !cell.is_empty()).map(str::trim);
    cells
        .map(|cell| cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell))
        .collect()
}

/// Without the empty cells at the end.
fn width(cells: &[&str]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

fn shown(text: &str) -> String {
    text.chars().take(60).collect()
}

impl Feed {
    /// The lines of data so far.
    pub fn lines(&self) -> u64 {
        self.seen.0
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
        if is_blank
            || line.starts_with('#') && !is_missing(line)
            || self.headings.iter().any(|own| own == line)
        {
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
            let starts_again = line == self.first && (replay || columns.label.is_some());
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

    /// `None` if the line is not yet data.
    fn settle(&self, line: &str, format: &Format, column: Option<&str>) -> Result<Option<Columns>> {
        let heading = self.headings.last();
        let parts = |own: char| split(line, Some(own)).len() > 1;
        let delimiter = match format.delimiter {
            Some(Delimiter::Aligned | Delimiter::Space) => Some(' '),
            Some(given) => given.byte().map(char::from),
            None if is_number(line) && !parts(',') => None,
            None if is_number(line)
                && heading.map_or(format.decimal.is_some(), |own| !own.contains(',')) =>
            {
                None
            }
            None if is_number(line) && heading.is_none() => {
                return Err(format!(
                    "`{}` may be one number or two cells; say which with --decimal or --delimiter",
                    shown(line)
                )
                .into());
            }
            None => {
                let has_number =
                    |own: &char| parts(*own) && split(line, Some(*own)).into_iter().any(is_number);
                let candidates = || "\t;|, ".chars().filter(has_number);
                let is_headed = |own: &char| heading.is_some_and(|heading| heading.contains(*own));
                let has_marks = "\t;|,".chars().any(parts);
                candidates().find(is_headed).or(candidates().next()).filter(|&own| {
                    own != ' ' || !has_marks || heading.is_some_and(|own| !own.contains(','))
                })
            }
        };
        let cells = split(line, delimiter);
        let numeric: Vec<_> = (0..cells.len()).filter(|&place| is_number(cells[place])).collect();
        let names = || self.headings.iter().map(|own| split(own, delimiter));
        let is_title = delimiter == Some(' ')
            && format.delimiter.is_none()
            && numeric.len() + 1 < cells.len()
            && !is_date(cells[0]);
        let named = names().map(|names| width(&names)).next_back().unwrap_or(0);
        let is_bare_date =
            numeric == [0] && named > 1 && cells[1..].iter().all(|cell| is_missing(cell));
        if numeric.is_empty() || is_title || is_bare_date {
            return Ok(None);
        }
        let find = |name: &str| {
            let by = |same: fn(&str, &str) -> bool| {
                names().find_map(|names| names.iter().position(|own| same(own, name)))
            };
            let numbered = name
                .parse()
                .ok()
                .filter(|number| (1..=cells.len()).contains(number))
                .map(|number| number - 1);
            by(same_name)
                .or(numbered)
                .or_else(|| by(same_words))
                .ok_or(format!("there is no column `{name}` above or in `{}`", shown(line)))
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
                    || width(&cells) == 1 =>
            {
                only
            }
            (None, &[first, second]) if label == Some(first) || is_counter(first) => second,
            (None, _) => {
                return Err(format!("choose a cell of `{}` with --column", shown(line)).into());
            }
        };
        let others = || (0..width(&cells)).filter(|&place| place != value);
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
        let cells = split(line, columns.delimiter);
        let cell = cells.get(columns.value).filter(|_| width(&cells) <= columns.width);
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
            None if columns.delimiter == Some(';') => Decimal::Comma,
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
