//! From a table's columns to a date for each row.

use std::cmp::Reverse;

use chrono::{Datelike, NaiveTime};

use super::time::clock::{self, Clock};
use super::time::dates::{self, PIVOT, Written};
use super::time::{
    Name, Part, Spelling, Stamp, is_date, is_monotonic, lexicon, numeric, starts_with_date,
};
use crate::Result;
use crate::input::DateOrder::{Dmy, Mdy, Ymd};
use crate::input::Table;
use crate::input::numbers::is_missing;
use crate::input::table::Role;
use crate::input::words::fold;

/// The cells, spread over a column, that settle how its numbers are spelt.
const SPREAD: usize = 1000;
/// The pivot for years of two digits in a series that begins before 1969.
const EARLY_PIVOT: u32 = 35;

pub struct Dates {
    pub place: usize,
    pub stamps: Vec<Stamp>,
    /// What the column was taken for, if only its look speaks for that.
    pub guess: Option<Spelling>,
}

fn distinct(stamps: &[Stamp]) -> usize {
    let mut instants: Vec<_> = stamps.iter().map(Stamp::instant).collect();
    instants.sort_unstable();
    instants.dedup();
    instants.len()
}

impl Table {
    fn column(&self, place: usize) -> Vec<&str> {
        (0..self.len()).map(|row| self.cell(row, place).trim()).collect()
    }

    /// The dates that the `free` columns give, with any times of day from other columns.
    pub(super) fn dates(&self, free: &dyn Fn(usize) -> bool) -> Result<Option<Dates>> {
        let mut sources: Vec<_> =
            self.having(Role::Date).chain(self.having(Role::NumericDate)).collect();
        // An id can look like Unix seconds, but hardly like a finer unit.
        let mut likely: Vec<_> = self.having(Role::LikelyDate).filter(|_| self.len() > 0).collect();
        likely.sort_by_key(|&place| Reverse(self.cell(0, place).trim().len() > 10));
        sources.extend(likely.into_iter().chain(self.having(Role::Part(Part::Year))));

        let mut best: Option<(Dates, usize)> = None;
        for place in sources.into_iter().filter(|&place| free(place)) {
            let mut dates = match self.dates_in(place) {
                Ok(Some(dates)) => dates,
                Err(error) if best.is_none() => return Err(error),
                _ => continue,
            };
            self.add_clocks(&mut dates.stamps, free)?;
            let count = distinct(&dates.stamps);
            let is_void = match self.roles[place] {
                Role::LikelyDate => count == 1,
                Role::Part(_) => {
                    count < self.len() && self.having(Role::Part(Part::Day)).count() == 0
                }
                _ => false,
            };
            // The first column stands, unless it is one like an expiry, which many rows share.
            let is_finer =
                |(_, most): &(Dates, usize)| count > 2 * most && is_monotonic(&dates.stamps);
            if !is_void && best.as_ref().is_none_or(is_finer) {
                if let Some((first, _)) = &best {
                    let (own, first) = (&self.names[place], &self.names[first.place]);
                    self.note(format_args!("took the dates from `{own}`, since those in `{first}` repeat; see --time-column"));
                }
                best = Some((dates, count));
            }
            if best.as_ref().is_some_and(|(_, most)| 2 * most >= self.len()) {
                break;
            }
        }
        if best.is_none() && self.format.order.is_none() && self.format.time_column.is_none() {
            let mut texts = self.having(Role::Text).filter(|&place| free(place));
            texts.try_for_each(|place| self.refuse_unread_dates(place))?;
        }
        Ok(best.map(|(dates, _)| dates))
    }

    /// Dates that are not understood must not pass for text, as the rows could be in any order.
    fn refuse_unread_dates(&self, place: usize) -> Result {
        let (cells, name) = (self.column(place), Name::of(self.heading(place)));
        let numbers = |cell: &str| {
            cell.split(|c: char| !c.is_numeric()).filter(|part| !part.is_empty()).count()
        };
        let is_meant = |cell| starts_with_date(cell) || name.tells_date && numbers(cell) > 1;
        let rows = 0..cells.len().min(SPREAD);
        let meant: Vec<_> = rows.clone().filter(|&row| is_meant(cells[row])).collect();
        match meant.iter().find(|&&row| !is_date(cells[row])) {
            Some(&row) if 2 * meant.len() > rows.len() => {
                let flag = self.format.order_flag();
                let advice =
                    format!("write it as 2023-01-02T17:00:00, or pass {flag} to do without");
                Err(self.fault(row, place, &format!("is not understood as a date; {advice}")))
            }
            _ => Ok(()),
        }
    }

    fn dates_in(&self, place: usize) -> Result<Option<Dates>> {
        let (cells, name) = (self.column(place), Name::of(self.heading(place)));
        let each = |read: &dyn Fn(usize) -> Option<Written>| {
            let date = |row| read(row).ok_or_else(|| self.fault(row, place, "is not a date"));
            (0..self.len()).map(date).collect::<Result<Vec<_>>>()
        };
        let (written, guess) = match self.roles[place] {
            Role::Date => (each(&|row| dates::parse(cells[row]))?, None),
            Role::NumericDate => {
                let spread: Vec<_> = cells
                    .iter()
                    .step_by(1 + cells.len() / SPREAD)
                    .chain(cells.last())
                    .copied()
                    .collect();
                let tells_date = name.tells_date || self.format.time_column.is_some();
                let Some(spelling) = Spelling::of(&spread, tells_date, &self.format) else {
                    return Ok(None);
                };
                let is_guess = spelling == Spelling::Serial
                    && spread.into_iter().any(numeric::is_early_serial);
                (each(&|row| spelling.written(cells[row]))?, is_guess.then_some(spelling))
            }
            Role::LikelyDate => match Spelling::likely(&cells, name, place == 0) {
                Some(spelling) => (each(&|row| spelling.written(cells[row]))?, Some(spelling)),
                None => return Ok(None),
            },
            _ => match each(&|row| self.date_from_parts(row)) {
                Ok(written) => (written, None),
                Err(_) => return Ok(None),
            },
        };
        let stamps = self.settle(&written, place)?;
        // `Jan-23` and `Jan-24` in a row are days, of no known year.
        let shares_month = |pair: &[Stamp]| {
            pair[0].local.month() == pair[1].local.month() && pair[0].local != pair[1].local
        };
        let lacks_years =
            written.iter().any(|date| date.may_lack_year) && stamps.windows(2).any(shares_month);
        Ok((!lacks_years).then_some(Dates { place, stamps, guess }))
    }

    /// A row's year, hour or the like; `absent` if the table has no such column.
    fn part(&self, row: usize, part: Part, absent: u16) -> Option<u16> {
        let Some(place) = self.having(Role::Part(part)).next() else { return Some(absent) };
        let cell = self.cell(row, place).trim();
        let whole = numeric::float(cell).filter(|value| value.fract() == 0.0 && *value >= 0.0);
        whole.map(|value| value as u16).or_else(|| lexicon::month(fold(cell).trim_end_matches('.')))
    }

    fn date_from_parts(&self, row: usize) -> Option<Written> {
        let [year, month, day] =
            [Part::Year, Part::Month, Part::Day].map(|part| self.part(row, part, 1));
        let written =
            Written::new([year.filter(|&year| year >= 1000)?, month?, day?], Some(Ymd), false);
        written.read(Ymd, PIVOT).map(|_| written)
    }

    /// Adds the times of day that a column of their own gives, to dates that have none.
    fn add_clocks(&self, stamps: &mut [Stamp], free: &dyn Fn(usize) -> bool) -> Result {
        if stamps.iter().any(|stamp| stamp.local.time() != NaiveTime::MIN) {
            return Ok(());
        }
        // Where every row has a day to itself, a column like 1:23 may well be a duration.
        let is_needed = distinct(stamps) < stamps.len();
        let is_named = |&place: &usize| Name::of(self.heading(place)).tells_time;
        let mut places: Vec<_> = self.having(Role::Clock).collect();
        places.retain(|place| {
            is_needed
                || self.heading(*place).is_empty()
                || Name::of(self.heading(*place)).counts_time
        });
        places.sort_by_key(|place| !is_named(place));
        if is_needed {
            places.extend(
                self.having(Role::Part(Part::Hour))
                    .chain(self.having(Role::Counter).filter(is_named)),
            );
        }
        for place in places.into_iter().filter(|&place| free(place)) {
            let Some(clocks) = self.clocks_in(place)? else { continue };
            for (stamp, clock) in stamps.iter_mut().zip(clocks) {
                *stamp = clock.on(stamp.local.date()).unwrap_or(*stamp);
            }
            break;
        }
        Ok(())
    }

    fn clocks_in(&self, place: usize) -> Result<Option<Vec<Clock>>> {
        let cells = self.column(place);
        let from_parts = |row: usize| {
            let hour =
                numeric::float(cells[row]).filter(|hour| hour.fract() == 0.0 && *hour >= 0.0)?;
            let [minute, second] = [Part::Minute, Part::Second].map(|part| self.part(row, part, 0));
            Clock::new([hour as u32, minute?.into(), second?.into()], 0)
        };
        if self.roles[place] != Role::Clock {
            let parts = (0..self.len()).map(from_parts).collect::<Option<_>>();
            return Ok(parts.or_else(|| numeric::clocks(&cells)));
        }
        let clock = |(row, cell): (usize, &&str)| {
            (clock::parse(cell).or_else(|| Clock::compact(cell)))
                .or_else(|| is_missing(cell).then(Clock::default))
                .ok_or_else(|| self.fault(row, place, "is not a time of day"))
        };
        cells.iter().enumerate().map(clock).collect::<Result<_>>().map(Some)
    }

    /// Settles the order of day, month and year from the whole column.
    fn settle(&self, written: &[Written], place: usize) -> Result<Vec<Stamp>> {
        let short_year = written.iter().any(|date| date.short_year);
        let with_pivot = |order, pivot| {
            let stamps =
                written.iter().enumerate().map(|(row, date)| date.read(order, pivot).ok_or(row));
            stamps.collect::<std::result::Result<Vec<_>, _>>()
        };
        let read = |order| match with_pivot(order, PIVOT) {
            Ok(stamps) if short_year && !is_monotonic(&stamps) => {
                Ok(with_pivot(order, EARLY_PIVOT)
                    .ok()
                    .filter(|early| is_monotonic(early))
                    .unwrap_or(stamps))
            }
            other => other,
        };
        let no_such_day = |row: usize| {
            self.fault(row, place, "is no day of the calendar, in the order that this column has")
        };
        let unsettled = |row: usize| {
            let advice =
                "can be read in more than one way; say which with --date-order dmy, mdy or ymd";
            self.fault(row, place, advice)
        };
        if let Some(order) = self.format.date_order {
            return read(order).map_err(no_such_day);
        }
        let year_first = short_year.then(|| read(Ymd).ok()).flatten();
        let open = written.iter().position(|date| date.order.is_none());
        let stamps = match (read(Dmy), open.map(|example| (example, read(Mdy)))) {
            (Ok(stamps), None | Some((_, Err(_)))) | (Err(_), Some((_, Ok(stamps)))) => stamps,
            (Err(row), None) => return year_first.ok_or_else(|| no_such_day(row)),
            (Err(a), Some((_, Err(b)))) => {
                return year_first
                    .filter(|own| is_monotonic(own))
                    .ok_or_else(|| no_such_day(a.max(b)));
            }
            (Ok(day_first), Some((example, Ok(month_first)))) => {
                match (is_monotonic(&day_first), is_monotonic(&month_first)) {
                    (false, true) => month_first,
                    (true, false) => day_first,
                    _ if written[example].dotted => day_first,
                    _ => return Err(unsettled(example)),
                }
            }
        };
        // Two digits at the end might be the day, if read as years they make nonsense.
        let span =
            |stamps: &[Stamp]| (stamps[0].instant().0 - stamps[stamps.len() - 1].instant().0).abs();
        let is_rival = |rival: Vec<Stamp>| {
            is_monotonic(&rival)
                && (!is_monotonic(&stamps) || open.is_some() && span(&rival) < span(&stamps))
        };
        if year_first.is_some_and(is_rival) {
            Err(unsettled(open.unwrap_or(0)))
        } else {
            Ok(stamps)
        }
    }
}
