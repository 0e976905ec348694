//! Numbers with any decimal mark, thousands separator or currency sign.

use super::Decimal;
use super::words::narrow;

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
pub(super) fn undress(cell: &str) -> (bool, &str) {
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
