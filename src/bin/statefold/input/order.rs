//! Putting a table's rows in the order of time.

use std::collections::HashMap;

use chrono::{Datelike, NaiveTime, Timelike, Weekday};

use super::dating::Dates;
use super::time::{Name, Part, Stamp, Timeline, clock, numeric, ups_and_downs};
use crate::Result;
use crate::input::table::Role;
use crate::input::words::fold;
use crate::input::{RowOrder, Table};

const ASSUMED: &str = "nothing tells the order of the rows, so they were taken to be oldest first; \
    if they are not, pass --order newest-first";

impl Table {
    /// Splits the rows by the `group` column, and puts each run oldest first, going by the columns
    /// that are not `values`. Any `prices` help to notice that the rows mix several symbols.
    pub fn timeline(
        &self,
        group: Option<usize>,
        values: &[usize],
        prices: Option<&[f64]>,
    ) -> Result<Timeline> {
        let (mut runs, mut known) = (vec![], HashMap::new());
        for row in 0..self.len() {
            let run = group.map_or(0, |place| {
                *known.entry(fold(self.cell(row, place).trim())).or_insert(runs.len())
            });
            runs.resize(runs.len().max(run + 1), vec![]);
            runs[run].push(row);
        }
        let free = |place: usize| !values.contains(&place) && Some(place) != group;
        let dates = self.agreeing(self.dates(&free)?, &runs)?;
        let mut notes = vec![];
        if let Some(Dates { place, guess: Some(spelling), .. }) = dates {
            let (name, kind) = (&self.names[place], spelling.describe());
            notes.push(format!("took column `{name}` for {kind}; see --time-column and --order"));
        }
        for run in &mut runs {
            self.check_symbols(run, dates.as_ref().map(|dates| &dates.stamps[..]), prices, free)?;
            match (self.format.order, &dates) {
                (Some(RowOrder::OldestFirst), _) => {}
                (Some(RowOrder::NewestFirst), _) => run.reverse(),
                (None, Some(dates)) => {
                    notes.extend(self.sort(run, dates)?.into_iter().map(String::from))
                }
                (None, None) => notes.extend(self.follow_counter(run, &free)?),
            }
        }
        notes.sort();
        notes.dedup();
        notes.iter().for_each(|note| self.note(note.replace("--order", self.format.order_flag())));
        Ok(Timeline::new(runs, dates.map(|dates| dates.stamps)))
    }

    /// `--order` overrules numbers that only look like dates, but not dates.
    fn agreeing(&self, dates: Option<Dates>, runs: &[Vec<usize>]) -> Result<Option<Dates>> {
        let (Some(order), Some(own)) = (self.format.order, &dates) else { return Ok(dates) };
        let disagrees = |run: &Vec<usize>| {
            let (ups, downs) = ups_and_downs(run.iter().map(|&row| own.stamps[row].instant()));
            if order == RowOrder::OldestFirst { downs > ups } else { ups > downs }
        };
        match (runs.iter().any(disagrees), own.guess) {
            (false, _) => Ok(dates),
            (true, Some(_)) => Ok(None),
            (true, None) => {
                let (name, flag) = (&self.names[own.place], self.format.order_flag());
                Err(self.error(format!(
                    "the dates in column `{name}` run the other way than {flag} says"
                )))
            }
        }
    }

    /// Rows that share a time stay as the file has them, read in its direction. Returns what to say.
    fn sort(
        &self,
        run: &mut [usize],
        Dates { place, stamps, .. }: &Dates,
    ) -> Result<Vec<&'static str>> {
        let instant = |&row: &usize| stamps[row].instant();
        let ties = |run: &[usize]| {
            run.windows(2).filter(|pair| instant(&pair[0]) == instant(&pair[1])).count()
        };
        let ((ups, downs), near_ties) = (ups_and_downs(run.iter().map(instant)), ties(run));
        if downs > ups {
            run.reverse();
        }
        let mut notes = vec![];
        if ups.min(downs) > 0 && only_clocks_go_back(run.iter().map(|&row| stamps[row])) {
            notes.push("an hour comes twice, as when summer time ends; its rows keep their order");
        } else if ups.min(downs) > 0 {
            run.sort_by_key(instant);
            notes.push("the rows were out of order, and have been sorted by date");
        }
        let Some(pair) = run.windows(2).find(|pair| instant(&pair[0]) == instant(&pair[1])) else {
            return Ok(notes);
        };
        // Ticks may share a time. Daily rows may not, and nor may two stretches of the file.
        let time = stamps[run[0]].local.time();
        let is_daily = (time == NaiveTime::MIN || ups + downs > 0)
            && run.iter().all(|&row| stamps[row].local.time() == time);
        if is_daily || 4 * (ties(run) - near_ties) >= run.len() {
            let (first, second) = (self.line(pair[0].min(pair[1])), pair[0].max(pair[1]));
            let advice = format!(
                "see --symbol for a long table, or {} to take the rows as they stand",
                self.format.order_flag()
            );
            return Err(self.fault(
                second,
                *place,
                &format!("is a duplicate of the date on line {first}; {advice}"),
            ));
        }
        notes.push(match ups + downs {
            0 => ASSUMED,
            _ => {
                "some rows share a time; they keep their order, in the direction that the file runs"
            }
        });
        Ok(notes)
    }

    /// Without dates, rows stay in order unless a counter or a clock runs backwards.
    fn follow_counter(
        &self,
        run: &mut [usize],
        free: &dyn Fn(usize) -> bool,
    ) -> Result<Option<String>> {
        let promises_dates = |&place: &usize| {
            let name = Name::of(self.heading(place));
            free(place) && name.tells_date && name.counts_time && self.format.time_column.is_none()
        };
        if let Some(place) = self.having(Role::Text).find(promises_dates) {
            return Err(self.fault(
                run[0],
                place,
                &format!("is not a date; to do without dates, pass {}", self.format.order_flag()),
            ));
        }
        let roles =
            [Role::Part(Part::Year), Role::NumericDate, Role::Counter, Role::Clock, Role::Index];
        for place in
            roles.into_iter().flat_map(|role| self.having(role)).filter(|&place| free(place))
        {
            let cells = run.iter().map(|&row| self.cell(row, place));
            let (ups, downs) = match self.roles[place] {
                Role::Clock => ups_and_downs(unwound(
                    cells.filter_map(clock::parse).map(clock::Clock::seconds),
                )),
                _ => ups_and_downs(cells.filter_map(numeric::float)),
            };
            // An index may have been added after the rows were sorted, or may number groups.
            let is_index = self.roles[place] == Role::Index;
            if ups == 0 && downs > 0 && (!is_index || downs + 1 == run.len()) {
                run.reverse();
                let name = &self.names[place];
                return Ok(Some(format!(
                    "column `{name}` falls, so the rows were taken to be newest first; see --order"
                )));
            } else if ups > 0 && downs == 0 && !is_index {
                return Ok(None);
            } else if ups > 0 && !is_index {
                break;
            }
        }
        Ok((run.len() > 1).then(|| ASSUMED.into()))
    }
}

/// Times of day that count on past midnight, by the shorter way round.
fn unwound(seconds: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
    seconds.scan(0.0, |before: &mut f64, own| {
        *before = own + 86_400.0 * ((*before - own) / 86_400.0).round();
        Some(*before)
    })
}

/// Whether every step back is one of under an hour, on a night of its own that may end summer time.
fn only_clocks_go_back(stamps: impl Iterator<Item = Stamp> + Clone) -> bool {
    let mut nights = vec![];
    let mut back = stamps.clone().zip(stamps.skip(1)).filter(|(a, b)| b.instant() < a.instant());
    back.all(|(before, after)| {
        let (local, is_new) = (after.local, !nights.contains(&after.local.date()));
        nights.push(local.date());
        is_new
            && before.instant().0 - after.instant().0 < 3600
            && before.offset.unwrap_or(0) == after.offset.unwrap_or(0)
            && matches!(local.month(), 3 | 4 | 9..=11)
            && local.weekday() == Weekday::Sun
            && (1..=3).contains(&local.hour())
    })
}
