//! Dates and times as vendors write them, and the order of the rows.

use chrono::{DateTime, Datelike, Timelike};
use proptest::prelude::*;

use super::{assert_none, assert_refused, four_prices};
use crate::support::seeded;

const PRICES: [&str; 4] = ["100", "101", "110", "111"];

/// Reads four rows, given oldest first with `@` for the price, in both directions. The second
/// row must get this label.
fn faults(header: &str, rows: [&str; 4], flags: &str, label: &str) -> Vec<String> {
    let row = |n: usize| rows[n].replace('@', PRICES[n]) + "\n";
    let fault = |order: [usize; 4]| {
        let file = format!("{header}\n{}", order.map(row).concat());
        match four_prices(flags, file.trim_start()) {
            Ok((labels, said)) if labels[0] == label && !said.contains("out of order") => None,
            other => Some(format!("{file:?}: {other:?}")),
        }
    };
    [[0, 1, 2, 3], [3, 2, 1, 0]].into_iter().filter_map(fault).collect()
}

/// The same, for a row in which `#` counts from 2 to 5.
fn counted(header: &str, row: &str, flags: &str, label: &str) -> Vec<String> {
    let rows = ["2", "3", "4", "5"].map(|n| row.replace('#', n));
    faults(header, rows.each_ref().map(String::as_str), flags, label)
}

/// Cells that are times by their contents, under a name that says nothing.
#[track_caller]
fn assert_read(label: &str, cells: &[&str]) {
    assert_none(
        cells.iter().flat_map(|cell| counted("k,close", &format!("\"{cell}\",@"), "", label)),
    );
}

#[test]
fn dates_are_read_in_the_major_languages() {
    #[rustfmt::skip]
    assert_read("2023-03-03", &[
        "2023年3月#日", "2023年03月0#日 星期五", "２０２３年３月#日(金)", "令和5年3月#日", "R5.3.#",
        "112/03/0#", "2023년 3월 #일", "2023. 3. #.", "#. Mär 2023", "#. Mrz. 2023", "# mars 2023",
        "Freitag, #. März 2023", "# de marzo de 2023", "mar, # mar 2023", "# de março de 2023",
        "# mrt 2023", "# марта 2023 г.", "# marca 2023", "# Mart 2023", "#. března 2023",
        "2023. március #.", "#. maaliskuuta 2023", "# Μαρτίου 2023", "# thg 3, 2023", "0#MAR2023",
        "0#-Mar-23", "March #th, 2023", "# Mar '23", "2023030#", "2023030#.0", "=\"\"2023030#\"\"",
    ]);
    assert_read("2023-08-03", &["# août 2023", "# ago. 2023", "# Ağu 2023", "# sie 2023"]);
    assert_read("2023-03-01", &["2023M0#", "2023年#月", "0#/2023", "2023-0#"]);
    assert_read("2013-04-01", &["201#Q2", "201#-Q2", "Q2 201#"]);
    assert_read("2023-01-16", &["2023-W0#"]);
    let months = ["Nov-22,@", "Dec-22,@", "Jan-23,@", "Feb-23,@"];
    assert_none(faults("month,close", months, "", "2022-12-01"));
    let century = ["12/30/68,@", "12/31/68,@", "1/2/69,@", "1/3/69,@"];
    assert_none(faults("date,close", century, "", "1968-12-31"));
}

#[test]
fn times_of_day_and_offsets_are_read() {
    #[rustfmt::skip]
    assert_read("2023-01-03T17:00:00", &[
        "2023010# 170000", "2023010# 170000000", "2023010#T1700", "2023010#-17:00:00.000",
        "2023010#170000", "2023010#1700", "2023010#  17:00:00 US/Eastern", "2023-01-0#, 17:00:00",
        "2023.01.0# 17:00", "2023-01-0# 05-PM", "2023-01-0#_17-00-00", "#.1.2023 17.00.00",
        "Jan #, 2023 at 5:00 p.m.", "# janv. 2023 à 17h00", "2023/1/# 下午 5:00:00",
        "2023년 1월 #일 오후 5:00", "2023年1月#日17時00分", "0#JAN2023:17:00:00",
        "Tue Jan  # 17:00:00 2023", "17:00 0#.01.2023", "2023-01-0# 17:00:00,000",
    ]);
    assert_read(
        "2023-01-03T17:00:00+05:30",
        &[
            "2023-01-0# 17:00 +5:30",
            "2023-01-0#T17:00:00+0530",
            "0#.01.2023 17:00:00.000 GMT+0530",
            "Tue Jan 0# 2023 17:00:00 GMT+0530 (India Standard Time)",
            "2023010#T170000+05:30",
        ],
    );
    assert_read(
        "2023-01-03T17:00:00-05:00",
        &[
            "2023-01-0# 17:00-5",
            "2023-01-0# 17:00:00-05",
            "2023-01-0# 17:00 UTC−5",
            "Tue, # Jan 2023 17:00:00 EST",
            "2023-01-0#T17:00:00-05:00[America/New_York]",
        ],
    );
    // The clock runs backwards here, and only the offsets give the order.
    let zones = ["12:00+5:30,@", "07:00Z,@", "02:30-5,@", "00:00 -08,@"];
    let zones = zones.map(|time| format!("2023-01-02 {time}"));
    assert_none(faults("t,p", zones.each_ref().map(String::as_str), "", "2023-01-02T07:00:00Z"));
    assert_refused(&[(
        "date,p\n2023-01-02 10:00,1\n2023-01-02 11:00+53,2\n2023-01-02 12:00,3\n",
        "",
        "line 3",
    )]);
}

#[test]
fn a_time_is_read_as_its_writer_meant_or_refused_by_name() {
    assert_read("2023-01-03T02:00:00-05:00", &["2023-01-0# 02:00 Etc/GMT+5"]);
    assert_read("2023-01-03T02:00:00+09:00", &["2023-01-0# 02:00 Etc/GMT-9"]);
    assert_read(
        "2023-01-03T23:05:00",
        &["2023/1/# 晚上11:05", "2023-01-0#T23-05-00", "#.1.2023 23.05"],
    );
    #[rustfmt::skip]
    let unclear = [
        "2023-01-0#T02-05", "2023-01-0#T02.5", "2023-01-0#T02.50", "2023010#T02-05", "2023-01-0#_02.5",
        "2023/1/# 晚上12:00", "2023/1/# 晚上1:00", "2023-01-0# 02:00 EST+5", "2023-01-0# at noon",
    ];
    for cell in unclear {
        let row =
            |(n, price): (u32, &str)| format!("{},{price}\n", cell.replace('#', &n.to_string()));
        let rows: Vec<_> = (2..).zip(PRICES).map(row).collect();
        let all = format!("k,close\n{}", rows.concat());
        let last = format!("k,close\n2022-12-28,1\n2022-12-29,2\n2022-12-30,3\n{}", rows[0]);
        let named = format!("`{}`", cell.replace('#', "2"));
        assert_refused(&[(&all, "", &named), (&last, "", &named)]);
        four_prices("--order oldest-first", all).unwrap();
    }
    assert_refused(&[("date,p\n2021-H2,1\n2021-H1,2\n2020-H2,3\n", "", "`2021-H2`")]);
}

#[test]
fn numbers_keep_their_early_days_and_their_fractions_of_a_second() {
    // A spreadsheet's day 18264 is 1950-01-01, and 0.25 s is 0.0000028935 days.
    #[rustfmt::skip]
    let cases = [
        ("date,p", ["18264,@", "18265,@", "18266,@", "18267,@"], "1950-01-02"),
        ("date,p", ["19998,@", "19999,@", "20000,@", "20001,@"], "1954-10-02"),
        ("date,p", ["44928.5,@", "44928.5000028935,@", "44928.500005787,@", "44929,@"], "2023-01-02T12:00:00.250"),
        ("date,p", ["44928.5,@", "44928.70833,@", "44928.75,@", "44929,@"], "2023-01-02T17:00:00"),
        ("date,time,p", ["44928,0.5,@", "44928,0.5000028935,@", "44928,0.6,@", "44928,0.7,@"], "2023-01-02T12:00:00.250"),
        ("unix,p", ["1.6726176e9,@", "1.672617600099999905e+09,@", "1.6726176002E9,@", "1.672617601e9,@"], "2023-01-02T00:00:00.100"),
    ];
    assert_none(
        cases.into_iter().flat_map(|(header, rows, label)| faults(header, rows, "", label)),
    );
    let early = four_prices("", "date,p\n18264,100\n18265,101\n18266,110\n18267,111\n").unwrap();
    assert!(early.1.contains("spreadsheet's day numbers"), "{}", early.1);
}

#[test]
fn vendors_layouts_are_read_in_both_directions() {
    let (day, evening, second) = ("2023-01-03", "2023-01-02T17:03:00", "2023-01-02T00:00:03");
    #[rustfmt::skip]
    let cases = [
        ("unix,close", "167261760#,@", "", second),
        ("日期,close", "2023年1月#日,@", "", day),
        ("trade_date,close", "2023010#,@", "", day),
        ("ts_code,trade_date,close,vol", "000001.SZ,2023010#,@,5", "--column close", day),
        ("open_time,close,close_time", "167261760#000,@,167261760#999", "", second),
        ("", "167261760#000000,1,@,167261760#999999,0", "--column 3", second),
        ("", "160000000#,@,0.5,167261760#000,True", "--column 2", second),
        ("ts_event,close", "167261760#000000001,@", "", "2023-01-02T00:00:03.000000001"),
        ("t,close", "167261760#.25,@", "", "2023-01-02T00:00:03.250"),
        ("<DATE>\t<TIME>\t<CLOSE>", "2023.01.02\t17:0#:00\t@", "", evening),
        ("<DATE>\t<TIME>\t<OPEN>\t<CLOSE>", "2023.01.02\t17:0#:00\t1\t@", "--column close", evening),
        ("", "2023.01.02,17:0#,@", "", evening),
        ("", "20230102 170#00;@;0", "--column 2", evening),
        ("", "20230102 170#00 @", "", evening),
        ("<TICKER>,<PER>,<DATE>,<TIME>,<CLOSE>", "ABC.US,5,20230102,170#00,@", "--column close", evening),
        ("<TICKER>,<DTYYYYMMDD>,<CLOSE>", "ABC,2023010#,@", "", day),
        ("Datum;Uhrzeit;Kurs", "02.01.2023;17:0#;@,00", "", evening),
        ("Time,Date,close", "5:0# PM,2023-01-02,@", "", evening),
        ("date,time,close", "20230102,90#,@", "", "2023-01-02T09:03:00"),
        ("date,time,close", "44928,0.#,@", "", "2023-01-02T07:12:00"),
        ("date,time,close", "2023-01-02,1899-12-31 17:0#:00,@", "", evening),
        ("date time close", "2023-01-02 5:0# PM @", "", evening),
        ("date close", "2023-01-02 5:0# PM @", "", evening),
        ("Exported,20230105\nunix,close", "167261760#,@", "", second),
        ("close,when", "@,4493#", "", "2023-01-07"),
        ("date,hour,close", "2023-01-02,#,@", "", "2023-01-02T03:00:00"),
        ("Year,Month,Day,close", "2023,1,#,@", "--column close", day),
        ("Fecha,close", "4493#,@", "", "2023-01-07"),
        ("k,close", "4493#,@", "", "2023-01-07"),
        (",close", "19260#,@", "", "1926-03-01"),
        ("date,close", "1#012023,@", "", "2023-01-13"),
        ("date,close", "23011#,@", "--date-order ymd", "2023-01-13"),
        ("expiry,date,close", "2023-06-16,2023-01-0#,@", "", day),
        ("a,b,close", "2020-0#-01,2023-01-0#,@", "--time-column b", day),
        ("time,close", "17:0#:00,@", "", ""),
        ("Jahr,close", "199#,@", "", ""),
    ];
    assert_none(cases.iter().flat_map(|&(header, row, flags, label)| {
        let found = counted(header, row, flags, label).into_iter();
        // Without a date, the label is the row's number.
        found.filter(move |fault| !(label.is_empty() && fault.contains("\": Ok(")))
    }));
    let seventy = ["-86400,@", "0,@", "86400,@", "1672617600,@"];
    assert_none(faults("timestamp,close", seventy, "", "1970-01-01"));
}

#[test]
fn midnight_and_shared_and_leap_seconds_keep_their_order() {
    #[rustfmt::skip]
    let cases = [
        (["2023-01-02,22:00", "2023-01-02,23:00", "2023-01-02,24:00", "2023-01-03,01:00"], "2023-01-02T23:00:00"),
        (["2023-01-02,23:00", "2023-01-02,24:00:00", "2023-01-03,00:01", "2023-01-03,01:00"], "2023-01-03T00:00:00"),
        (["2023-01-02,10:00:00", "2023-01-02,10:00:00", "2023-01-02,10:00:01", "2023-01-02,10:00:01"], "2023-01-02T10:00:00"),
        (["2016-12-31,23:59:59", "2016-12-31,23:59:60", "2016-12-31,23:59:60.5", "2017-01-01,00:00:00"], "2016-12-31T23:59:60"),
        // The hour that comes twice when summer time ends.
        (["2023-10-29,02:00", "2023-10-29,02:30", "2023-10-29,02:00", "2023-10-29,02:30"], "2023-10-29T02:30:00"),
    ];
    assert_none(cases.iter().flat_map(|(stamps, label)| {
        [("date,time,p", ","), ("date,p", " ")].into_iter().flat_map(|(header, between)| {
            let rows = stamps.map(|stamp| stamp.replace(',', between) + ",@");
            faults(header, rows.each_ref().map(String::as_str), "", label)
        })
    }));
    let twice = "2023-01-02 10:00,1\n2023-01-02 10:01,2\n2023-01-02 10:02,3\n".repeat(2);
    assert_refused(&[
        ("date,time,p\n2023-01-02,10:00,1\n2023-01-02,25:00,2\n2023-01-02,11:00,3\n", "", "line 3"),
        ("date,p\n2023-01-02 16:00,1\n2023-01-02 16:00,2\n2023-01-03 16:00,3\n", "", "duplicate"),
        (&twice, "", "duplicate"),
        ("unix,p\n1672617600,1\nsoon,2\n1672617602,3\n", "", "line 3"),
    ]);
}

#[test]
fn an_assumed_order_is_said_and_a_flag_settles_it() {
    let said = |flags: &str, file: &str| four_prices(flags, file).unwrap().1;
    assert!(said("", "p\n100\n101\n110\n111\n").contains("--order newest-first"));
    assert!(said("", ",p\n0,100\n1,101\n2,110\n3,111\n").contains("--order newest-first"));
    assert!(!said("", "step,p\n1,100\n2,101\n3,110\n4,111\n").contains("--order"));
    assert!(!said("--order newest-first", "p\n111\n110\n101\n100\n").contains("--order"));
    let trades = "date,p\n2023-01-03,111\n2023-01-03,110\n2023-01-02,101\n2023-01-02,100\n";
    said("--order newest-first", trades);
    assert_refused(&[(trades, "", "--order"), (trades, "--order oldest-first", "other way")]);

    // Falling numbers of the size of dates, which are none.
    for (name, top) in [("volume", 1_672_617_600), ("open", 44_930), ("id", 44_930)] {
        let rows =
            PRICES.iter().zip(0..).map(|(price, n)| format!("{},{price}\n", top + 9 - n * n));
        let file = format!("{name},p\n{}", rows.collect::<String>());
        match name {
            "id" => assert!(four_prices("--column p", file).is_err(), "a counter gives the order"),
            _ => assert_eq!(four_prices("--column p", file).unwrap().0[0], "2"),
        }
    }
    let since_start = "timestamp,p\n90000000,100\n100000000,101\n110000000,110\n120000000,111\n";
    assert!(said("", since_start).contains("from 2 to 4"));
    let guessed = "k,p\n44933,100\n44932,101\n44931,110\n44930,111\n";
    assert!(said("--column p --order oldest-first", guessed).contains("from 2 to 4"));
}

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn any_instants_are_read_back_from_any_spelling(
        start in 700_000_000i64..2_000_000_000,
        step in 1i64..200_000,
        spelling in 0usize..7,
    ) {
        let at = |n: i64| DateTime::from_timestamp(start + n * step, 0).unwrap().naive_utc();
        let row = |n: i64| {
            let (t, seconds) = (at(n), start + n * step);
            let (y, m, d, h, i, s) = (t.year(), t.month(), t.day(), t.hour(), t.minute(), t.second());
            match spelling {
                0..4 => format!("{seconds}{},@", "000".repeat(spelling)),
                4 => format!("{y}{m:02}{d:02}{h:02}{i:02}{s:02},@"),
                5 => format!("{y}年{m}月{d}日 {h}時{i}分{s}秒,@"),
                _ => format!("{:.8},@", 25_569.0 + seconds as f64 / 86_400.0),
            }
        };
        let rows = [0, 1, 2, 3].map(row);
        let rows = rows.each_ref().map(String::as_str);
        assert_none(faults("date,close", rows, "", &format!("{:?}", at(1))));
    }
}
