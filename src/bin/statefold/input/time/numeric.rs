//! Dates and times that are written as bare numbers.

use chrono::{DateTime, Datelike, NaiveTime, TimeDelta};

use super::clock::{self, Clock};
use super::dates::{PIVOT, Written, is_date};
use super::{Name, Stamp, ups_and_downs};
use crate::input::DateOrder::{Dmy, Mdy, Ymd};
use crate::input::Format;

const DAY: i64 = 86_400;

#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    /// 20230102, or with the time up to 20230102170000123.
    Compact,
    /// 202301
    Month,
    /// 02012023 or 01022023
    YearLast,
    /// 230102, in any order.
    ShortYear,
    /// A spreadsheet's day number, from 1927 to 2119.
    Serial,
    /// Unix time from 1973 to 2286, where each number's size gives its unit.
    Epoch,
    /// Unix time from any year, in units of which a second has this power of ten.
    EpochIn(u32),
}

/// The sign, and the digits before and after a decimal mark.
fn digits(cell: &str) -> Option<(bool, &str, &str)> {
    let cell = cell.trim().trim_start_matches('\'');
    let size = cell.strip_prefix('-').unwrap_or(cell);
    let (whole, fraction) = size.split_once(['.', ',']).unwrap_or((size, ""));
    let are_digits = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    (are_digits && !whole.is_empty()).then_some((
        size.len() < cell.len(),
        whole,
        fraction.trim_end_matches('0'),
    ))
}

pub fn float(cell: &str) -> Option<f64> {
    cell.trim().replace(',', ".").parse().ok().filter(|value: &f64| value.is_finite())
}

/// In billionths. Nanoseconds have more digits than a float holds.
fn exact(cell: &str) -> Option<i128> {
    let Some((is_negative, whole, fraction)) = digits(cell) else {
        // A float prints without an exponent, and without the digits that are only its rounding.
        return exact(&float(cell)?.to_string());
    };
    let size = i128::from(whole.parse::<u64>().ok()?) * 1_000_000_000
        + i128::from(clock::nanoseconds(fraction));
    Some(if is_negative { -size } else { size })
}

/// A number of days in milliseconds, as round as its last digit allows: few digits cannot hit a second.
fn milliseconds(days: f64) -> i64 {
    let decimals = days.to_string().split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let (exact, slack) = (days * 1e3 * DAY as f64, 1e3 * DAY as f64 / 10f64.powi(decimals as i32));
    let mut rounded = [1e3, 1e2, 1e1].into_iter().map(|unit| (exact / unit).round() * unit);
    rounded.find(|own| (own - exact).abs() <= slack).unwrap_or(exact.round()) as i64
}

/// Below a spreadsheet's days of 1954 lie short dates, and days since 1960 or 1970.
pub fn is_early_serial(cell: &str) -> bool {
    float(cell).is_some_and(|days| days < 20_000.0)
}

/// The unit in which a Unix time of this size falls between 1973 and 2286.
fn unit_of(billionths: i128) -> Option<u32> {
    let size = billionths.unsigned_abs().checked_ilog10()?.checked_sub(17)?;
    (size % 3 < 2 && size <= 10).then_some(size / 3 * 3)
}

/// Whether a cell was meant as a date, although what follows the day may not be understood.
pub fn starts_with_date(cell: &str) -> bool {
    const LONGEST: usize = 40;
    let ends = cell.char_indices().take(LONGEST).filter(|(_, next)| !next.is_numeric());
    let is_day = |text: &str| text.len() == 8 && Spelling::Compact.written(text).is_some();
    is_date(cell) || ends.map(|(end, _)| &cell[..end]).any(|start| is_date(start) || is_day(start))
}

impl Spelling {
    pub fn written(self, cell: &str) -> Option<Written> {
        let whole =
            || digits(cell).filter(|parts| !parts.0 && parts.2.is_empty()).map(|parts| parts.1);
        let parts = |text: &str, [a, b, c]: [usize; 3]| {
            Some([
                text.get(..a)?.parse().ok()?,
                text.get(a..b)?.parse().ok()?,
                text.get(b..c)?.parse().ok()?,
            ])
        };
        let since_1970 = |nanoseconds: i128| {
            Some(DateTime::from_timestamp_nanos(nanoseconds.try_into().ok()?).naive_utc().into())
        };
        match self {
            Self::Compact => {
                let text = whole()?;
                let (parts, time) = (parts(text, [4, 6, 8])?, &text[8..]);
                let (first_year, clock) = match time.len() {
                    0 => (1800, Clock::default()),
                    // Ten digits with an earlier year are Unix seconds of our own time.
                    2 => (1990, Clock::new([time.parse().ok()?, 0, 0], 0)?),
                    _ => (1900, Clock::compact(time)?),
                };
                let mut written = Written::new(parts, Some(Ymd), false);
                written.clock = clock;
                (first_year..2100).contains(&parts[0]).then_some(written)
            }
            Self::Month => {
                Self::Compact.written(&format!("{}01", whole().filter(|text| text.len() == 6)?))
            }
            // A spreadsheet drops a leading zero from the next two.
            Self::YearLast => {
                let text = whole().filter(|text| matches!(text.len(), 7 | 8))?;
                let parts = parts(&format!("{text:0>8}"), [2, 4, 8])?;
                (1900..2100).contains(&parts[2]).then_some(Written::new(parts, None, false))
            }
            Self::ShortYear => {
                let text = whole().filter(|text| matches!(text.len(), 5 | 6))?;
                Some(Written::new(parts(&format!("{text:0>6}"), [2, 4, 6])?, None, true))
            }
            Self::Serial => {
                let days = float(cell).filter(|days| (10_000.0..80_000.0).contains(days))?;
                since_1970(i128::from(milliseconds(days) - 25_569 * DAY * 1000) * 1_000_000)
            }
            Self::Epoch => {
                let number = exact(cell).filter(|&number| number > 0)?;
                since_1970(number / 10i128.pow(unit_of(number)?))
            }
            Self::EpochIn(unit) => since_1970(exact(cell)? / 10i128.pow(unit)),
        }
    }

    fn stamp(self, cell: &str) -> Option<Stamp> {
        let written = self.written(cell)?;
        [Ymd, Dmy, Mdy].into_iter().find_map(|order| written.read(order, PIVOT))
    }

    /// That of a column whose name says that it tells the time, or even the date. `None` if it
    /// only counts.
    pub fn of(cells: &[&str], tells_date: bool, format: &Format) -> Option<Self> {
        let share =
            |spelling: Self| cells.iter().filter(|cell| spelling.stamp(cell).is_some()).count();
        let (all, most) = (|own| share(own) == cells.len(), |own| 2 * share(own) > cells.len());
        let numbers = || cells.iter().filter_map(|cell| exact(cell));
        // Times near 1970 are small in any unit, but so is the time since a machine started.
        let early = numbers().map(i128::abs).max().and_then(unit_of).filter(|&unit| {
            let (minute, spelling) = (60_000_000_000 * 10i128.pow(unit), Self::EpochIn(unit));
            !all(Self::Epoch) && all(spelling) && numbers().all(|number| number % minute == 0)
        });
        // Seconds since midnight have the size of day numbers, but not such long fractions.
        let may_be_serial = tells_date || cells.iter().any(|cell| cell.trim().len() > 9);
        let is_late_serial =
            |cell: &&&str| !is_early_serial(cell) && Self::Serial.stamp(cell).is_some();
        let late_serials = cells.iter().filter(is_late_serial).count();
        // A count from a machine's start only grows into the size of Unix times.
        let is_unix = |cell: &&str| Self::Epoch.stamp(cell).is_some() || float(cell).is_none();
        let ends_are_unix = cells.first().into_iter().chain(cells.last()).all(is_unix);
        let is_clock = !tells_date
            && cells.iter().all(|cell| cell.len() == 9 && clock::is_compact_clock(cell));

        [
            (Self::Compact, most(Self::Compact)),
            (Self::Month, tells_date && format.date_order.is_none() && all(Self::Month)),
            (Self::YearLast, tells_date && most(Self::YearLast)),
            (Self::Serial, may_be_serial && all_but_few(late_serials, cells.len())),
            (Self::ShortYear, tells_date && all_but_few(share(Self::ShortYear), cells.len())),
            (Self::Serial, tells_date && all_but_few(share(Self::Serial), cells.len())),
            (Self::EpochIn(early.unwrap_or(0)), early.is_some()),
            (Self::Epoch, most(Self::Epoch) && ends_are_unix && !is_clock),
        ]
        .into_iter()
        .find_map(|(spelling, fits)| fits.then_some(spelling))
    }

    /// That of a column whose name gives no hint. Prices and volumes have the size of day numbers
    /// and of Unix times, so these must also run in one direction, by likely steps.
    pub fn likely(cells: &[&str], name: Name, is_first: bool) -> Option<Self> {
        let fits = |&spelling: &Self| {
            let stamps = cells.iter().map(|cell| spelling.stamp(cell)).collect::<Option<Vec<_>>>();
            let Some(stamps) = stamps.filter(|stamps| stamps.len() > 1) else { return false };
            let seconds: Vec<_> = stamps.iter().map(|stamp| stamp.instant().0).collect();
            let mut steps: Vec<_> =
                seconds.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
            steps.retain(|&step| step > 0);
            steps.sort_unstable();
            let usual = steps.get(steps.len().saturating_sub(1) / 2).copied().unwrap_or(0);
            let is_even =
                2 * steps.iter().filter(|&&step| (step - usual).abs() <= 1).count() > steps.len();
            let is_monthly = (28 * DAY..=31 * DAY).contains(&usual);
            let (ups, downs) = ups_and_downs(stamps.iter().map(Stamp::instant));
            let runs = ups + downs > 0 && 5 * ups.min(downs) <= ups + downs && !name.numbers;
            let is_recent = stamps.iter().all(|stamp| (1980..2050).contains(&stamp.local.year()));
            match spelling {
                Self::Compact => true,
                Self::Month => runs && is_first && is_monthly,
                Self::Serial => {
                    let are_trading_days =
                        usual <= 4 * DAY && steps.iter().all(|step| step % DAY == 0);
                    let is_regular = is_even || is_first && (is_monthly || are_trading_days);
                    runs && is_recent && steps.len() > 1 && usual <= 31 * DAY && is_regular
                }
                _ => runs && is_recent && (usual <= 31 * DAY || is_even && usual % DAY == 0),
            }
        };
        [Self::Compact, Self::Month, Self::Serial, Self::Epoch]
            .into_iter()
            .filter(|_| !name.measures)
            .find(fits)
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Serial => "a spreadsheet's day numbers",
            Self::Epoch | Self::EpochIn(_) => "Unix times",
            _ => "compact dates",
        }
    }
}

/// A broken cell is to be reported, and must not make a counter of its column.
fn all_but_few(fitting: usize, cells: usize) -> bool {
    fitting > 0 && cells - fitting <= (cells / 20).max(usize::from(cells > 2))
}

/// Times of day, as a spreadsheet's fractions of a day, hours, 930, 93000, 93000123 or seconds.
pub fn clocks(cells: &[&str]) -> Option<Vec<Clock>> {
    let all = |read: &dyn Fn(&str) -> Option<Clock>| {
        cells.iter().map(|cell| read(cell)).collect::<Option<Vec<_>>>()
    };
    let after_midnight = |seconds: f64| match seconds {
        86_400.0 => Clock::new([24, 0, 0], 0),
        0.0..86_400.0 => {
            Some((NaiveTime::MIN + TimeDelta::microseconds((seconds * 1e6).round() as i64)).into())
        }
        _ => None,
    };
    let in_days = |cell: &str| after_midnight(milliseconds(float(cell)?) as f64 / 1e3);
    let in_hours = |cell: &str| after_midnight((float(cell)? * 3600.0).round());
    let longest = cells.iter().map(|cell| Some(digits(cell)?.1.len())).max()?.unwrap_or(0);
    let has_fractions =
        cells.iter().any(|cell| digits(cell).is_none_or(|parts| !parts.2.is_empty()));
    let compact = |cell: &str| {
        let ((_, whole, fraction), width) =
            (digits(cell)?, [4, 6, 9].into_iter().find(|&width| width >= longest)?);
        match fraction {
            "" => Clock::compact(&format!("{whole:0>width$}")),
            _ => Clock::compact(&format!("{whole:0>6}{fraction:0<6}")).filter(|_| width == 6),
        }
    };
    (has_fractions.then(|| all(&in_days)).flatten())
        .or_else(|| (longest <= 2).then(|| all(&in_hours)).flatten())
        .or_else(|| all(&compact))
        .or_else(|| all(&|cell| after_midnight(float(cell)?)))
        .or_else(|| all(&|cell| after_midnight(float(cell)? / 1e3)))
}
