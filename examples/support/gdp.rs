//! The growth of US real GDP, from `examples/data`.

/// Each quarter's start as a year with a fraction, and its growth in per cent.
pub fn growth() -> Vec<(f64, f64)> {
    let row = |line: &str| {
        let (date, growth) = line.split_once(',')?;
        let (year, quarter) = date.split_once('Q')?;
        let start = year.parse::<f64>().ok()? + (quarter.parse::<f64>().ok()? - 1.0) / 4.0;
        Some((start, growth.parse().ok()?))
    };
    let lines = include_str!("../data/us_gdp_growth.csv").lines().skip(1);
    lines.map(|line| row(line).expect("a quarter and a number")).collect()
}
