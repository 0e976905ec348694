//! One cell as a date, before the order of its parts is known.

use chrono::{Datelike, NaiveDate, NaiveDateTime, Weekday};

use super::clock::{self, Clock};
use super::lexicon::Daytime;
use super::tokens::{self, Token};
use super::{Stamp, lexicon};
use crate::input::DateOrder::{self, Dmy, Mdy, Ymd};
use crate::input::words::{fold, is_in};

/// Years of two digits below this one are in the 2000s.
pub const PIVOT: u32 = 69;

#[derive(Clone, Copy, Default)]
pub struct Written {
    parts: [u16; 3],
    /// Known if the year comes first or the month has a name.
    pub order: Option<DateOrder>,
    pub dotted: bool,
    pub short_year: bool,
    /// As in `Jan-23`, which is taken for a month but could be a day.
    pub may_lack_year: bool,
    pub clock: Clock,
}

impl From<NaiveDateTime> for Written {
    fn from(moment: NaiveDateTime) -> Self {
        let parts = [moment.year() as u16, moment.month() as u16, moment.day() as u16];
        Self { clock: moment.time().into(), ..Self::new(parts, Some(Ymd), false) }
    }
}

impl Written {
    pub fn new(parts: [u16; 3], order: Option<DateOrder>, short_year: bool) -> Self {
        Self { parts, order, short_year, ..Self::default() }
    }

    /// `None` if there is no such day.
    pub fn read(&self, order: DateOrder, pivot: u32) -> Option<Stamp> {
        let [a, b, c] = self.parts.map(u32::from);
        let (year, month, day) = match self.order {
            // 23-Jan-02 has its year at either end.
            Some(Dmy) if self.short_year && order == Ymd => (a, b, c),
            own => match own.unwrap_or(order) {
                Ymd => (a, b, c),
                Dmy => (c, b, a),
                Mdy => (c, a, b),
            },
        };
        let year = match year {
            _ if self.short_year => year + if year < pivot { 2000 } else { 1900 },
            // The Buddhist calendar of Thailand.
            2500..2650 => year - 543,
            _ => year,
        };
        self.clock.on(NaiveDate::from_ymd_opt(year as i32, month, day)?)
    }
}

/// A day, a month or a year.
#[derive(Clone, Copy, Default)]
struct Field<'a> {
    value: u16,
    /// None for the name of a month.
    digits: usize,
    gap: &'a str,
    /// The word after it, as in `2023年`.
    mark: &'a str,
}

pub fn is_date(cell: &str) -> bool {
    parse(cell).is_some()
}

/// Anything shaped like a date, whether or not that day exists. A bare number is none.
pub fn parse(cell: &str) -> Option<Written> {
    let text = fold(cell);
    let tokens = tokens::split(&text)?;
    // A weekday can be spelt like a month: `mar` is Tuesday in three languages.
    let after_weekday = || match tokens.split_first()? {
        (first, rest) if !first.is_number() && lexicon::is_weekday(first.text) => {
            day_and_time(rest).filter(|_| rest.len() > 2)
        }
        _ => None,
    };
    period(&tokens).or_else(after_weekday).or_else(|| day_and_time(&tokens))
}

/// The first day of a month, a quarter or an ISO week, as in `2023M01`, `Q1 2023` and `2023-W05`.
fn period(tokens: &[Token<'_>]) -> Option<Written> {
    let (year, unit, count) = match *tokens {
        [year, unit, count] if year.text.len() == 4 => (year, unit, count),
        [unit, count, year] if !unit.is_number() => (year, unit, count),
        [count, unit, year] => (year, unit, count),
        _ => return None,
    };
    let (year, count) = (year.number(4).filter(|&year| year >= 1000)? as i32, count.number(2)?);
    let first = match unit.text {
        "m" => NaiveDate::from_ymd_opt(year, count, 1),
        "q" => NaiveDate::from_ymd_opt(year, (3 * count).checked_sub(2)?, 1),
        "w" => NaiveDate::from_isoywd_opt(year, count, Weekday::Mon),
        _ => None,
    };
    Some(NaiveDateTime::from(first?).into())
}

fn day_and_time(mut tokens: &[Token<'_>]) -> Option<Written> {
    let (mut fields, mut count) = ([Field::default(); 3], 0);
    let (mut clock, mut daytime, mut era, mut is_compact) = (None, None, None, false);
    while let Some(&Token { gap, text }) = tokens.first() {
        let is_number = tokens[0].is_number();
        if is_number && clock.is_none() && (count == 3 || clock::begins(tokens)) {
            // A number after a delimiter or a decimal mark is a value, unless it is clearly a time.
            let is_apart = count < 3 || matches!(gap, "" | "-" | "_" | ":") || gap.ends_with(' ');
            (is_apart || text.len() == 6 && gap == ";" || clock::begins(tokens)).then_some(())?;
            (!clock::is_ambiguous(tokens, fields[2].mark == "t")).then_some(())?;
            clock = Some(clock::read(&mut tokens, daytime)?);
            continue;
        } else if is_number && count == 0 && text.len() == 8 {
            let field = |part: &str| Field {
                value: part.parse().unwrap_or(0),
                digits: part.len(),
                gap,
                mark: "",
            };
            (fields, count, is_compact) =
                ([&text[..4], &text[4..6], &text[6..]].map(field), 3, true);
        } else if is_number {
            let value = tokens[0].number(4)? as u16;
            *fields.get_mut(count)? = Field { value, digits: text.len(), gap, mark: "" };
            count += 1;
        } else if let Some(start) = lexicon::era(text).filter(|_| count == 0) {
            era = Some(start);
        } else if lexicon::is_filler(text) {
            fields[count.saturating_sub(1)].mark = text;
        } else if let Some(value) = lexicon::month(text).filter(|_| count < 2) {
            fields[count] = Field { value, digits: 0, gap, mark: "" };
            count += 1;
        } else if let Some(named) = Daytime::named(text) {
            daytime = Some(named);
        } else if !lexicon::is_weekday(text) || count < 3 {
            return None;
        }
        tokens = &tokens[1..];
    }
    if is_compact && (clock.is_none() || !(1800..2200).contains(&fields[0].value)) {
        return None;
    } else if let Some(start) = era {
        (fields[0].value, fields[0].digits) = (start + fields[0].number(3)?, 4);
    }
    let written = match fields[..count] {
        [a, b, c] => day([a, b, c]),
        [a, b] if clock.is_none() => month(a, b),
        _ => None,
    };
    Some(Written { clock: clock.unwrap_or_default(), ..written? })
}

impl Field<'_> {
    fn number(&self, digits: usize) -> Option<u16> {
        (1..=digits).contains(&self.digits).then_some(self.value)
    }

    fn is_marked_year(&self) -> bool {
        is_in("年 년", self.mark)
    }
}

fn day([a, b, c]: [Field<'_>; 3]) -> Option<Written> {
    let (parts, gaps) = ([a.value, b.value, c.value], [b.gap, c.gap]);
    let has_words = a.digits == 0 || b.digits == 0 || !b.mark.is_empty() || !a.mark.is_empty();
    let strangers: &[char] = if has_words { &[';', '+', ':'] } else { &[';', '+', ':', ',', '\''] };
    if gaps.iter().any(|gap| gap.contains(strangers)) {
        return None;
    }
    let (order, year) = match [a.digits, b.digits, c.digits] {
        [4, 0..=2, 1..=2] => (Some(Ymd), a),
        // Taiwan counts its years from 1912.
        [3, 1..=2, 1..=2] if a.is_marked_year() || gaps == ["/"; 2] => {
            return Some(Written::new([a.value + 1911, b.value, c.value], Some(Ymd), false));
        }
        [2, 1..=2, 1..=2] if a.is_marked_year() => (Some(Ymd), a),
        [0, 1..=2, 2 | 4] => (Some(Mdy), c),
        [1..=2, 0, 2 | 4] => (Some(Dmy), c),
        [1..=2, 1..=2, 2 | 4] => (is_in("thg thang", a.mark).then_some(Dmy), c),
        _ => return None,
    };
    Some(Written { dotted: b.gap.contains('.'), ..Written::new(parts, order, year.digits == 2) })
}

fn month(a: Field<'_>, b: Field<'_>) -> Option<Written> {
    let is_joined = is_in("- /", b.gap);
    let (year, month) = match [a.digits, b.digits] {
        [4, 2] if is_joined => (a, b),
        [4, 1..=2] if a.is_marked_year() => (a, b),
        [1..=2, 4] if is_joined && (1..=12).contains(&a.value) && b.value >= 1800 => (b, a),
        [4, 0] => (a, b),
        [0, 2 | 4] => (b, a),
        _ => return None,
    };
    let written = Written::new([year.value, month.value, 1], Some(Ymd), year.digits == 2);
    Some(Written { may_lack_year: written.short_year, ..written })
}
