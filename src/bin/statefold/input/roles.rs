//! What each column is for, by its name and its first cells.

use super::Table;
use super::numbers::{is_missing, is_number};
use super::table::Role;
use super::time::{Name, Part, Spelling, is_clock, is_compact_clock, is_date};
use super::words::{is_in, words};
use crate::Result;

pub fn names_symbols(name: &str) -> bool {
    const NAMES: &str = "symbol symbols sym ticker tic instrument isin cusip sedol permno ric secid \
        security pair tscode stockcode stkcd wkn symbole simbolo тикер 代码 股票代码 证券代码 \
        證券代號 コード 銘柄コード 銘柄 종목코드";
    let words = words(name);
    let rest = || words.iter().filter(|word| !is_in("id code name stock currency", word));
    is_in(NAMES, &words.concat()) || rest().count() > 0 && rest().all(|word| is_in(NAMES, word))
}

impl Table {
    pub(super) fn having(&self, role: Role) -> impl Iterator<Item = usize> {
        (0..self.roles.len()).filter(move |&place| self.roles[place] == role)
    }

    /// A column's name in the file, which may be empty.
    pub(super) fn heading(&self, place: usize) -> &str {
        self.layout.header.as_ref().map_or("", |header| header[place].trim())
    }

    /// The column in which every row must have a date.
    pub(super) fn anchor(&self) -> Option<usize> {
        self.having(Role::Date).chain(self.having(Role::NumericDate)).next()
    }

    fn sample(&self, place: usize) -> Vec<&str> {
        self.layout.sample.iter().map(|record| record.get(place).unwrap_or("").trim()).collect()
    }

    pub(super) fn assign_roles(&mut self) -> Result {
        let places = 0..self.names.len();
        self.roles = places.clone().map(|place| self.plain_role(place)).collect();
        let is_known = |name: &String| !self.format.is_catalog || self.find(name).is_ok();
        self.format.time_column = self.format.time_column.clone().filter(is_known);
        if let Some(name) = &self.format.time_column {
            self.take_for_time(self.find(name)?)?;
        } else if self.anchor().is_none() && self.layout.numeric.len() > 1 {
            self.roles = places.clone().map(|place| self.likely_role(place)).collect();
        }
        let is_dated = self.anchor().or(self.having(Role::LikelyDate).next()).is_some();
        let parts: Vec<_> = places.clone().map(|place| Part::named(self.heading(place))).collect();
        let has_parts = !is_dated
            && self.format.time_column.is_none()
            && [Part::Year, Part::Month].iter().all(|&part| parts.contains(&Some(part)));
        for place in places {
            let is_of_day = |part: &Part| *part >= Part::Hour && self.roles[place] != Role::Clock;
            let is_used = |part: &Part| {
                has_parts && *part < Part::Hour || (has_parts || is_dated) && is_of_day(part)
            };
            if let Some(part) = parts[place].filter(is_used) {
                self.roles[place] = Role::Part(part);
            } else if self.is_bare_clock(place) {
                self.roles[place] = Role::Clock;
            }
        }
        if let Some(Ok(place)) = self.format.symbol_column.as_ref().map(|name| self.find(name)) {
            self.roles[place] = Role::Symbol;
        }
        Ok(())
    }

    fn plain_role(&self, place: usize) -> Role {
        let (cells, name) = (self.sample(place), Name::of(self.heading(place)));
        let mostly = |holds: fn(&str) -> bool| {
            2 * cells.iter().filter(|cell| holds(cell)).count() > cells.len()
        };
        let is_nameless_first =
            place == 0 && self.layout.header.is_some() && self.heading(0).is_empty();
        let is_other_date = || self.layout.date.is_some() && mostly(is_date) && !mostly(is_clock);
        if Some(place) == self.layout.date || is_other_date() {
            Role::Date
        } else if mostly(is_clock) {
            Role::Clock
        } else if names_symbols(self.heading(place))
            && !mostly(|cell| is_number(cell) && cell.contains(['.', ',']))
        {
            Role::Symbol
        } else if !self.layout.numeric.contains(&place) {
            Role::Text
        } else if name.tells_time && Spelling::of(&cells, name.tells_date, &self.format).is_some() {
            Role::NumericDate
        } else if name.counts_time {
            Role::Counter
        } else if name.counts_rows || is_nameless_first {
            Role::Index
        } else {
            Role::Value
        }
    }

    /// Where no name or cell says "date", numbers may still look like dates or years.
    fn likely_role(&self, place: usize) -> Role {
        let (cells, name) = (self.sample(place), Name::of(self.heading(place)));
        let year = |cell: &str| cell.parse::<i32>().ok().filter(|year| (1500..2200).contains(year));
        let steps_by = |step: i32| {
            cells
                .windows(2)
                .all(|pair| year(pair[0]).is_some_and(|own| year(pair[1]) == Some(own + step)))
        };
        match self.roles[place] {
            role @ (Role::Text | Role::Symbol | Role::Clock) => role,
            _ if Spelling::likely(&cells, name, place == 0).is_some() => Role::LikelyDate,
            _ if place == 0
                && cells.len() > 2
                && !name.measures
                && (steps_by(1) || steps_by(-1)) =>
            {
                Role::Counter
            }
            role => role,
        }
    }

    /// As in `20230102 170000`, where a delimiter has come between the two.
    fn is_bare_clock(&self, place: usize) -> bool {
        let is_date = |role| matches!(role, Role::Date | Role::NumericDate | Role::LikelyDate);
        let is_padded = |cells: &[&str]| {
            cells.iter().all(|cell| cell.len() == cells[0].len() && is_compact_clock(cell))
        };
        place > 0
            && self.heading(place).is_empty()
            && self.having(Role::Value).any(|other| other != place)
            && is_date(self.roles[place - 1])
            && self.sample(place - 1).windows(2).any(|pair| pair[0] == pair[1])
            && is_padded(&self.sample(place))
    }

    /// Leaves the dates to this column alone.
    fn take_for_time(&mut self, place: usize) -> Result {
        let cells = self.sample(place);
        let role = match self.roles[place] {
            role @ (Role::Date | Role::Clock) => role,
            _ if Spelling::of(&cells, true, &self.format).is_some() => Role::NumericDate,
            _ if cells.iter().all(|cell| is_number(cell) || is_missing(cell)) => Role::Counter,
            _ => return Err(self.error(format!("column `{}` holds no dates", self.names[place]))),
        };
        let yields = |other: Role| matches!(other, Role::Date | Role::NumericDate) || other == role;
        self.roles
            .iter_mut()
            .filter(|other| yields(**other))
            .for_each(|other| *other = Role::Index);
        self.roles[place] = role;
        Ok(())
    }
}
