//! Dates and times: from cells, to columns, to the order of the rows.

pub(super) mod clock;
pub(super) mod dates;
pub(super) mod lexicon;
mod names;
pub(super) mod numeric;
mod timeline;
mod tokens;

use chrono::NaiveDateTime;

pub use clock::{is_clock, is_compact_clock};
pub use dates::is_date;
pub use names::{Name, Part};
pub use numeric::{Spelling, starts_with_date};
pub use timeline::Timeline;

/// A local date and time, and how many minutes that is ahead of UTC.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub local: NaiveDateTime,
    pub offset: Option<i16>,
}

impl Stamp {
    /// Unix seconds and nanoseconds. In a leap second, those go past a billion.
    pub fn instant(&self) -> (i64, u32) {
        let local = self.local.and_utc();
        let ahead = 60 * i64::from(self.offset.unwrap_or(0));
        (local.timestamp() - ahead, local.timestamp_subsec_nanos())
    }
}

/// How many of a sequence's steps go up, and how many go down.
pub(super) fn ups_and_downs<T: PartialOrd + Copy>(
    values: impl IntoIterator<Item = T>,
) -> (usize, usize) {
    let mut before = None;
    values.into_iter().fold((0, 0), |(ups, downs), value| {
        let before = before.replace(value).unwrap_or(value);
        (ups + usize::from(value > before), downs + usize::from(value < before))
    })
}

pub(super) fn is_monotonic(stamps: &[Stamp]) -> bool {
    matches!(ups_and_downs(stamps.iter().map(Stamp::instant)), (0, _) | (_, 0))
}
