//! `statefold fill`

use std::fs;

use super::{assert_none, folder, run, run_bytes};
use crate::support::{assert_all_close, assert_close, column, rms_gap};

#[test]
fn fill_recovers_erased_cells_and_leaves_the_others() {
    fs::write(folder().join("catalog.csv"), run("simulate lorenz --steps 20000", "").unwrap().0)
        .unwrap();
    let simulate = |more: &str| {
        run(&format!("simulate lorenz --steps 700 --seed 2{more}"), "")
            .unwrap()
            .0
            .replacen("step", "=step", 1)
    };
    let (truth, holed) = (simulate(""), simulate(" --missing 0.6"));
    let filled = run("fill - --catalog catalog.csv --plot f.svg", &holed).unwrap().0;
    assert!(filled.starts_with("'=step,x,y,z\n") && filled.lines().count() == 701);
    let cells = |text: &str| {
        text.lines().skip(1).flat_map(|line| line.split(',')).map(String::from).collect::<Vec<_>>()
    };
    assert!(cells(&holed).iter().zip(cells(&filled)).all(|(old, new)| if old.is_empty() {
        !new.is_empty()
    } else {
        *old == new
    }));
    // After the path has settled on the attractor; a tenth of each coordinate's deviation.
    ["x", "y", "z"].iter().for_each(|name| {
        assert_close(
            rms_gap(&column(&filled, name)[200..], &column(&truth, name)[200..]),
            0.0,
            0.85,
        )
    });
}

#[test]
fn fill_leaves_the_row_names_of_r_alone() {
    let table = |values: &[&str]| {
        let row = |(n, x): (u32, &&str)| format!("\"{n}\",{x}\n");
        format!("\"x\"\n{}", (1..).zip(values).map(row).collect::<String>())
    };
    fs::write(folder().join("catalog.csv"), table(&["10.5", "20.5", "30.5"].repeat(30))).unwrap();
    let (filled, said) =
        run("fill - --catalog catalog.csv", table(&["10.5", "NA", "30.5"])).unwrap();
    assert!(said.contains("filled 1 cell in x\n"), "{said}");
    assert!(filled.starts_with("\"x\"\n\"1\",10.5\n\"2\","), "{filled}");
    assert_all_close(
        &column(&format!("row,{}", filled.replace('"', "")), "x"),
        &[10.5, 20.5, 30.5],
        0.1,
    );
}

#[test]
fn fill_takes_one_to_sixteen_columns_and_keeps_recordings_apart() {
    for width in [1, 8, 16] {
        let header = (0..width).fold("run".to_string(), |header, d| format!("{header};c{d}"));
        let row = |run: usize, value: Option<usize>| {
            (0..width).fold(format!("r{run}"), |row, d| {
                format!("{row};{}", value.map_or(String::new(), |v| format!("{},5", v + d)))
            })
        };
        // Each recording counts to 9. Joined end to end, they would teach that 0 follows.
        let recordings = (0..10)
            .flat_map(|run| (0..12).map(move |t| (run, t.min(9))))
            .map(|(run, value)| row(run, Some(value)) + "\n");
        fs::write(
            folder().join("catalog.csv"),
            format!("{header}\n{}", recordings.collect::<String>()),
        )
        .unwrap();
        let target = |gap: Option<usize>| {
            format!("{header}\n{}\n{}\n{}\n", row(0, Some(3)), row(0, gap), row(0, Some(5)))
        };
        let filled =
            run("fill - --catalog catalog.csv --group run --noise 0.01", target(None)).unwrap().0;
        let middle: Vec<f64> = filled
            .lines()
            .nth(2)
            .unwrap()
            .split(';')
            .skip(1)
            .map(|cell| cell.replace(',', ".").parse().unwrap())
            .collect();
        assert_all_close(&middle, &(0..width).map(|d| 4.5 + d as f64).collect::<Vec<_>>(), 1e-6);

        let (gap, known) = (row(0, None), row(0, Some(3)));
        let ends = format!("{header}\n{gap}\n{known}\n{gap}\n");
        let filled = run("fill - --catalog catalog.csv --group run --noise 0.01", ends).unwrap().0;
        let firsts = filled.lines().skip(1).map(|line| line.split(';').nth(1).unwrap());
        let firsts: Vec<f64> = firsts.map(|cell| cell.replace(',', ".").parse().unwrap()).collect();
        assert_all_close(&firsts, &[2.5, 3.5, 4.5], 1e-6);
    }
}

#[test]
fn fill_names_a_column_that_the_catalog_leaves_empty() {
    let rows: String = (0..20).map(|t| format!("{t}.5,\n")).collect();
    fs::write(folder().join("hollow.csv"), format!("a,b\n{rows}")).unwrap();
    let refusal = run("fill - --catalog hollow.csv", "a,b\n3.5,1\n,2\n").unwrap_err();
    assert!(refusal.contains("column `b` is empty"), "{refusal}");
}

/// A catalog that counts round and round, in halves, with the second column 10 ahead.
fn count_in(header: &str) {
    let rows = (0..100).map(|t| format!("{}.5,{}.5\n", t % 10, t % 10 + 10));
    fs::write(folder().join("count.csv"), format!("{header}\n{}", rows.collect::<String>()))
        .unwrap();
}

const FILL: &str = "fill - --catalog count.csv --noise 1e-4";

/// Whether the `?` of a file, left empty, comes back as 4.5 with every other byte as it was.
fn fault(flags: &str, text: &str, encode: impl Fn(&str) -> Vec<u8>) -> Option<String> {
    match run_bytes(&format!("{FILL} {flags}"), encode(&text.replace('?', ""))) {
        Ok((found, _)) if found == encode(&text.replace('?', "4.5")) => None,
        Ok((found, _)) => Some(format!("{text:?} became {:?}", String::from_utf8_lossy(&found))),
        Err(message) => Some(format!("{text:?}: {message}")),
    }
}

#[test]
fn fill_changes_no_other_byte_in_any_encoding() {
    count_in("a,b");
    let file = |note: &str| {
        format!(
            "{note} 2023\r\nnote,a,b\r\n\"{note}\", 3.50,13.5\r\n{note},?,1.45e1\r\n{note},5.5,15.5"
        )
    };
    let legacy = [
        (encoding_rs::SHIFT_JIS, "東京ソ表ポ"),
        (encoding_rs::GBK, "上海证券"),
        (encoding_rs::EUC_KR, "서울"),
        (encoding_rs::WINDOWS_1251, "Москва"),
        (encoding_rs::WINDOWS_1252, "Zürich"),
        (encoding_rs::UTF_8, "Zürich 🙂"),
    ];
    let mut faults: Vec<_> =
        legacy.map(|(code, note)| fault("", &file(note), |text| code.encode(text).0.into())).into();
    let marked = format!("\u{feff}{}", file("Zürich 🙂"));
    faults.push(fault("", &marked, |text| text.into()));
    for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        faults.push(fault("", &marked, |text| text.encode_utf16().flat_map(bytes).collect()));
    }
    let latin =
        |text: &str| text.bytes().map(|byte| if byte == b'@' { 0xe9 } else { byte }).collect();
    faults.push(fault("", &file("Zürich").replacen("\"Zürich", "\"caf@", 1), latin));
    assert_none(faults.into_iter().flatten());
}

#[test]
fn fill_finds_the_steps_and_their_order() {
    count_in("a,b");
    let files = [
        ("", "a,b\n-,-\n3.5,13.5\n?,14.5\n"),
        ("", "a,b\n-----,-----\n3.5,13.5\n?,14.5\n"),
        ("", "a,b\nm,m/s\n3.5,13.5\n?,14.5\n"),
        ("", "n,a,b\n,[kg],-\nx,3.5,13.5\ny,?,14.5\n"),
        ("", "unix,a,b\n1672617660,?,14.5\n1672617600,3.5,13.5\n"),
        ("--columns a --order newest-first", "n,a\nx,?\ny,3.5\n"),
        ("--columns a --symbol P", "symbol,a\nP,3.5\nQ,\nP,?\nQ,8.5\n"),
        ("", "a,b,note\n3.5,13.5,\"open\n?,14.5,\"again\n"),
    ];
    assert_none(files.iter().filter_map(|(flags, file)| fault(flags, file, |text| text.into())));

    let backwards = run(&format!("{FILL} --catalog-order newest-first"), "a,b\n3.5,13.5\n,\n");
    assert_eq!(backwards.unwrap().0, "a,b\n3.5,13.5\n2.5,12.5\n");

    let filled = |file: &str| run(FILL, file).unwrap().0;
    assert_eq!(filled("a,b\n3.5,13.5\n4.5\n"), "a,b\n3.5,13.5\n4.5,14.5\n");
    assert_eq!(filled("a,b\n-,-\n4.5,-\n5.5,15.5\n"), "a,b\n3.5,13.5\n4.5,14.5\n5.5,15.5\n");
    assert_eq!(filled("  a    b\n3.5 13.5\n NA 14.5\n"), "a,b\n3.5,13.5\n4.5,14.5\n");
    assert_eq!(
        filled("a,b\n\"3,5\",\"13,5\"\n,\"14,5\"\n"),
        "a,b\n\"3,5\",\"13,5\"\n\"4,5\",\"14,5\"\n"
    );
}

#[test]
fn a_column_with_a_comma_in_its_name_can_be_chosen() {
    count_in("\"x, m\",\"y, m\"");
    let file = "\"x, m\",\"y, m\"\n3.5,13.5\n?,14.5\n";
    let flags = ["x,~m", "x,~m,y,~m", "\"x,~m\",\"y,~m\"", "x,~m --columns y,~m", "1,2"];
    assert_none(
        flags
            .iter()
            .filter_map(|names| fault(&format!("--columns {names}"), file, |text| text.into())),
    );
}
