//! Finding the delimiter, the header and the first row of data, from the top of a file.

use clap::ValueEnum;
use csv::StringRecord;

use super::numbers::{is_dashes, is_missing, is_number};
use super::records::Record;
use super::row_names::has_row_name;
use super::time::{Name, is_clock, is_date};
use super::words::{fold, is_in, same_name};
use super::{Delimiter, records, text};
use crate::Result;

const MAX_COLUMNS: usize = 10_000;
/// The records that are looked at, and so the most title lines that there can be.
const SAMPLE: usize = 300;
/// The most title lines that may hold numbers, in a file without written dates.
const DETAILS: usize = 30;

pub struct Layout {
    pub delimiter: Delimiter,
    pub header: Option<StringRecord>,
    pub header_line: Option<usize>,
    pub width: usize,
    /// The line after the header, or else that of the first row of data.
    pub first_line: usize,
    pub date: Option<usize>,
    /// The columns that hold numbers, or nothing at all.
    pub numeric: Vec<usize>,
    /// The first rows of data.
    pub sample: Vec<StringRecord>,
    /// The line of a row of dashes under the header, which could also be a row without values.
    pub dashes: Option<usize>,
    pub has_row_names: bool,
    /// The share of the data's characters that this reading makes sense of.
    understood: f64,
    header_fits: bool,
}

/// Without the empty cells that trailing delimiters leave.
pub fn width(record: &StringRecord) -> usize {
    (0..record.len()).rfind(|&place| !record[place].trim().is_empty()).map_or(0, |last| last + 1)
}

/// A spreadsheet's error, such as `#DIV/0!` or `#NAME?`.
fn is_error(cell: &str) -> bool {
    cell.starts_with('#') && cell.ends_with(['!', '?']) && !cell.contains(char::is_lowercase)
}

/// A cell that was meant as a number, and so is no column's name.
fn is_spoilt_number(cell: &str) -> bool {
    let is_amount = |word: &str| {
        is_number(word) && word.rfind(['.', ',']).is_some_and(|mark| mark + 2 < word.len())
    };
    is_error(cell.trim())
        || is_in("inf -inf infinity -infinity", &fold(cell.trim()))
        || cell.split(' ').any(is_amount)
}

pub fn is_comment(record: &StringRecord) -> bool {
    let first = record.get(0).map_or("", str::trim);
    first.starts_with('#') && !is_missing(first) && !is_error(first)
}

/// Whether a record is a row of the table, as against a title, a total or a notice.
pub fn is_data(record: &StringRecord, date: Option<usize>) -> bool {
    const TOTALS: &str = "total totals sum summe gesamt totale totaal итого 合計 合计 합계";
    let is_total = || record.get(0).is_some_and(|cell| is_in(TOTALS, &fold(cell.trim())));
    match date {
        Some(place) => record.get(place).is_some_and(is_date),
        None => record.iter().any(is_number) && !is_total() || record.iter().all(is_missing),
    }
}

/// Whether a row above the data gives the columns' units, or underlines their names.
fn is_units(record: &StringRecord) -> bool {
    const UNITS: &str = "% $ € £ ¥ usd eur gbp jpy chf cny m cm mm km g mg kg s ms min h hz l ml v \
        w kw kwh mb gb pa hpa bar deg rad ° °c °f";
    record.iter().map(|cell| fold(cell.trim())).all(|cell| {
        is_missing(&cell)
            || cell.starts_with(['(', '[', '=']) && cell.ends_with([')', ']', '='])
            || cell.split('/').all(|unit| is_in(UNITS, unit.trim_end_matches(['^', '2', '3'])))
    })
}

/// Of the rows `above` the data, the one that names its columns. The data's rows `usually` fill
/// that many cells, and have `room` for so many.
fn header<'a>(
    above: &'a [(usize, StringRecord)],
    wanted: &[String],
    usually: usize,
    room: usize,
) -> Option<&'a (usize, StringRecord)> {
    let fitting = || {
        let fits =
            |record: &StringRecord| width(record) >= usually && !record[0].starts_with("sep=");
        above.iter().rev().filter(move |(_, record)| fits(record))
    };
    let is_wanted = |name: &str| wanted.iter().any(|wanted| same_name(name, wanted));
    let plain = || fitting().filter(|(_, record)| !is_units(record) && !record.iter().any(is_date));
    // Lines of details may follow the names, and leave some columns empty.
    let fullest = plain().reduce(|best, row| {
        if (width(&best.1) + 1..=room).contains(&width(&row.1)) { row } else { best }
    });
    fitting().find(|(_, record)| record.iter().any(is_wanted)).or(fullest).or(fitting().next())
}

/// Whether a record is a row with a label but no values, where no date would show it to be a row.
pub fn is_gap(record: &StringRecord, mut numeric: impl Iterator<Item = usize>) -> bool {
    numeric.all(|place| record.get(place).is_some_and(is_missing))
}

impl Layout {
    /// Of several header rows, the one with a `wanted` name is taken.
    pub fn detect(text: &str, given: Option<Delimiter>, wanted: &[String]) -> Result<Self> {
        let declared = text
            .trim_start_matches(['\u{feff}', '"'])
            .strip_prefix("sep=")
            .and_then(|rest| rest.bytes().next());
        let given = given.or(Delimiter::value_variants()
            .iter()
            .copied()
            .find(|own| declared.is_some() && own.byte() == declared));
        let (mut readings, mut refusal) = (vec![], "there are no rows with numbers".into());
        for &delimiter in Delimiter::value_variants()
            .iter()
            .filter(|&&own| given.is_none_or(|given| given == own))
        {
            match Self::with(text, delimiter, wanted) {
                Ok(layout) => readings.extend(layout),
                Err(error) if delimiter == given.unwrap_or(Delimiter::Comma) => refusal = error,
                Err(_) => {}
            }
        }
        let is_sensible = |layout: &&Self| layout.understood > 0.2;
        let most = readings
            .iter()
            .filter(is_sensible)
            .map(|layout| layout.sample.len())
            .max()
            .unwrap_or(0);
        let rank = |layout: &Self| {
            // `1,5` is one number or two, but `step,price` is two names.
            let is_unsplit = layout.width == 1
                && layout.header.iter().any(|names| names[0].contains([',', ';', '\t', '|']));
            let fits =
                is_sensible(&layout) && layout.header_fits && 2 * layout.sample.len() >= most;
            (!layout.numeric.is_empty(), fits, fits && !is_unsplit, layout.understood, layout.width)
        };
        readings
            .into_iter()
            .reduce(|best, own| if rank(&own) > rank(&best) { own } else { best })
            .ok_or(refusal)
    }

    fn with(text: &str, delimiter: Delimiter, wanted: &[String]) -> Result<Option<Self>> {
        let (mut records, mut bytes) = (Vec::<Record>::new(), 0);
        records::for_each(text, delimiter, |whole| {
            let (line, record) = (whole.line, &whole.cells);
            if record.len() > MAX_COLUMNS {
                return Err(format!(
                    "line {line} has more than the limit of {MAX_COLUMNS} columns"
                )
                .into());
            }
            records.extend((width(record) > 0).then(|| whole.clone()));
            bytes += record.as_slice().len();
            Ok(records.len() < SAMPLE && bytes < 4 * text::MAX_LINE)
        })?;
        let mut rows: Vec<_> = records.iter().map(|own| (own.line, own.cells.clone())).collect();
        let widest = rows.iter().map(|(_, record)| width(record)).max().unwrap_or(0);
        let tally = |rows: &[(usize, StringRecord)], place: usize, holds: fn(&str) -> bool| {
            rows.iter().filter(|(_, record)| record.get(place).is_some_and(holds)).count()
        };
        let with_numbers = rows.iter().filter(|(_, record)| record.iter().any(is_number)).count();
        let dated = |place: usize| tally(&rows, place, is_date);
        let date = (0..widest).find(|&place| 2 * dated(place) > with_numbers);

        // A title may hold a date or a number, but a header then follows it at once.
        let opens = |n: usize| {
            let record = &rows[n].1;
            let is_title = width(record) == 1
                && rows[n + 1..]
                    .iter()
                    .take(3)
                    .any(|(_, next)| width(next) > 1 && !is_data(next, date));
            is_data(record, date) && !is_comment(record) && !is_title
        };
        // Without written dates, only a telling name shows that the numbers above it are details.
        let is_telling = |name: &str| {
            let own = Name::of(name);
            own.tells_time && own.counts_time || wanted.iter().any(|wanted| same_name(name, wanted))
        };
        let is_header = |&n: &usize| {
            let record = &rows[n].1;
            width(record) > 1 && !is_data(record, date) && record.iter().any(is_telling)
        };
        let header_row = (0..rows.len().min(DETAILS)).find(is_header).filter(|&n| {
            date.is_none()
                && (n..rows.len()).filter(|&n| opens(n)).count()
                    > (0..n).filter(|&n| opens(n)).count()
        });
        let Some(mut start) = (header_row.unwrap_or(0)..rows.len()).find(|&n| opens(n)) else {
            return Ok(None);
        };
        // A first row with a broken date is still a row, and must be reported as one.
        while let (Some(place), Some((_, above))) = (date, start.checked_sub(1).map(|n| &rows[n]))
            && start > 1
            && above.iter().any(is_number)
            && above.get(place).is_none_or(|cell| {
                cell.trim().is_empty() || cell.contains(|c: char| c.is_ascii_digit())
            })
        {
            start -= 1;
        }
        let first = &rows[start].1;
        let numbers = || (0..first.len()).filter(|&place| is_number(&first[place]));
        // So is a first row with no values, or only spoilt ones.
        let is_leading_row = |n: usize| {
            let is_spoilt = || {
                width(&rows[n].1) == width(first)
                    && numbers().all(|place| is_spoilt_number(&rows[n].1[place]))
            };
            numbers().next().is_some() && (is_gap(&rows[n].1, numbers()) || is_spoilt())
        };
        while date.is_none() && start > 1 && is_leading_row(start - 1) {
            start -= 1;
        }
        // Dashes under a header are its units or its underline, unless they mark gaps further down.
        let marks_gaps = |cell: &str| {
            let mut later = rows[start + 1..].iter().flat_map(|(_, record)| record);
            later.any(|other| other.trim() == cell.trim())
        };
        let is_rule = start > 0
            && rows[start].1.iter().all(|cell| cell.trim().is_empty() || is_dashes(cell))
            && !rows[start].1.iter().any(|cell| is_dashes(cell) && marks_gaps(cell))
            && rows[start + 1..].iter().any(|(_, record)| is_data(record, date));
        let dashes = is_rule.then_some(rows[start].0);
        let is_short = |&last: &usize| {
            let later = &records[start..];
            2 * later.iter().filter(|row| has_row_name(&records[last], row)).count() > later.len()
        };
        let short = start.checked_sub(1).filter(is_short);
        if let Some(last) = short {
            rows[last].1 = [""].into_iter().chain(&records[last].cells).collect();
        }
        let (above, below) = rows.split_at(start + usize::from(is_rule));
        let data: Vec<_> =
            below.iter().filter(|(_, record)| is_data(record, date)).cloned().collect();
        let mut widths: Vec<_> = data.iter().map(|(_, record)| width(record)).collect();
        widths.sort_unstable();
        let (usual, most) = (widths[widths.len() / 2], widths[widths.len() - 1]);

        let room = data.iter().map(|(_, record)| record.len()).max().unwrap_or(0);
        let header = header(above, wanted, usual, room);
        let width = header.map_or(most, |(_, record)| width(record));
        let makes_sense =
            |cell: &&str| is_missing(cell) || is_number(cell) || is_date(cell) || is_clock(cell);
        let cells = || data.iter().flat_map(|(_, record)| record.iter());
        let size = |cell: &str| cell.trim().len() + 1;
        let holds_numbers = |&place: &usize| {
            Some(place) != date
                && 2 * tally(&data, place, |cell| !is_number(cell) && !is_missing(cell))
                    <= tally(&data, place, is_number)
        };
        Ok(Some(Self {
            delimiter,
            width,
            first_line: above
                .last()
                .filter(|_| header.is_some())
                .map_or(below[0].0, |(line, _)| line + 1),
            date,
            numeric: (0..width).filter(holds_numbers).collect(),
            understood: cells().filter(makes_sense).map(size).sum::<usize>() as f64
                / cells().map(size).sum::<usize>() as f64,
            header_fits: header.is_some() || above.is_empty(),
            header: header.map(|(_, record)| record.iter().take(width).collect()),
            header_line: header.map(|&(line, _)| line),
            sample: data.into_iter().map(|(_, record)| record).collect(),
            dashes,
            has_row_names: short.is_some(),
        }))
    }
}
