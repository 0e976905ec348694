//! R's `write.table` starts each row with its name, and gives that column no place in the header.

use super::records::Record;
use super::time::{Name, is_clock, is_date};

pub const ASSUMED: &str =
    "the header is a name short, so the first column was taken for R's row names";

/// Whether `row` has a cell more than `names` for that reason, and not for a number that holds the
/// delimiter.
pub fn has_row_name(names: &Record, row: &Record) -> bool {
    let cell = |place: usize| row.cells.get(place).unwrap_or("").trim();
    let is_numbered = cell(0).bytes().all(|byte| byte.is_ascii_digit());
    let is_quoted = names.starts_quoted && row.starts_quoted;
    let loses_its_date = |(place, name): (usize, &str)| {
        let next = cell(place + 1);
        Name::of(name).tells_time && is_date(cell(place)) && !is_date(next) && !is_clock(next)
    };
    row.cells.len() == names.cells.len() + 1
        && (is_quoted && (is_numbered || is_date(cell(0))) || is_numbered && is_date(cell(1)))
        && !cell(names.cells.len()).is_empty()
        && !names.cells.iter().enumerate().any(loses_its_date)
}
