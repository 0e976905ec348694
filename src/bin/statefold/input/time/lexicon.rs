//! The words that dates are written with. All are folded.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use crate::input::words::{fold, is_in};

type Names = &'static [&'static str];

/// Each language's lists of months, and of weekdays.
macro_rules! languages {
    ($($locale:ident)*) => {
        [$({
            use pure_rust_locales::$locale::LC_TIME as time;
            let months = [Some(time::MON), Some(time::ABMON), time::ALT_MON, time::AB_ALT_MON];
            (months, [time::DAY, time::ABDAY])
        }),*]
    };
}

/// Where two languages give a word to different months, the first wins.
const LANGUAGES: &[([Option<Names>; 4], [Names; 2])] = &languages!(
    en_US de_DE de_AT fr_FR es_ES pt_BR it_IT nl_NL ru_RU uk_UA pl_PL cs_CZ tr_TR sv_SE da_DK nb_NO
    fi_FI hu_HU ro_RO el_GR bg_BG id_ID ms_MY hi_IN ar_EG he_IL ja_JP zh_CN zh_TW ko_KR
);

/// Whole names, and then any beginning of three letters or more that only one month has.
static MONTHS: LazyLock<HashMap<String, Option<u16>>> = LazyLock::new(|| {
    let lists = LANGUAGES.iter().flat_map(|(months, _)| months.iter().flatten());
    let names = lists.flat_map(|list| list.iter().zip(1..)).chain([(&"mrz", 3), (&"setiembre", 9)]);
    let names: Vec<_> = names.map(|(name, month)| (bare(name), month)).collect();
    let mut months = HashMap::new();
    for (name, month) in &names {
        for (end, _) in name.char_indices().skip(3) {
            let known = months.entry(name[..end].to_string()).or_insert(Some(*month));
            *known = known.filter(|known| known == month);
        }
    }
    months.extend(names.into_iter().rev().map(|(name, month)| (name, Some(month))));
    months
});

static WEEKDAYS: LazyLock<HashSet<String>> = LazyLock::new(|| {
    let names = LANGUAGES.iter().flat_map(|(_, days)| days.iter().copied().flatten());
    let beginnings = |name: String| {
        let ends = name.char_indices().skip(2).map(|(end, _)| end).chain([name.len()]);
        ends.map(|end| name[..end].to_string()).collect::<Vec<_>>()
    };
    names.map(|name| bare(name)).flat_map(beginnings).collect()
});

/// The first word of a name, without a full stop.
fn bare(name: &str) -> String {
    fold(name.trim()).split(['.', '-', ' ']).next().unwrap_or("").into()
}

pub fn month(word: &str) -> Option<u16> {
    // Finnish inflects the month in a date.
    *MONTHS.get(word.strip_suffix("kuuta").unwrap_or(word))?
}

pub fn is_weekday(word: &str) -> bool {
    WEEKDAYS.contains(word) || word.starts_with(['周', '週']) && word.chars().count() == 2
}

/// Words that a date can do without.
pub fn is_filler(word: &str) -> bool {
    const WORDS: &str = "t z st nd rd th er o of the at a de del las den um kl klo d feira г года р \
        r в ngay thg thang nam 年 月 日 号 년 월 일";
    is_in(WORDS, word)
}

/// The year before the first of a Japanese or Taiwanese era.
pub fn era(word: &str) -> Option<u16> {
    match word {
        "令和" | "r" => Some(2018),
        "平成" | "h" => Some(1988),
        "昭和" | "s" => Some(1925),
        "民國" | "民国" => Some(1911),
        _ => None,
    }
}

#[derive(Clone, Copy)]
pub enum Daytime {
    Morning,
    Afternoon,
    Evening,
}

impl Daytime {
    pub fn named(word: &str) -> Option<Self> {
        let words = [
            ("am 午前 上午 오전", Self::Morning),
            ("pm 午後 下午 오후", Self::Afternoon),
            ("晚上", Self::Evening),
        ];
        words.into_iter().find_map(|(names, own)| is_in(names, word).then_some(own))
    }

    /// On a clock of 24 hours. An evening runs on past midnight, which leaves the day in doubt.
    pub fn hour(self, hour: u32) -> Option<u32> {
        match (self, hour) {
            (Self::Morning, ..=12) => Some(hour % 12),
            (Self::Afternoon, ..24) | (Self::Evening, 5..12 | 17..24) => Some(hour % 12 + 12),
            _ => None,
        }
    }
}

/// A time zone's minutes ahead of UTC. Those are unknown for a name such as CST or IST, which
/// several zones have.
pub fn zone(word: &str) -> Option<Option<i16>> {
    const HOURS: [(&str, i16); 14] = [
        ("z utc gmt ut wet", 0),
        ("cet mez bst west", 1),
        ("cest mesz eet sast", 2),
        ("eest msk", 3),
        ("hkt sgt", 8),
        ("jst kst", 9),
        ("aest", 10),
        ("aedt", 11),
        ("nzst", 12),
        ("nzdt", 13),
        ("edt", -4),
        ("est", -5),
        ("pdt", -7),
        ("pst", -8),
    ];
    let known = HOURS.iter().find(|(names, _)| is_in(names, word)).map(|(_, hours)| 60 * hours);
    let looks_like_one = (2..=4).contains(&word.len()) && word.ends_with('t');
    (known.is_some() || looks_like_one && month(word).is_none()).then_some(known)
}
