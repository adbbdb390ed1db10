//! What the first bytes of a file say about its encoding.

use encoding_rs::{ISO_2022_JP, UTF_16BE, UTF_16LE};

use super::{Basis, Charset, Verdict};
use crate::{Error, Result, quoted};

/// UTF-32LE's starts like UTF-16LE's, so it comes first.
const MARKS: [(&[u8], Charset); 5] = [
    (b"\xef\xbb\xbf", Charset::UTF_8),
    (b"\xff\xfe\0\0", Charset::Utf32 { big_endian: false }),
    (b"\0\0\xfe\xff", Charset::Utf32 { big_endian: true }),
    (b"\xff\xfe", Charset::Standard(UTF_16LE)),
    (b"\xfe\xff", Charset::Standard(UTF_16BE)),
];
const XML: &[u8] = b"<?xml";
/// The escape with which ISO-2022-JP turns to Japanese.
const INTO_JAPANESE: &[u8] = b"\x1b$B";

/// The start of a file, looked at.
pub(in crate::text) struct Opening {
    /// The length of its byte order mark.
    pub mark: usize,
    /// Its encoding, unless that is for later bytes to show.
    pub verdict: Option<Verdict>,
}

impl Opening {
    /// How much there is to look at.
    pub const BYTES: usize = 1024;

    /// Whether a pipe that has given only `start` must be waited for.
    pub fn is_undecided(start: &[u8]) -> bool {
        let is_wide = start.contains(&0) || !start.is_ascii();
        start.len() < if is_wide { 4 } else { 2 }
            || XML.starts_with(start)
            || (start.starts_with(XML) && !start.contains(&b'>'))
    }

    /// A mark counts most, then the option, then an XML declaration, then the bytes' pattern.
    pub fn of(start: &[u8], option: Option<Charset>) -> Result<Self> {
        let because = |basis| move |charset| Verdict { charset, basis };
        if let Some((mark, charset)) = MARKS.iter().find(|(mark, _)| start.starts_with(mark)) {
            return Ok(Self { mark: mark.len(), verdict: Some(because(Basis::Mark)(*charset)) });
        }
        let verdict = match option {
            Some(charset) => Some(because(Basis::Option)(charset)),
            None => (declared(start)?.map(because(Basis::XmlDeclaration)))
                .or_else(|| patterned(start).map(because(Basis::Content))),
        };
        Ok(Self { mark: 0, verdict })
    }
}

/// The `encoding` of an XML declaration that is spelled in ASCII.
fn declared(start: &[u8]) -> Result<Option<Charset>> {
    let label = || {
        let rest = start.trim_ascii_start().strip_prefix(XML)?;
        let declaration = str::from_utf8(rest.split(|byte| *byte == b'>').next()?).ok()?;
        let value = declaration.split_once("encoding")?.1.trim_start().strip_prefix('=')?;
        value.split(['"', '\'']).nth(1)
    };
    let Some(label) = label() else { return Ok(None) };
    let charset = Charset::named(label).ok_or_else(|| {
        Error::failed(format!("the XML declaration names the unknown encoding {}", quoted(label)))
            .with_help("Save the file as UTF-8, or set `encoding` if it is in another.")
    })?;
    // What says UTF-16 in single bytes was saved anew, in some other encoding.
    Ok(Some(charset).filter(|charset| charset.unit_bytes() == 1))
}

/// The encodings that use ASCII's bytes for other things.
fn patterned(start: &[u8]) -> Option<Charset> {
    if memchr::memchr(0, start).is_none() {
        let is_japanese = memchr::memmem::find(start, INTO_JAPANESE).is_some() && start.is_ascii();
        return is_japanese.then_some(Charset::Standard(ISO_2022_JP));
    }
    [false, true].into_iter().find_map(|big_endian| {
        let utf16 = Charset::Standard(if big_endian { UTF_16BE } else { UTF_16LE });
        (is_utf32(start, big_endian).then_some(Charset::Utf32 { big_endian }))
            .or_else(|| is_utf16(start, big_endian).then_some(utf16))
    })
}

fn is_ascii_text(unit: u32) -> bool {
    matches!(unit, 0x09 | 0x0a | 0x0d | 0x20..0x7f)
}

fn is_utf32(start: &[u8], big_endian: bool) -> bool {
    let read = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
    let mut units = start.as_chunks().0.iter().map(|unit| read(*unit));
    units.clone().any(is_ascii_text) && units.all(|it| it != 0 && char::from_u32(it).is_some())
}

/// Either most characters are ASCII or, as in Chinese or Russian, at least the line ends are.
fn is_utf16(start: &[u8], big_endian: bool) -> bool {
    let read = if big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
    let units = || start.as_chunks().0.iter().map(|unit| read(*unit));
    let count = |test: fn(u16) -> bool| units().filter(|unit| test(*unit)).count();
    let ascii = count(|unit| is_ascii_text(unit.into()));
    let swapped = count(|unit| is_ascii_text(unit.swap_bytes().into()));
    let line_ends = count(|unit| matches!(unit, 0x0a | 0x0d));
    // Two bytes of ASCII text. Some Chinese characters look so, but never most of a table's.
    let narrow = count(|unit| unit.to_le_bytes().iter().all(|byte| is_ascii_text((*byte).into())));
    let all = start.len() / 2;
    let is_mostly_ascii = ascii * 2 > all && ascii > 2 * swapped;
    let has_separators = line_ends > 0 || (ascii * 16 > all && ascii > 2 * swapped);
    count(|unit| unit == 0) * 8 <= ascii
        && (is_mostly_ascii || (has_separators && narrow * 4 < (all - ascii) * 3))
}
