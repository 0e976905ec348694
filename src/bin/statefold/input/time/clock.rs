//! Times of day, with their offsets.

use chrono::{NaiveDate, NaiveTime};

use super::lexicon::Daytime;
use super::tokens::{self, Token};
use super::{Stamp, lexicon};
use crate::input::words::{fold, is_in};

/// What follows the hour, the minute and the second.
const MARKS: [&str; 3] = ["h 時 时 点 點 시", "m min 分 분", "s 秒 초"];
const BILLION: u32 = 1_000_000_000;

#[derive(Clone, Copy, Default)]
pub struct Clock {
    time: NaiveTime,
    /// 24:00, the midnight that ends a day.
    ends_day: bool,
    offset: Option<i16>,
}

impl From<NaiveTime> for Clock {
    fn from(time: NaiveTime) -> Self {
        Self { time, ..Self::default() }
    }
}

impl Clock {
    pub fn new([hour, minute, second]: [u32; 3], nanoseconds: u32) -> Option<Self> {
        let ends_day = (hour, minute, second, nanoseconds) == (24, 0, 0, 0);
        // chrono holds a leap second as the 59th, with over a billion nanoseconds.
        let leap = u32::from(second == 60);
        let hour = if ends_day { 0 } else { hour };
        let time = NaiveTime::from_hms_nano_opt(
            hour,
            minute,
            second - leap,
            nanoseconds + leap * BILLION,
        )?;
        Some(Self { time, ends_day, offset: None })
    }

    /// As in 1700, 170000, and 170000123 with milliseconds.
    pub fn compact(digits: &str) -> Option<Self> {
        compact_parts(digits).and_then(|(parts, nanoseconds)| Self::new(parts, nanoseconds))
    }

    pub fn on(self, date: NaiveDate) -> Option<Stamp> {
        let date = if self.ends_day { date.succ_opt()? } else { date };
        Some(Stamp { local: date.and_time(self.time), offset: self.offset })
    }

    pub fn seconds(self) -> f64 {
        (self.time - NaiveTime::MIN).as_seconds_f64()
    }
}

fn compact_parts(digits: &str) -> Option<([u32; 3], u32)> {
    let is_compact =
        matches!(digits.len(), 4 | 6 | 9 | 12) && digits.bytes().all(|c| c.is_ascii_digit());
    let part =
        |n: usize| digits.get(2 * n..2 * n + 2).and_then(|two| two.parse().ok()).unwrap_or(0);
    is_compact.then(|| ([0, 1, 2].map(part), nanoseconds(digits.get(6..).unwrap_or(""))))
}

/// From the digits after a second's decimal mark.
pub fn nanoseconds(fraction: &str) -> u32 {
    let digits = fraction.bytes().chain([b'0'; 9]).take(9);
    digits.fold(0, |sum, digit| 10 * sum + u32::from(digit - b'0'))
}

/// Whether these tokens are the start of a time, even with no date before them.
pub fn begins(tokens: &[Token<'_>]) -> bool {
    matches!(tokens, [hour, next, ..] if hour.number(2).is_some()
        && (next.gap == ":" && next.is_number() || is_in(MARKS[0], next.text)))
}

/// Whether what follows the hour could be a minute, but also a fraction or an offset. After the `T`
/// of ISO 8601, `02.50` is half past two, and `02-05` is five hours behind.
pub fn is_ambiguous(tokens: &[Token<'_>], follows_t: bool) -> bool {
    let [hour, next, rest @ ..] = tokens else { return false };
    let has_seconds = rest.first().is_some_and(|third| third.is_number() && third.gap == next.gap);
    let is_unmarked = hour.number(2).is_some() && next.is_number() && is_in(". -", next.gap);
    is_unmarked && !has_seconds && (follows_t || next.text.len() != 2)
}

/// Takes the next token if `read` makes something of it.
fn take<T>(tokens: &mut &[Token<'_>], read: impl FnOnce(&Token<'_>) -> Option<T>) -> Option<T> {
    let found = read(tokens.first()?)?;
    *tokens = &tokens[1..];
    Some(found)
}

fn skip(tokens: &mut &[Token<'_>], words: &str) -> bool {
    take(tokens, |token| is_in(words, token.text).then_some(())).is_some()
}

/// Takes a time off the front of the tokens. A word before them may have given the `daytime`.
pub fn read(tokens: &mut &[Token<'_>], daytime: Option<Daytime>) -> Option<Clock> {
    let ([mut hour, minute, second], nanoseconds) = read_digits(tokens)?;
    let dotted = match tokens {
        [half, m, ..] if m.text == "m" && is_in("a p", half.text) => {
            Daytime::named(&format!("{}m", half.text))
        }
        _ => None,
    };
    *tokens = &tokens[if dotted.is_some() { 2 } else { 0 }..];
    let half = dotted.or_else(|| take(tokens, |token| Daytime::named(token.text)));
    if let Some(daytime) = half.or(daytime) {
        hour = daytime.hour(hour)?;
    }
    skip(tokens, "uhr h hrs");
    Some(Clock { offset: read_offset(tokens)?, ..Clock::new([hour, minute, second], nanoseconds)? })
}

fn read_digits(tokens: &mut &[Token<'_>]) -> Option<([u32; 3], u32)> {
    let (mut parts, mut fraction, mut count) = ([0; 3], 0, 1);
    if let Some(found) = take(tokens, |token| compact_parts(token.text).zip(Some(token.text.len())))
    {
        ((parts, fraction), count) = (found.0, found.1 / 2);
    } else {
        parts[0] = take(tokens, |token| token.number(2))?;
        // One separator throughout, so that the sign of an offset is not taken for one.
        let separator = tokens.first().map(|next| next.gap).filter(|gap| is_in(": . - _", gap));
        loop {
            let is_marked = skip(tokens, MARKS[count - 1]);
            let follows = |token: &Token<'_>| match is_marked {
                true => token.gap.trim().is_empty(),
                false => Some(token.gap) == separator,
            };
            match take(tokens, |token| token.number(2).filter(|_| count < 3 && follows(token))) {
                Some(part) => (parts[count], count) = (part, count + 1),
                None => break,
            }
        }
    }
    let is_fraction =
        |token: &Token<'_>| count == 3 && token.is_number() && is_in(". , :", token.gap);
    let written = take(tokens, |token| is_fraction(token).then(|| nanoseconds(token.text)));
    Some((parts, written.unwrap_or(fraction)))
}

/// `Some(None)` if there is no offset, and `None` if there is a wrong one.
fn read_offset(tokens: &mut &[Token<'_>]) -> Option<Option<i16>> {
    // The time zone database has these with the sign of POSIX, which counts westwards.
    let is_posix = matches!(tokens, [area, place, hours, ..]
        if area.text == "etc" && place.text == "gmt" && is_in("+ -", hours.gap));
    // A zone such as America/New_York leaves the time a local one.
    if matches!(tokens, [area, place, ..] if !area.is_number() && place.gap == "/") {
        while take(tokens, |token| (!token.is_number()).then_some(())).is_some() {}
    }
    let named = take(tokens, |token| lexicon::zone(token.text)).flatten();
    let is_signed = |token: &&Token<'_>| token.is_number() && is_in("+ -", token.gap.trim());
    let Some(&signed) = tokens.first().filter(is_signed) else { return Some(named) };
    let (hours, minutes) = match take(tokens, |token| token.number(4))? {
        size if signed.text.len() > 2 => (size / 100, size % 100),
        hours => {
            (hours, take(tokens, |next| next.number(2).filter(|_| next.gap == ":")).unwrap_or(0))
        }
    };
    // Some programs give the zone's name as well.
    take(tokens, |token| lexicon::zone(token.text));
    let sign = if signed.gap.contains('-') != is_posix { -1 } else { 1 };
    let offset = sign * (60 * hours + minutes) as i16;
    // `EST+5` may be meant with either sign.
    let agrees = named.is_none_or(|own| own == 0 || own == offset);
    (hours <= 15 && minutes < 60 && agrees).then_some(Some(offset))
}

/// A cell with a time and no date.
pub fn parse(cell: &str) -> Option<Clock> {
    /// The days that spreadsheets and data frames give to a bare time.
    const NO_DAYS: [&str; 4] = ["1899-12-30 ", "1899-12-31 ", "1900-01-01 ", "1970-01-01 "];
    let text = fold(NO_DAYS.iter().find_map(|day| cell.strip_prefix(day)).unwrap_or(cell));
    let tokens = tokens::split(&text)?;
    let mut rest = &tokens[..];
    let daytime = take(&mut rest, |token| Daytime::named(token.text));
    let is_time = begins(rest) || matches!(rest, [_, half] if is_in("am pm", half.text));
    read(&mut rest, daytime).filter(|_| is_time && rest.is_empty())
}

pub fn is_clock(cell: &str) -> bool {
    parse(cell).is_some()
}

pub fn is_compact_clock(cell: &str) -> bool {
    Clock::compact(cell).is_some()
}
