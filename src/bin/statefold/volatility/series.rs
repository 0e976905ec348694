//! From a column of prices to returns, with holidays and gaps.

use super::Options;
use crate::Result;
use crate::input::{Table, Timeline};
use crate::output::{count, say};

/// The most rows in a row without a value that still count as holidays.
pub const HOLIDAYS: usize = 4;

#[derive(Default)]
struct Steps {
    returns: Vec<[f64; 1]>,
    rows: Vec<usize>,
}

pub struct Series {
    pub name: String,
    /// NaN within a gap.
    pub returns: Vec<[f64; 1]>,
    /// The table's row for each return.
    pub rows: Vec<usize>,
    pub timeline: Timeline,
    pub holidays: usize,
    pub gaps: usize,
}

impl Series {
    pub fn read(options: &Options) -> Result<Self> {
        let mut table = Table::open(options.file(), &options.format, options.column.as_slice())?;
        let place = match (&options.column, &table.candidates()[..]) {
            (Some(name), _) => table.find(name)?,
            (None, &[only]) => only,
            (None, []) => {
                return Err(table.error(format!(
                    "no column holds numbers; name one of {} with --column",
                    table.list(0..table.names.len())
                )));
            }
            (None, several) => {
                return Err(table.error(format!(
                    "choose one of {} with --column",
                    table.list(several.iter().copied())
                )));
            }
        };
        table.keep_only(place);
        table.load(false)?;
        table.choose_symbol()?;
        let values = table.numbers(place, !options.returns)?.values;
        if let Some(row) = values.iter().position(|&value| value <= 0.0 && !options.returns) {
            return Err(table.fault(row, place, "is not a positive price, so it has no log return; if the column holds returns, pass --returns"));
        }
        let mut timeline =
            table.timeline(None, &[place], Some(&values[..]).filter(|_| !options.returns))?;
        let order = timeline.runs.pop().unwrap_or_default();

        let (mut steps, mut holidays, mut gaps, mut unknown, mut before) =
            (Steps::default(), 0, 0, 0, None);
        let mut push = |row: usize, value: f64| {
            steps.returns.push([value]);
            steps.rows.push(row);
        };
        for (n, &row) in order.iter().enumerate().filter(|&(_, &row)| !values[row].is_nan()) {
            let skipped = before.map_or(&[][..], |before| &order[before + 1..n]);
            let is_gap = skipped.len() > HOLIDAYS;
            if is_gap {
                (gaps, unknown) = (gaps + 1, unknown + skipped.len());
                skipped.iter().for_each(|&row| push(row, f64::NAN));
            } else {
                holidays += skipped.len();
            }
            match before.replace(n) {
                _ if options.returns => push(row, values[row]),
                Some(_) if is_gap => push(row, f64::NAN),
                Some(before) => push(row, 100.0 * (values[row] / values[order[before]]).ln()),
                None => {}
            }
        }
        let Steps { returns, rows } = steps;
        let name = table.names[place].clone();
        if returns.iter().all(|[y]| y.is_nan()) {
            return Err(table.error(format!("column `{name}` has too few values to give a return")));
        }
        let (known, first, last) = (
            returns.iter().filter(|[y]| !y.is_nan()).count(),
            timeline.label(rows[0]),
            timeline.label(rows[rows.len() - 1]),
        );
        say(format_args!("{name}: {} from {first} to {last}", count(known, "return")));
        let outside = values.iter().filter(|value| value.is_nan()).count() - holidays - unknown;
        if holidays + gaps + outside > 0 {
            let (holidays, gaps, unknown, outside) = (
                count(holidays, "holiday"),
                count(gaps, "longer gap"),
                count(unknown, "row"),
                count(outside, "empty row"),
            );
            say(format_args!(
                "skipped {holidays}; predicted through {gaps} of {unknown} in all; dropped {outside} at the ends"
            ));
        }
        Ok(Self { name, returns, rows, timeline, holidays, gaps })
    }

    pub fn label(&self, step: usize) -> String {
        self.timeline.label(self.rows[step])
    }

    /// Names the date in an engine's error, in place of the step.
    pub fn dated(&self, error: Box<dyn std::error::Error>) -> Box<dyn std::error::Error> {
        match error.downcast_ref::<statefold::Error>() {
            Some(statefold::Error::ConstantData { .. }) => {
                format!("the returns of `{}` never change, so there is nothing to fit", self.name)
                    .into()
            }
            Some(own) => match own.step().filter(|&step| (step as usize) < self.rows.len()) {
                Some(step) => own
                    .to_string()
                    .replacen(&format!("step {step}"), &self.label(step as usize), 1)
                    .into(),
                None => error,
            },
            None => error,
        }
    }
}
