//! Comparing text whatever its letter case, accents and character widths.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

/// In lower case, without accents, and with one form of each character.
pub fn fold(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        text.into()
    } else if text.is_ascii() {
        text.to_ascii_lowercase().into()
    } else {
        let plain = |c: char| match c {
            '−' | '–' | '‐' => '-',
            '’' => '\'',
            'ı' => 'i',
            'ς' => 'σ',
            '٠'..='٩' => char::from(b'0' + (c as u32 - '٠' as u32) as u8),
            _ => c,
        };
        let letters = text.nfkd().flat_map(char::to_lowercase).map(plain);
        letters.filter(|c| !('\u{300}'..='\u{36f}').contains(c)).nfc().collect()
    }
}

/// With full-width digits and signs as ASCII. Unlike [`fold`], it leaves `10²` no number.
pub fn narrow(text: &str) -> Cow<'_, str> {
    let is_wide = |c: char| ('\u{ff01}'..='\u{ff5e}').contains(&c) || c == '￥';
    if text.is_ascii() || !text.contains(is_wide) {
        return text.into();
    }
    text.chars().map(|c| c.nfkc().next().filter(|_| is_wide(c)).unwrap_or(c)).collect()
}

/// The folded words of a column's name: `<OpenTime>` and `open_time` have the same.
pub fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut follows_lower) = (String::new(), false);
    for c in name.chars() {
        spaced.extend((follows_lower && c.is_uppercase()).then_some(' '));
        spaced.push(c);
        follows_lower = c.is_lowercase();
    }
    let folded = fold(&spaced);
    let words = folded.split(|c: char| !c.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(String::from).collect()
}

/// Whether a list, parted by spaces, has this word.
pub fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|own| own == word)
}

pub fn same_name(a: &str, b: &str) -> bool {
    fold(a).split_whitespace().eq(fold(b).split_whitespace())
}

/// Looser than [`same_name`]: it also overlooks brackets, underscores and the like.
pub fn same_words(a: &str, b: &str) -> bool {
    let letters = |name: &str| fold(name).replace(|c: char| "<>[](){}_-.*/ ".contains(c), "");
    letters(a) == letters(b) && !letters(a).is_empty()
}
