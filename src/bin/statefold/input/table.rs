//! A file's cells, as text.

use std::path::Path;

use csv::StringRecord;

use super::layout::{self, Layout};
use super::numbers::{is_missing, is_number};
use super::records::{self, Doubt, Record};
use super::text::Text;
use super::time::{Part, is_date, starts_with_date};
use super::words::{same_name, same_words};
use super::{Delimiter, Format, row_names};
use crate::Result;
use crate::output::{count, say};

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Value,
    Text,
    Symbol,
    /// Dates as people write them.
    Date,
    /// Dates as numbers, under a name that says so.
    NumericDate,
    /// Numbers that only their look makes dates.
    LikelyDate,
    /// Times of day.
    Clock,
    /// One part of a date or a time, such as the month.
    Part(Part),
    /// Numbers that grow with time.
    Counter,
    /// Numbers that only count the rows.
    Index,
}

pub struct Table {
    source: String,
    pub(super) text: Text,
    pub(super) format: Format,
    pub(super) layout: Layout,
    pub(super) roles: Vec<Role>,
    pub delimiter: Delimiter,
    /// Columns without a name go by their number.
    pub names: Vec<String>,
    /// The cells of the `kept` columns, row after row.
    cells: StringRecord,
    kept: Vec<usize>,
    lines: Vec<usize>,
}

impl Table {
    /// Reads a file and finds its layout. It has no rows until it is loaded. The `wanted` names
    /// help to tell the encoding and the header.
    pub fn open(path: &Path, format: &Format, wanted: &[String]) -> Result<Self> {
        let source =
            if path.as_os_str() == "-" { "stdin".into() } else { path.display().to_string() };
        let text = Text::read(path, format.encoding, wanted)
            .map_err(|error| format!("{source}: {error}"))?;
        let layout = Layout::detect(text.body(), format.delimiter, wanted)
            .map_err(|error| format!("{source}: {error}"))?;
        let name = |place: usize| {
            let given = layout
                .header
                .as_ref()
                .map(|header| header[place].trim().trim_start_matches("# ").trim_matches('"'));
            given.filter(|name| !name.is_empty()).map_or((place + 1).to_string(), String::from)
        };
        let mut table = Self {
            names: (0..layout.width).map(name).collect(),
            kept: (0..layout.width).collect(),
            delimiter: layout.delimiter,
            format: format.clone(),
            source,
            text,
            layout,
            roles: vec![],
            cells: StringRecord::new(),
            lines: vec![],
        };
        if let Some(encoding) = table.text.guess() {
            table.note(format_args!("read as {encoding}; if that is wrong, see --encoding"));
        }
        if let Some(line) = table.layout.dashes {
            table.note(format_args!("took the dashes on line {line} for a part of the header"));
        }
        if table.layout.has_row_names {
            table.note(row_names::ASSUMED);
        }
        table.assign_roles()?;
        Ok(table)
    }

    /// The column of this name in any letter case and punctuation, or of this number.
    pub fn find(&self, name: &str) -> Result<usize> {
        let matching = |same: fn(&str, &str) -> bool| {
            (0..self.names.len())
                .filter(|&place| same(&self.names[place], name))
                .collect::<Vec<_>>()
        };
        let numbered =
            name.parse::<usize>().ok().filter(|number| (1..=self.names.len()).contains(number));
        let alike = Some(matching(same_name)).filter(|places| !places.is_empty());
        let alike = alike.or_else(|| numbered.is_none().then(|| matching(same_words)));
        match (&matching(|a, b| a == b)[..], &alike.unwrap_or_default()[..], numbered) {
            (&[place], ..) | (_, &[place], _) => Ok(place),
            (_, [], Some(number)) => Ok(number - 1),
            (_, [], None) => Err(self.error(format!(
                "there is no column `{name}`; there are {}",
                self.list(0..self.names.len())
            ))),
            (_, several, _) => Err(self.error(format!(
                "several columns are called `{name}`; give its number, such as {}",
                several[0] + 1
            ))),
        }
    }

    pub fn list(&self, places: impl IntoIterator<Item = usize>) -> String {
        places
            .into_iter()
            .map(|place| format!("`{}`", self.names[place]))
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// The numeric columns that neither tell the time nor name a symbol.
    pub fn candidates(&self) -> Vec<usize> {
        self.having(Role::Value).collect()
    }

    /// Has [`load`](Self::load) skip the other columns of values.
    pub fn keep_only(&mut self, wanted: usize) {
        let needed = |&place: &usize| self.roles[place] != Role::Value || self.is_label(place);
        self.kept =
            (0..self.names.len()).filter(|place| *place == wanted || needed(place)).collect();
    }

    /// Reads the rows. Those with no cell at all are skipped, unless they `count_as_steps`.
    pub fn load(&mut self, count_as_steps: bool) -> Result {
        let (mut cells, mut lines) = (StringRecord::new(), vec![]);
        let (width, date) = (self.names.len(), self.anchor());
        // Lines that are no rows: a notice if none follows, and otherwise a fault.
        let (mut strays, mut first_stray) = (0, String::new());
        let mut doubts = vec![];
        let loaded = records::for_each(self.text.body(), self.delimiter, |whole| {
            let (line, record) = (whole.line, &whole.cells);
            let (found, header) = (layout::width(record), self.layout.header.as_ref());
            let is_step = count_as_steps && record.len().max(1) >= width && strays == 0;
            // A notice stands apart from the rows, or lacks their delimiters.
            let is_gap = || {
                date.is_none()
                    && lines.last().is_none_or(|last| line == last + 1)
                    && layout::is_gap(record, self.layout.numeric.iter().copied())
            };
            let is_data = || match date.filter(|&place| self.roles[place] == Role::NumericDate) {
                Some(place) => record.get(place).is_some_and(is_number),
                None => layout::is_data(record, date),
            };
            doubts.extend(whole.doubt.map(|doubt| (line, doubt)));
            if line < self.layout.first_line || found == 0 && !is_step || layout::is_comment(record)
            {
                return Ok(true);
            } else if !is_data() && !is_gap() {
                if !header.is_some_and(|header| header.iter().eq(record.iter().take(width))) {
                    if strays == 0 {
                        first_stray = self.why_no_row(whole, date);
                    }
                    strays += 1;
                    // A whole row is no notice, even at the end.
                    let is_dated =
                        date.and_then(|place| record.get(place)).is_some_and(starts_with_date);
                    if is_dated && found == width && record.iter().any(is_number) {
                        return Err(first_stray.as_str().into());
                    }
                }
                return Ok(true);
            } else if strays > 0 {
                return Err(first_stray.as_str().into());
            }
            self.check_width(whole)?;
            self.kept.iter().for_each(|&place| cells.push_field(record.get(place).unwrap_or("")));
            lines.push(line);
            Ok(true)
        });
        self.note_doubts(&doubts);
        loaded.map_err(|error| self.error(error))?;
        if strays > 0 {
            let strays = count(strays, "line");
            self.note(format_args!("took {strays} at the end for a notice ({first_stray})"));
        }
        (self.cells, self.lines) = (cells, lines);
        Ok(())
    }

    fn why_no_row(&self, Record { line, cells, .. }: &Record, date: Option<usize>) -> String {
        let filled = || self.kept.iter().copied().filter(|&place| place < layout::width(cells));
        let value = filled().rfind(|&place| self.roles[place] == Role::Value);
        let place = date.or(value).or(filled().next_back()).unwrap_or(0);
        let (name, cell) = (&self.names[place], quoted(cells.get(place).unwrap_or("")));
        let kind = if date.is_some() { "date" } else { "number" };
        format!("line {line}, column `{name}`: {cell} is not a {kind}")
    }

    fn check_width(&self, Record { line, cells, .. }: &Record) -> Result {
        let (found, width, delimiter) =
            (layout::width(cells), self.names.len(), self.delimiter.byte());
        // Two stray quotation marks on a line make one cell of those between them.
        let hides_values = |cell: &str| {
            let mut parts = cell.split(|c| delimiter.is_some_and(|byte| c == byte as char)).skip(1);
            parts.any(|part| is_number(part) || is_missing(part))
                && !is_number(cell)
                && !is_date(cell)
        };
        let advice = if found > width || delimiter.is_none() && found > 1 && found < width {
            "quote numbers that hold the delimiter, write NA for a gap between spaces, or see --delimiter"
        } else if cells.len() < width && cells.iter().any(hides_values) {
            "see to its quotation marks"
        } else {
            return Ok(());
        };
        Err(format!(
            "line {line} has {}, but the table has {width}; {advice}",
            count(found, "cell")
        )
        .into())
    }

    fn note_doubts(&self, doubts: &[(usize, Doubt)]) {
        for (kind, message) in [
            (Doubt::StrayQuote, "took a quotation mark that is never closed for plain text"),
            (Doubt::RowInCell, "a quoted cell holds a line that looks like a row"),
        ] {
            let mut lines = doubts.iter().filter(|doubt| doubt.1 == kind);
            if let Some((line, _)) = lines.next() {
                let more = Some(lines.count()).filter(|&more| more > 0);
                let more = more.map_or(String::new(), |more| format!(" and {more} more"));
                self.note(format_args!("line {line}{more}: {message}"));
            }
        }
    }

    /// Drops all but these rows.
    pub(super) fn retain(&mut self, rows: &[usize]) {
        let width = self.kept.len();
        let cells = rows.iter().flat_map(|row| row * width..(row + 1) * width);
        self.cells = cells.map(|n| &self.cells[n]).collect();
        self.lines = rows.iter().map(|&row| self.lines[row]).collect();
    }

    pub fn len(&self) -> usize {
        self.lines.len()
    }

    pub fn line(&self, row: usize) -> usize {
        self.lines[row]
    }

    /// Empty in a column that was not kept.
    pub fn cell(&self, row: usize, place: usize) -> &str {
        self.kept.binary_search(&place).map_or("", |n| &self.cells[row * self.kept.len() + n])
    }

    pub fn note(&self, message: impl std::fmt::Display) {
        say(format_args!("{}: {message}", self.source));
    }

    pub fn error(&self, message: impl std::fmt::Display) -> Box<dyn std::error::Error> {
        format!("{}: {message}", self.source).into()
    }

    pub fn fault(&self, row: usize, place: usize, complaint: &str) -> Box<dyn std::error::Error> {
        self.error(format!(
            "line {}, column `{}`: {} {complaint}",
            self.line(row),
            self.names[place],
            quoted(self.cell(row, place))
        ))
    }
}

pub(super) fn quoted(cell: &str) -> String {
    format!("`{}`", cell.trim().chars().take(60).collect::<String>())
}
