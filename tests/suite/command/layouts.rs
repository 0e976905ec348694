//! Encodings, delimiters, headers, quotes, compression and long tables.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use super::{GIVEN, assert_none, assert_refused, four_prices, run};
use crate::support::{assert_close, column};

const PRICES: [(u32, u32, f64); 5] =
    [(1, 30, 1234.5), (1, 31, 1240.25), (2, 1, 999.75), (2, 2, 1010.0), (2, 5, 1003.5)];

fn table(header: &str, row: impl Fn(u32, u32, f64) -> String) -> String {
    PRICES.iter().fold(format!("{header}\n"), |text, &(month, day, price)| {
        text + &row(month, day, price) + "\n"
    })
}

fn grouped(price: f64, thousands: &str, decimal: &str) -> String {
    let plain = format!("{price:.2}").replace('.', decimal);
    if price < 1000.0 { plain } else { format!("1{thousands}{}", &plain[1..]) }
}

#[test]
fn files_as_people_have_them_give_the_same_result() {
    let clean = table("date,price", |m, d, p| format!("2024-{m:02}-{d:02},{p}"));
    let (header, rows) = clean.split_once('\n').unwrap();
    let utf16 = |text: String, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let mut variants: Vec<Vec<u8>> = [
        format!("{header}\n{}", rows.lines().rev().collect::<Vec<_>>().join("\n")),
        clean.replace('\n', ",\r\n"),
        clean.replace('\n', "\n\n"),
        format!("\u{feff}{}", clean.to_uppercase()),
        format!(
            "Daily prices, 2024\nExported,2024-03-01\n\n{clean},\nSource: the exchange, 2024\n"
        ),
        format!("{clean}2024-02-06,N/A\n")
            .replace("2024-02-05", "2024-02-03,.\n2024-02-04,null\n2024-02-05"),
        table("Date,Price", |m, d, p| format!("{m}/{d}/2024,\"${}\"", grouped(p, ",", "."))),
        table("Datum;Price", |m, d, p| format!("{d:02}.{m:02}.2024;{} €", grouped(p, ".", ","))),
        table("date\tprice", |m, d, p| format!("{d}/{m}/24\t{}", grouped(p, "\u{a0}", ","))),
        table("date          price", |m, d, p| format!("2024/{m:02}/{d:02} {p:>10}")),
        table("date,price", |m, d, p| {
            format!("\"{} {d}, 2024\",{p}", ["Jan", "February"][m as usize - 1])
        }),
        table("date,price", |m, d, p| format!("2024{m:02}{d:02},{p}")),
        table("date,price", |m, d, p| format!("2024-{m:02}-{d:02} 00:00:00,{p:e}")),
    ]
    .map(String::into_bytes)
    .into();
    variants.push(utf16(format!("\u{feff}{clean}"), u16::to_le_bytes));
    variants.push(utf16(clean.clone(), u16::to_be_bytes));
    variants.push(
        table("date;price", |m, d, p| format!("2024-{m:02}-{d:02};£{p}"))
            .chars()
            .map(|c| c as u8)
            .collect(),
    );
    let expected = run(&format!("volatility - {GIVEN}"), &clean).unwrap().0;
    assert_close(column(&expected, "return")[0], 100.0 * (1240.25f64 / 1234.5).ln(), 1e-12);
    for variant in variants {
        for choice in ["", " --column price"] {
            let found =
                run(&format!("volatility - {GIVEN}{choice}"), &variant).map(|(data, _)| data);
            assert_eq!(found.as_ref(), Ok(&expected), "{}", String::from_utf8_lossy(&variant));
        }
    }
}

#[test]
fn labels_are_times_or_row_numbers_where_the_file_has_those() {
    let first = |text: &str| {
        run(&format!("volatility - {GIVEN}"), text)
            .unwrap()
            .0
            .lines()
            .nth(1)
            .unwrap()
            .split(',')
            .next()
            .unwrap()
            .to_string()
    };
    assert_eq!(first("time,p\n1/31/2024 1:05 PM,2\n1/31/2024 11:00 AM,1\n"), "2024-01-31T13:05:00");
    assert_eq!(
        first("at,p\n2024-10-27T02:30:00+02:00,1\n2024-10-27T02:10:00+01:00,2\n"),
        "2024-10-27T02:10:00+01:00"
    );
    assert_eq!(first("100\n101\n102\n"), "2");
}

#[test]
fn faults_and_ambiguities_are_named() {
    let wide = format!("{}\n", "1,".repeat(10_001));
    let cases = [
        (
            "date,p\n2020-04-17,18.27\n2020-04-20,-37.63\n",
            "",
            "line 3, column `p`: `-37.63` is not a positive price",
        ),
        (
            "date,p\n2020-04-17,1\n\n2020-04-17,2\n",
            "",
            "line 4, column `date`: `2020-04-17` is a duplicate of the date on line 2",
        ),
        (
            "date,p\n2020-04-17,1\n2020-04-18,1O\n2020-04-19,2\n",
            "",
            "line 3, column `p`: `1O` is not a number",
        ),
        ("p\n1\noops\n2\n", "", "line 3, column `p`: `oops` is not a number"),
        (
            "date,p\n2020-04-17,1\nApril,3\n2020-04-19,2\n",
            "",
            "line 3, column `date`: `April` is not a date",
        ),
        (
            "date,p\n2020-02-30,1\n2020-03-01,2\n",
            "",
            "line 2, column `date`: `2020-02-30` is no day",
        ),
        ("date,p\n2020-04-17,1\n2020-04-18,1,200\n2020-04-19,2\n", "", "line 3 has 3 cells"),
        ("date,p\n01/02/2024,1\n01/03/2024,2\n", "", "--date-order"),
        ("date;p\n2024-01-02;1.234\n2024-01-03;2\n", "", "--decimal"),
        ("date,a,b\n2024-01-02,1,2\n", "", "choose one of `a`, `b` with --column"),
        ("date,a,b\n2024-01-02,1,2\n", " --column c", "no column `c`; there are `date`, `a`, `b`"),
        ("date,p\n2024-01-02,1\n", "", "too few values"),
        ("", "", "no rows"),
        (&wide, "", "limit of 10000 columns"),
        (&"1".repeat(3 << 20), "", "line 1 is longer than the limit"),
    ];
    assert_refused(&cases);
    let settled = run(&format!("volatility - {GIVEN} --date-order dmy"), cases[7].0).unwrap().0;
    assert!(settled.contains("\n2024-03-01,"));
    assert!(
        run("volatility -", "p\n".to_string() + &"5\n".repeat(50))
            .unwrap_err()
            .contains("never change")
    );
}

/// Four days, in a layout where `D`, `P` and `N` are the date, the price and the note.
fn noted(layout: &str, notes: [&str; 4]) -> String {
    let row = |date: &str, price: &str, note: &str| {
        layout.replace('D', date).replace('P', price).replace('N', note) + "\n"
    };
    let days = (2..).zip(["100", "101", "110", "111"]).zip(notes);
    days.fold(row("date", "close", "note"), |text, ((day, price), note)| {
        text + &row(&format!("2023-01-0{day}"), price, note)
    })
}

#[test]
fn every_row_is_read_whatever_the_quotes() {
    let notes = [
        ["\"big drop", "", "", "\"recovery"],
        ["\"big drop", "x", "recovery\"", ""],
        ["same", "\"", "\"", ""],
        ["", "", "", "\"left open"],
        ["\"left open", "", "", ""],
        ["\"big drop", "", "\"a, b\"", ""],
        ["5\" nail", "\"two\nlines\"", "", ""],
        ["\"one, 2\n3, four\"", "\"say \"\"hi\"\",\n\n5\"", "\"big\" drop", "\"\""],
    ];
    let layouts = ["D,P,N", "D,N,P", "N,D,P", "D;N;P;\"a\nb\"", "D,P,N,\"x\"\r", "D, \"P\", N"];
    let files = layouts.iter().flat_map(|layout| notes.map(|notes| noted(layout, notes)));
    assert_none(files.filter_map(|file| {
        four_prices("--column close", &file).err().map(|fault| format!("{file:?}: {fault}"))
    }));
    let messages = four_prices("", noted("D,P,N", notes[0])).unwrap().1;
    assert!(messages.contains("line 2") && messages.contains("quotation mark"), "{messages}");
    assert_refused(&[
        (&noted("D,N,P,x", ["", "", "", ""]).replace(",,101,x", ",\"a,101,5\""), "", "line 3"),
        ("date,p\n2023-01-02,1\n2023-01-03,2\n2023-01-04,\"3", "", "line 4"),
    ]);
}

#[test]
fn vendors_headers_and_marks_for_no_price_are_understood() {
    let rows = |gap: &str| {
        format!(
            "2023-01-02,100\n2023-01-03,101\n2023-01-04,{gap}\n2023-01-05,110\n2023-01-06,111\n"
        )
    };
    let marks = ["ND", "n.a.", "#N/A N/A", "#NV", "---", ":", "\\N", "<NA>"];
    let mut files: Vec<_> = marks.map(|mark| ("", format!("date,p\n{}", rows(mark)))).into();
    let flagged = rows(".").replace('\n', ",\n").replace(".,", ".,No value available");
    let bundesbank = ",RATE,RATE_FLAGS\nDecimals,4,\nunit,USD,\nlast update,2023-01-09 16:01:02,\n";
    files.extend([
        ("", format!("{bundesbank}{flagged}")),
        (
            "",
            format!(
                "\"Series\",\"Euro\"\n\"Multiplier:\",\"1\"\n\"Time Period\",\"RXI\"\n{}",
                rows("ND")
            ),
        ),
        ("--column close", format!("Price,Close\nTicker,ABC\nDate,\n{}", rows(""))),
        ("--column adj_close", format!("Date,Adj Close\n{}", rows("null"))),
        ("", format!("date,p\n{}", rows("").replace("110", "１１０"))),
        ("", "name,p\na,100\nb,101\nc,110\nd,111\nTotal,422\n".into()),
    ]);
    assert_none(files.iter().filter_map(|(flags, file)| {
        four_prices(flags, file).err().map(|fault| format!("{file:?}: {fault}"))
    }));
    assert_refused(&[
        ("p\n1\n#DIV/0!\n2\n", "", "line 3"),
        ("p\ninf\n1\n2\n", "", "line 2"),
        ("p\nabout 1.25\n1\n2\n", "", "line 2"),
    ]);
}

#[test]
fn names_and_dates_are_read_in_legacy_encodings() {
    let cases = [
        (encoding_rs::SHIFT_JIS, "日付", "終値", "2023年1月#日"),
        (encoding_rs::GBK, "日期", "收盘", "2023年1月#日"),
        (encoding_rs::BIG5, "日期", "收盤價", "2023年1月#日"),
        (encoding_rs::EUC_KR, "날짜", "종가", "2023년 1월 #일"),
        (encoding_rs::WINDOWS_1251, "Дата", "Цена", "# янв 2023"),
        (encoding_rs::WINDOWS_1250, "Data", "Zamknięcie", "# styczeń 2023"),
        (encoding_rs::WINDOWS_1252, "Datum", "Eröffnung", "#. Jänner 2023"),
    ];
    assert_none(cases.iter().flat_map(|(encoding, date, name, day)| {
        let row = |(n, price)| format!("{},{price}\n", day.replace('#', n));
        let rows = [("5", 111), ("4", 110), ("3", 101), ("2", 100)].map(row).concat();
        let file = encoding.encode(&format!("{date},{name}\n{rows}")).0.into_owned();
        [String::new(), format!("--column {name}"), format!("--encoding {}", encoding.name())]
            .into_iter()
            .filter_map(move |flags| match four_prices(&flags, &file) {
                Ok((labels, _)) if labels[0] == "2023-01-03" => None,
                other => Some(format!("{name} {flags}: {other:?}")),
            })
    }));
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(vec![], Compression::best());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn gzip_is_unpacked_up_to_a_limit() {
    let file = noted("D,P", [""; 4]);
    let (whole, (head, tail)) = (gzip(file.as_bytes()), file.as_bytes().split_at(30));
    four_prices("", &whole).unwrap();
    four_prices("", [gzip(head), gzip(tail)].concat()).unwrap();
    four_prices("", [gzip(head), vec![0; 7], gzip(tail), vec![0; 512]].concat()).unwrap();
    let trailed = four_prices("", [&whole[..], b"\0\0more than padding"].concat()).unwrap_err();
    assert!(trailed.contains("gzip data is damaged"), "{trailed}");
    let cut = four_prices("", &whole[..whole.len() - 5]).unwrap_err();
    assert!(cut.contains("gzip data is damaged"), "{cut}");
    let bomb = gzip(format!("{}\n", "1".repeat(1023)).repeat(1024).as_bytes()).repeat(70);
    let refusal = four_prices("", bomb).unwrap_err();
    assert!(refusal.contains("limit of 64 MiB"), "{refusal}");
}

#[test]
fn one_symbol_of_a_long_table_is_chosen_and_several_are_never_mixed() {
    let table = |header: &str, stamps: [&str; 2], in_blocks: bool| {
        let row = |n: usize, which: usize| {
            let (stamp, price) =
                (stamps[which].replace('#', &(n + 2).to_string()), [100, 101, 110, 111][n]);
            format!("{stamp},{},{}\n", ["ABC", "EURUSD=X"][which], [price, 7][which])
        };
        let rows = (0..8).map(|k| if in_blocks { row(k % 4, k / 4) } else { row(k / 2, k % 2) });
        format!("{header}{}", rows.collect::<String>())
    };
    let (days, seconds, later) = ("2023-01-0#", "2023-01-02 10:00:0#", "2023-01-02 10:00:0#.5");
    let mut faults = vec![];
    for header in ["date,symbol,close\n", "trade_date,ts_code,close\n", "when,what,close\n", ""] {
        for stamps in [[days; 2], ["2023010#"; 2], [seconds; 2], [seconds, later]] {
            for file in [false, true].map(|in_blocks| table(header, stamps, in_blocks)) {
                let mixed = run(&format!("volatility - {GIVEN} --column 3"), &file);
                let is_named = |text: &String| text.contains("--symbol") && text.contains("`ABC`");
                faults.extend((!mixed.as_ref().is_err_and(is_named)).then(|| format!("{mixed:?}")));
                faults.extend(four_prices("--column 3 --symbol abc", &file).err());
            }
        }
    }
    assert_none(faults);
    let coded = table("date,share,close\n", [days; 2], true).replace("ABC", "10107");
    four_prices("--column close --symbol 10107 --symbol-column share", coded).unwrap();
    assert_refused(&[
        (&table("date,symbol,p\n", [days; 2], true), "--symbol XYZ", "`ABC`, `EURUSD=X`"),
        ("ticker,p\nA,1\nA,2\nB,7\nB,8\n", "", "--symbol"),
    ]);

    // One series under a name that changes, and trades on both sides, are no long tables.
    let renamed = noted("D,N,P", ["FB", "FB", "META", "META"]).replace("note", "ticker");
    assert!(four_prices("", renamed).unwrap().1.contains("`FB`, `META`"));
    let sides =
        "1672653600,buy,100\n1672653600,sell,101\n1672653601,buy,110\n1672653601,sell,111\n";
    four_prices("", format!("time,side,p\n{sides}")).unwrap();
}
