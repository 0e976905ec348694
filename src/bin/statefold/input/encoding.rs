//! Telling a file's encoding, and going between its bytes and its text.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{BIG5, EUC_KR, GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::numbers::{is_currency, is_number};
use super::time::{Name, is_date};
use super::words::fold;
use crate::Result;

/// The bytes that a guess looks at, from the first line that is not ASCII.
const SAMPLE: usize = 1 << 14;

#[derive(Clone, Copy)]
pub enum Code {
    /// Any byte that does not fit is one of Windows-1252.
    Utf8,
    Utf16(&'static Encoding),
    Legacy(&'static Encoding),
}

impl From<&'static Encoding> for Code {
    fn from(encoding: &'static Encoding) -> Self {
        if encoding == UTF_8 {
            Self::Utf8
        } else if encoding == UTF_16LE || encoding == UTF_16BE {
            Self::Utf16(encoding)
        } else {
            Self::Legacy(encoding)
        }
    }
}

pub fn named(label: &str) -> std::result::Result<&'static Encoding, &'static str> {
    match label.to_ascii_lowercase().as_str() {
        "cp932" => Some(SHIFT_JIS),
        "cp936" => Some(GBK),
        "cp949" => Some(EUC_KR),
        "cp950" => Some(BIG5),
        "latin-1" => Some(WINDOWS_1252),
        label => Encoding::for_label_no_replacement(label.as_bytes()),
    }
    .ok_or("expected a name such as utf-8, shift_jis, gbk or windows-1251")
}

/// The encoding that a byte-order mark gives, or the zeros of UTF-16.
pub fn marked(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = &bytes[..bytes.len().min(400)];
    let zeros = |parity: usize| {
        4 * head.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count() > head.len()
    };
    Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or(match (zeros(0), zeros(1)) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    })
}

/// A table has few words for a detector to go by, so its guess only breaks a tie: the encoding
/// wins that gives the `wanted` names, and then the most dates, amounts and names for times.
pub fn guess(bytes: &[u8], wanted: &[String]) -> Code {
    if str::from_utf8(bytes).is_ok() {
        return Code::Utf8;
    }
    let (fitting, stray) = bytes.utf8_chunks().fold((0, 0), |(fitting, stray), chunk| {
        let letters = chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        (fitting + letters, stray + usize::from(!chunk.invalid().is_empty()))
    });
    let before = &bytes[..Encoding::ascii_valid_up_to(bytes)];
    let rest = &bytes[before.iter().rposition(|byte| b"\r\n".contains(byte)).unwrap_or(0)..];
    let sample = &rest[..rest.len().min(SAMPLE)];
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(sample, sample.len() == rest.len());
    let likeliest =
        if fitting >= stray { UTF_8 } else { detector.guess(None, Utf8Detection::Deny) };

    let sense = |encoding: &&'static Encoding| {
        let text = encoding.decode_without_bom_handling(sample).0;
        let cells =
            || text.split([',', ';', '\t', '|', '"', '\r', '\n']).filter(|cell| !cell.is_ascii());
        let is_amount = |cell: &str| cell.contains(is_currency) && is_number(cell);
        let is_known = |cell: &&str| is_date(cell) || is_amount(cell) || Name::of(cell).tells_time;
        let folded = fold(&text);
        let names = wanted.iter().filter(|name| !name.is_ascii() && folded.contains(&*fold(name)));
        (names.count(), cells().filter(is_known).count())
    };
    let mut candidates =
        [likeliest, WINDOWS_1252, WINDOWS_1250, WINDOWS_1251, SHIFT_JIS, GBK, BIG5, EUC_KR];
    candidates.sort_by_cached_key(|encoding| std::cmp::Reverse(sense(encoding)));
    let mut codes = candidates.into_iter().map(Code::from);
    codes.find(|code| code.decode(bytes).is_ok()).unwrap_or(Code::Legacy(WINDOWS_1252))
}

impl Code {
    /// A byte-order mark stays in the text, so that the two can be walked side by side.
    pub fn decode(self, bytes: &[u8]) -> Result<String> {
        match self {
            Self::Utf8 => Ok(bytes.utf8_chunks().fold(String::new(), |text, chunk| {
                text + chunk.valid() + &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0
            })),
            Self::Utf16(encoding) => Ok(encoding.decode_without_bom_handling(bytes).0.into()),
            Self::Legacy(encoding) => match encoding.decode_without_bom_handling(bytes) {
                (text, false) => Ok(text.into()),
                (text, true) => {
                    let line =
                        text.lines().take_while(|line| !line.contains('\u{fffd}')).count() + 1;
                    Err(format!("line {line} is not {} text; see --encoding", encoding.name())
                        .into())
                }
            },
        }
    }

    pub fn encode_ascii(self, text: &str, bytes: &mut Vec<u8>) {
        match self {
            Self::Utf16(encoding) => bytes.extend(
                text.bytes()
                    .flat_map(|byte| if encoding == UTF_16LE { [byte, 0] } else { [0, byte] }),
            ),
            _ => bytes.extend(text.bytes()),
        }
    }
}

/// Hands out the bytes that each stretch of a text came from.
pub struct Originals<'a> {
    code: Code,
    decoder: Option<Decoder>,
    pub rest: &'a [u8],
}

impl<'a> Originals<'a> {
    pub fn new(code: Code, bytes: &'a [u8]) -> Self {
        let decoder = match code {
            Code::Legacy(encoding) => Some(encoding.new_decoder_without_bom_handling()),
            _ => None,
        };
        Self { code, decoder, rest: bytes }
    }

    /// `stretch` is what follows in the text.
    pub fn take(&mut self, stretch: &str) -> &'a [u8] {
        let mut length = 0;
        match (&mut self.decoder, self.code) {
            (Some(decoder), _) => {
                let (mut decoded, mut scratch) = (0, [0; 16]);
                while decoded < stretch.len() && length < self.rest.len() {
                    decoded +=
                        decoder.decode_to_utf8(&self.rest[length..=length], &mut scratch, false).2;
                    length += 1;
                }
            }
            (None, Code::Utf8) => {
                for c in stretch.chars() {
                    let fits =
                        self.rest[length..].starts_with(c.encode_utf8(&mut [0; 4]).as_bytes());
                    length += if fits { c.len_utf8() } else { 1 };
                }
            }
            (None, _) => length = (2 * stretch.encode_utf16().count()).min(self.rest.len()),
        }
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }
}
