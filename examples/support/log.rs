//! Columns of numbers from a CSV file with a header.

use std::error::Error;

/// The named columns of each row. An empty cell is NaN.
pub fn read<const N: usize>(path: &str, names: [&str; N]) -> Result<Vec<[f64; N]>, Box<dyn Error>> {
    let text = std::fs::read_to_string(path).map_err(|error| format!("{path}: {error}"))?;
    let cells =
        |line| str::split(line, ',').map(|cell| cell.trim().trim_matches('"')).collect::<Vec<_>>();
    let mut lines = (1..)
        .zip(text.trim_start_matches('\u{feff}').lines())
        .filter(|(_, line)| !line.trim().is_empty());
    let header = cells(lines.next().map_or("", |(_, line)| line));
    let mut places = [0; N];
    for (place, name) in places.iter_mut().zip(names) {
        let found = header.iter().position(|cell| cell.eq_ignore_ascii_case(name));
        *place = found
            .ok_or(format!("{path}: the first line must name the columns {}", names.join(",")))?;
    }
    let mut rows = vec![];
    for (number, line) in lines {
        let (cells, mut row) = (cells(line), [f64::NAN; N]);
        if cells.len() != header.len() {
            return Err(format!(
                "{path}, line {number}: expected {} cells, found {}",
                header.len(),
                cells.len()
            )
            .into());
        }
        for (value, cell) in row
            .iter_mut()
            .zip(places.map(|place| cells[place]))
            .filter(|(_, cell)| !cell.is_empty())
        {
            *value = cell
                .parse()
                .map_err(|_| format!("{path}, line {number}: `{cell}` is not a number"))?;
        }
        rows.push(row);
    }
    if rows.is_empty() { Err(format!("{path} has no rows").into()) } else { Ok(rows) }
}
