//! The output's rows, which are the same for a file and a stream.

use std::io::Write;

use crate::Result;
use crate::output::Rows;

const PLAIN: [&str; 5] = ["date", "return", "log_variance", "log_variance_sd", "volatility"];
const RISK: [&str; 5] =
    ["value_at_risk", "shortfall", "exceeded", "next_value_at_risk", "next_shortfall"];

pub fn header(has_risk: bool) -> impl Iterator<Item = &'static str> {
    PLAIN.into_iter().chain(RISK.into_iter().filter(move |_| has_risk))
}

/// `tails` are those that were forecast for this return, and for the next.
pub fn write(
    rows: &mut Rows<impl Write>,
    label: &str,
    y: f64,
    (mean, sd): (f64, f64),
    tails: Option<[[f64; 2]; 2]>,
) -> Result {
    rows.text(label)?;
    rows.number(y)?;
    // Seven digits are more than any engine has.
    let short = |rows: &mut Rows<_>, values: &[f64]| {
        values.iter().try_for_each(|&value| rows.number(value as f32))
    };
    short(rows, &[mean, sd, (mean / 2.0).exp()])?;
    if let Some([own, next]) = tails {
        short(rows, &own)?;
        rows.text(if y.is_nan() { "" } else { ["0", "1"][usize::from(y < own[0])] })?;
        short(rows, &next)?;
    }
    rows.end()
}
