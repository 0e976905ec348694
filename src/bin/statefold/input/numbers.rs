//! Numbers with any decimal mark, thousands separator or currency sign.

use super::words::narrow;
use super::{Decimal, Delimiter, Table};
use crate::Result;

pub struct Numbers {
    /// NaN where a cell is missing.
    pub values: Vec<f64>,
    pub decimal_comma: bool,
}

pub fn is_missing(cell: &str) -> bool {
    const MARKS: &str = "|.|..|...|…|:|?|n/a|#n/a|#n/a n/a|#na|#nv|#n/d|na|<na>|n.a.|nd|n.d.|n/d|nc|\
        k.a.|н/д|nan|null|\\n|nil|none|missing";
    let cell = cell.trim();
    !cell.starts_with(|c: char| c.is_ascii_digit())
        && (is_dashes(cell) || MARKS.split('|').any(|mark| cell.eq_ignore_ascii_case(mark)))
}

pub fn is_dashes(cell: &str) -> bool {
    !cell.trim().is_empty() && cell.trim().chars().all(|c| matches!(c, '-' | '–' | '—' | '－'))
}

pub fn is_currency(c: char) -> bool {
    matches!(c, '$' | '£' | '¥' | '¢' | '円' | '元' | '원' | '\u{20a0}'..='\u{20c0}')
}

/// A cell's sign, and its digits with their marks.
fn undress(cell: &str) -> (bool, &str) {
    const CODES: [&str; 16] = [
        "USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "CNY", "INR", "SEK", "NOK", "DKK", "US$",
        "R$", "kr", "zł",
    ];
    let (mut rest, mut negative) = (cell.trim(), false);
    if rest.starts_with(|c: char| c.is_ascii_digit())
        && rest.ends_with(|c: char| c.is_ascii_digit())
    {
        return (false, rest);
    }
    loop {
        let bracketed = rest.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        let minus = || {
            bracketed
                .or(rest.strip_prefix(['-', '−', '–']))
                .or(rest.strip_suffix('-'))
                .filter(|_| !negative)
        };
        let sign = || {
            rest.strip_prefix(|c| is_currency(c) || c == '+' || c == '\'')
                .or(rest.strip_suffix(|c| is_currency(c) || c == '%'))
        };
        let code =
            || CODES.iter().find_map(|code| rest.strip_prefix(code).or(rest.strip_suffix(code)));
        (negative, rest) = match minus() {
            Some(inner) => (true, inner.trim()),
            None => match code().or_else(sign) {
                Some(inner) => (negative, inner.trim()),
                None => return (negative, rest),
            },
        };
    }
}

pub(super) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    let cell = narrow(cell);
    let (negative, body) = undress(&cell);
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    if !body.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
        return None;
    }
    let plain = (decimal == Decimal::Point).then(|| body.parse::<f64>().ok()).flatten();
    let value = plain.or_else(|| {
        let (whole, fraction) =
            body.split_once(mark).map_or((body, None), |(whole, fraction)| (whole, Some(fraction)));
        let groups: Vec<_> =
            whole.split([other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']).collect();
        // Groups of three, or of two before the last as in India.
        let regular = match &groups[..] {
            [first, middle @ .., last] => {
                (1..=3).contains(&first.len())
                    && !first.starts_with('0')
                    && last.len() == 3
                    && middle.iter().all(|g| (2..=3).contains(&g.len()))
            }
            _ => true,
        };
        regular
            .then(|| {
                groups.concat() + &fraction.map_or(String::new(), |digits| format!(".{digits}"))
            })?
            .parse()
            .ok()
    });
    value.filter(|value| value.is_finite()).map(|value| if negative { -value } else { value })
}

pub fn is_number(cell: &str) -> bool {
    parse(cell, Decimal::Point).or_else(|| parse(cell, Decimal::Comma)).is_some()
}

/// The decimal mark, if only one makes a number of this cell.
pub(super) fn evidence(cell: &str) -> Option<Decimal> {
    match (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)) {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    }
}

impl Table {
    /// A column's values. If they are `relative`, a common factor of 1000 does not matter.
    pub fn numbers(&self, place: usize, relative: bool) -> Result<Numbers> {
        let decimal = self.format.decimal.map_or_else(|| self.decimal(place, relative), Ok)?;
        let value = |row: usize| {
            let cell = self.cell(row, place);
            parse(cell, decimal).or_else(|| is_missing(cell).then_some(f64::NAN)).ok_or_else(|| {
                let hint = if is_number(cell) {
                    " with the decimal mark of this column; see --decimal"
                } else {
                    ""
                };
                self.fault(row, place, &format!("is not a number{hint}"))
            })
        };
        Ok(Numbers {
            values: (0..self.len()).map(value).collect::<Result<_>>()?,
            decimal_comma: decimal == Decimal::Comma,
        })
    }

    fn decimal(&self, place: usize, relative: bool) -> Result<Decimal> {
        let cells = || (0..self.len()).map(|row| self.cell(row, place));
        let elsewhere = || {
            (0..self.len().min(1000))
                .flat_map(|row| self.candidates().into_iter().map(move |own| self.cell(row, own)))
        };
        if let Some(decimal) = cells().find_map(evidence) {
            return Ok(decimal);
        }
        // Every mark in this column has three digits after it.
        let (marked, bare): (Vec<_>, Vec<_>) = cells()
            .enumerate()
            .filter(|(_, cell)| is_number(cell))
            .partition(|(_, cell)| cell.contains(['.', ',']));
        let usual =
            if self.delimiter == Delimiter::Semicolon { Decimal::Comma } else { Decimal::Point };
        let neighbour = elsewhere().find_map(evidence);
        let Some(&(row, example)) = marked.first() else { return Ok(neighbour.unwrap_or(usual)) };
        let (as_decimal, as_thousands) = if example.contains(',') {
            (Decimal::Comma, Decimal::Point)
        } else {
            (Decimal::Point, Decimal::Comma)
        };
        let beside_hundreds =
            !bare.is_empty() && bare.iter().all(|(_, cell)| undress(cell).1.len() == 3);
        match neighbour {
            Some(decimal) => Ok(decimal),
            None if usual == as_decimal && (!beside_hundreds || self.delimiter == Delimiter::Comma) => Ok(as_decimal),
            None if usual == as_thousands && beside_hundreds => Ok(as_thousands),
            None if relative && bare.is_empty() => Ok(as_decimal),
            None => Err(self.fault(row, place, "may have a decimal mark or a thousands separator; say which with --decimal point or --decimal comma")),
        }
    }
}
