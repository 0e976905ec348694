//! A cell as numbers and words, with the punctuation between them.

/// These follow a number without a space, and the next word follows them without one.
const MARKS: &str = "年月日号時时点點分秒년월일시분초";
/// No date with its time has more.
const MAX_TOKENS: usize = 24;

#[derive(Clone, Copy)]
pub struct Token<'a> {
    /// The spaces and punctuation since the token before.
    pub gap: &'a str,
    pub text: &'a str,
}

impl Token<'_> {
    pub fn is_number(&self) -> bool {
        self.text.starts_with(|c: char| c.is_ascii_digit())
    }

    /// Its value, if it is a number of at most so many digits.
    pub fn number(&self, digits: usize) -> Option<u32> {
        self.text.parse().ok().filter(|_| self.text.len() <= digits)
    }
}

/// Splits folded text, and drops what is in brackets. `None` if it cannot be a date or a time.
pub fn split(text: &str) -> Option<Vec<Token<'_>>> {
    let is_gap = |c: char| matches!(c, ' ' | '-' | '/' | '.' | ',' | ':' | '+' | '_' | ';' | '\'');
    let (mut rest, mut tokens) = (text.trim().trim_start_matches('\''), Vec::with_capacity(8));
    if rest.starts_with(is_gap) || !rest.contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    while tokens.len() < MAX_TOKENS {
        let (gap, body) = rest.split_at(rest.find(|c| !is_gap(c)).unwrap_or(rest.len()));
        let length = match body.chars().next() {
            None => return matches!(gap.trim(), "" | "." | ",").then_some(tokens),
            Some('(' | '[') => {
                rest = &body[body.find([')', ']'])? + 1..];
                continue;
            }
            Some('0'..='9') => body.find(|c: char| !c.is_ascii_digit()),
            Some(c) if c.is_ascii_punctuation() || c.is_control() => return None,
            Some(c) if MARKS.contains(c) && gap.is_empty() && !tokens.is_empty() => {
                Some(c.len_utf8())
            }
            Some(_) => body.find(|c: char| c.is_ascii() && !c.is_ascii_alphabetic()),
        };
        let (text, after) = body.split_at(length.unwrap_or(body.len()));
        tokens.push(Token { gap, text });
        rest = after;
    }
    None
}
