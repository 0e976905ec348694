//! What a column's name says about time. All words are folded.

use crate::input::words::{is_in, words};

/// Not `data`, which is a date in several languages and anything at all in English.
const DATES: &str = "date dates datum datetime timestamp yyyymmdd dtyyyymmdd yymmdd yyyymm tradedate \
    datadate fecha tarih tanggal dato ngay дата 日期 交易日期 交易日 日付 年月日 日時 날짜 일자 일시";
const TIMES: &str = "time times clock unix unixtime epoch ts opentime closetime zeit uhrzeit zeitstempel \
    heure hora ora tijd tid czas godzina saat время 时间 時間 时间戳 交易时间 時刻 시간 시각 hhmm hhmmss";
/// These may stand beside a word for time, and leave it just that.
const QUALIFIERS: &str = "s sec secs seconds ms us μs ns utc gmt local stamp period observation";
const PERIODS: &str = "t step frame day year period";
const ROWS: &str = "index row id";
const MEASURES: &str = "open high low close last price bid ask value volume vol amount cap marketcap \
    turnover qty quantity size shares supply total count balance";

#[derive(Clone, Copy)]
pub struct Name {
    /// It has a word for a date.
    pub tells_date: bool,
    /// It has a word for a date or a time.
    pub tells_time: bool,
    /// It says nothing else, or names a period such as the year. `time_to_expiry` does not.
    pub counts_time: bool,
    pub counts_rows: bool,
    /// It names a price or an amount.
    pub measures: bool,
    /// It numbers things, as `trade_id` and `frame` do.
    pub numbers: bool,
}

impl Name {
    pub fn of(name: &str) -> Self {
        let words = words(name);
        let has = |list: &str| words.iter().any(|word| is_in(list, word));
        let is = |list: &str| is_in(list, &words.concat());
        let is_about_time =
            |word: &String| [DATES, TIMES, QUALIFIERS].iter().any(|list| is_in(list, word));
        let tells_time = has(DATES) || has(TIMES);
        Self {
            tells_date: has(DATES),
            tells_time,
            counts_time: tells_time && words.iter().all(is_about_time) || is(PERIODS),
            counts_rows: is(ROWS),
            measures: has(MEASURES),
            numbers: has("id row step frame seq sequence no number"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Part {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
}

impl Part {
    pub fn named(name: &str) -> Option<Self> {
        const NAMES: [(Part, &str); 6] = [
            (Part::Year, "year yr yyyy jahr annee ano anno год 年 년"),
            (Part::Month, "month mon mo monat mois mes mese месяц 月 월"),
            (Part::Day, "day dy dd tag jour dia giorno день 日 일"),
            (Part::Hour, "hour hourending stunde час 時 时 시"),
            (Part::Minute, "minute minuto 分 분"),
            (Part::Second, "second sekunde seconde segundo 秒 초"),
        ];
        let name = words(name).concat();
        NAMES.iter().find(|(_, names)| is_in(names, &name)).map(|&(part, _)| part)
    }
}
