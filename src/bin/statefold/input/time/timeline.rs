//! The rows in the order of time, and their labels.

use std::fmt::Write;

use chrono::{DateTime, Datelike, NaiveDateTime, NaiveTime};

use super::Stamp;

/// The most ticks that an axis has room for.
const TICKS: usize = 7;

pub struct Timeline {
    /// The rows of each group, oldest first.
    pub runs: Vec<Vec<usize>>,
    stamps: Option<Vec<Stamp>>,
    has_times: bool,
}

impl Timeline {
    pub(crate) fn new(runs: Vec<Vec<usize>>, stamps: Option<Vec<Stamp>>) -> Self {
        let has_times = stamps.iter().flatten().any(|stamp| stamp.local.time() != NaiveTime::MIN);
        Self { runs, stamps, has_times }
    }

    /// Appends a row's ISO date, or its number from 1.
    pub fn write_label(&self, row: usize, label: &mut String) {
        let _ = match self.stamps.as_ref().map(|stamps| stamps[row]) {
            None => write!(label, "{}", row + 1),
            Some(Stamp { local, .. }) if !self.has_times => write!(label, "{}", local.date()),
            Some(Stamp { local, offset: None }) => write!(label, "{local:?}"),
            Some(Stamp { local, offset: Some(0) }) => write!(label, "{local:?}Z"),
            Some(Stamp { local, offset: Some(minutes) }) => {
                write!(
                    label,
                    "{local:?}{}{:02}:{:02}",
                    if minutes < 0 { '-' } else { '+' },
                    minutes.abs() / 60,
                    minutes.abs() % 60
                )
            }
        };
    }

    pub fn label(&self, row: usize) -> String {
        let mut label = String::new();
        self.write_label(row, &mut label);
        label
    }

    /// Positions among these `rows` for an axis to label: where a round year, month, day or time
    /// begins, or else round row numbers.
    pub fn ticks(&self, rows: &[usize]) -> Vec<(usize, String)> {
        let round = self.stamps.as_ref().and_then(|stamps| {
            let moments: Vec<_> = rows.iter().map(|&row| stamps[row].local).collect();
            Period::all().find_map(|period| period.ticks(&moments, self.has_times))
        });
        round.filter(|ticks| ticks.len() > 1).unwrap_or_else(|| {
            let mut steps = (0..19).flat_map(|power| [1, 2, 5].map(|size| size * 10u64.pow(power)));
            let step = steps.find(|&step| rows.len() as u64 <= step * TICKS as u64).unwrap_or(1);
            let is_round = |(_, row): &(usize, &usize)| (**row as u64 + 1).is_multiple_of(step);
            let ticks = rows.iter().enumerate().filter(is_round).take(TICKS);
            ticks.map(|(position, &row)| (position, self.label(row))).collect()
        })
    }
}

#[derive(Clone, Copy)]
enum Period {
    Seconds(i64),
    /// Counted within each month.
    Days(u32),
    Months(i32),
}

impl Period {
    /// From the shortest.
    fn all() -> impl Iterator<Item = Self> {
        let sixtieths =
            [1, 60].into_iter().flat_map(|unit| [1, 2, 5, 10, 15, 30].map(|n| n * unit));
        let seconds = sixtieths.chain([1, 2, 3, 6, 12].map(|hours| 3600 * hours));
        let years = [1, 2, 5, 10, 20, 50, 100, 200, 500].map(|years| 12 * years);
        (seconds.map(Self::Seconds).chain([1, 2, 7, 14].map(Self::Days)))
            .chain([1, 2, 3, 6].into_iter().chain(years).map(Self::Months))
    }

    /// When the period began that holds this moment.
    fn start(self, moment: NaiveDateTime) -> Option<NaiveDateTime> {
        let date = moment.date();
        match self {
            Self::Seconds(n) => {
                let seconds = moment.and_utc().timestamp().div_euclid(n) * n;
                DateTime::from_timestamp(seconds, 0).map(|start| start.naive_utc())
            }
            // The days after the 28th would crowd the next month's first tick.
            Self::Days(1) => Some(date.into()),
            Self::Days(n) => date.with_day0(date.day0().min(27) / n * n).map(Into::into),
            Self::Months(n) => {
                let month = (12 * date.year() + date.month0() as i32) / n * n;
                date.with_day(1)?
                    .with_year(month / 12)?
                    .with_month0(month as u32 % 12)
                    .map(Into::into)
            }
        }
    }

    /// `None` if there would be too many.
    fn ticks(self, moments: &[NaiveDateTime], has_times: bool) -> Option<Vec<(usize, String)>> {
        let label = |start: NaiveDateTime| {
            let dropped = match self {
                Self::Seconds(..60) if has_times => "",
                Self::Seconds(_) if has_times => ":00",
                Self::Months(12..) => "-01-01 00:00:00",
                Self::Months(_) => "-01 00:00:00",
                _ => " 00:00:00",
            };
            let whole = start.to_string();
            whole.strip_suffix(dropped).unwrap_or(&whole).to_string()
        };
        let (mut ticks, mut before) = (vec![], None);
        for (position, &moment) in moments.iter().enumerate() {
            let start = self.start(moment)?;
            if before.replace(start).map_or(start == moment, |before| before != start) {
                (ticks.len() < TICKS).then(|| ticks.push((position, label(start))))?;
            }
        }
        Some(ticks)
    }
}
