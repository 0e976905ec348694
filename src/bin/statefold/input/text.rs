//! From a file, compressed or not, to its text.

use std::io::Read;
use std::path::Path;

use encoding_rs::Encoding;
use flate2::bufread::GzDecoder;

use super::encoding::{self, Code};
use crate::Result;

const MIB: usize = 1 << 20;
pub const MAX_LINE: usize = MIB;
/// Gzip data may unpack to this many times its size, within `UNPACKED`. Tables shrink about fivefold.
const EXPANSION: usize = 100;
const UNPACKED: [usize; 2] = [64 * MIB, 1024 * MIB];
const GZIP: &[u8] = b"\x1f\x8b";

/// A file's text, beside the bytes that it came from.
pub struct Text {
    decoded: String,
    /// `None` where they are those of the text.
    bytes: Option<Vec<u8>>,
    pub code: Code,
    is_guess: bool,
}

impl Text {
    pub fn read(path: &Path, given: Option<&'static Encoding>, wanted: &[String]) -> Result<Self> {
        let bytes = read_bytes(path)?;
        let marked = encoding::marked(&bytes).or(given);
        let code = marked.map_or_else(|| encoding::guess(&bytes, wanted), Code::from);
        let (decoded, bytes) = match code {
            Code::Utf8 => match String::from_utf8(bytes) {
                Ok(text) => (text, None),
                Err(error) => (code.decode(error.as_bytes())?, Some(error.into_bytes())),
            },
            _ => (code.decode(&bytes)?, Some(bytes)),
        };
        let text = Self { is_guess: marked.is_none() && bytes.is_some(), decoded, bytes, code };
        // Fixed-width exports pad with NUL, but only binary data has other control characters too.
        let head = || text.body().bytes().take(4096);
        if head().any(|byte| byte == 0) && head().any(|byte| (1..8).contains(&byte)) {
            return Err("this is not text; save it as CSV".into());
        }
        Ok(text)
    }

    /// Without an end-of-file mark from DOS, and the padding that some exports add.
    pub fn body(&self) -> &str {
        self.decoded.trim_end_matches(['\u{1a}', '\0'])
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.as_deref().unwrap_or(self.decoded.as_bytes())
    }

    /// The encoding, if nothing but likelihood speaks for it.
    pub fn guess(&self) -> Option<&'static str> {
        self.is_guess.then_some(match self.code {
            Code::Utf8 => "UTF-8 with some bytes of windows-1252",
            Code::Utf16(encoding) | Code::Legacy(encoding) => encoding.name(),
        })
    }
}

/// The text alone, without a byte-order mark.
pub fn read_plain(path: &Path) -> Result<String> {
    Ok(Text::read(path, None, &[])?.body().trim_start_matches('\u{feff}').into())
}

/// Gzip data's members, one after another. Tapes and block devices pad them with zeros.
struct Members<'a>(GzDecoder<&'a [u8]>);

impl Read for Members<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let count = self.0.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let rest = *self.0.get_ref();
            let Some(next) = rest.iter().position(|&byte| byte != 0) else { return Ok(0) };
            self.0 = GzDecoder::new(&rest[next..]);
        }
    }
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut source: Box<dyn Read> = match path.as_os_str() == "-" {
        true => Box::new(std::io::stdin()),
        false => Box::new(std::fs::File::open(path)?),
    };
    let mut start = vec![];
    source.by_ref().take(GZIP.len() as u64).read_to_end(&mut start)?;
    if start != GZIP {
        return read_lines(start.chain(source));
    }
    source.take(UNPACKED[1] as u64).read_to_end(&mut start)?;
    let limit = start.len().saturating_mul(EXPANSION).clamp(UNPACKED[0], UNPACKED[1]);
    let bytes = read_lines(Members(GzDecoder::new(&start[..])).take(limit as u64 + 1));
    match bytes {
        Ok(bytes) if bytes.len() <= limit => Ok(bytes),
        Err(error) if !error.is::<std::io::Error>() => Err(format!("in the gzip data, {error}").into()),
        Err(error) if start.len() <= limit => Err(format!("the gzip data is damaged: {error}").into()),
        _ => Err(format!(
            "the gzip data unpacks to more than its limit of {} MiB; if you trust it, unpack it first",
            limit / MIB
        )
        .into()),
    }
}

/// In pieces, so that an endless line is refused before it fills the memory.
fn read_lines(mut source: impl Read) -> Result<Vec<u8>> {
    /// Zip and xlsx, xls, gzip, xz, bzip2, zstd and 7z.
    const PACKED: [&[u8]; 7] = [
        b"PK\x03\x04",
        b"\xd0\xcf\x11\xe0",
        GZIP,
        b"\xfd7zXZ",
        b"BZh91AY",
        b"\x28\xb5\x2f\xfd",
        b"7z\xbc\xaf",
    ];
    let is_tar = |bytes: &[u8]| bytes.get(257..262) == Some(b"ustar") && bytes[256] == 0;
    let (mut bytes, mut line_start) = (vec![], 0);
    while source.by_ref().take(MAX_LINE as u64).read_to_end(&mut bytes)? > 0 {
        let is_end = |byte: &u8| matches!(byte, b'\n' | b'\r');
        if PACKED.iter().any(|magic| bytes.starts_with(magic)) || is_tar(&bytes) {
            return Err(
                "this is a workbook or a compressed file; save it as CSV, or unpack it".into()
            );
        } else if bytes[line_start..].iter().position(is_end).unwrap_or(bytes.len() - line_start)
            > MAX_LINE
        {
            let line = 1 + bytes[..line_start].iter().filter(|&&byte| byte == b'\n').count();
            return Err(format!("line {line} is longer than the limit of {MAX_LINE} bytes").into());
        }
        line_start = bytes.iter().rposition(is_end).map_or(0, |end| end + 1);
    }
    Ok(bytes)
}
