//! The encodings that can be read, and their names.

use std::fmt;

use encoding_rs::{
    BIG5, EUC_JP, EncoderResult, Encoding, GB18030, GBK, ISO_2022_JP, SHIFT_JIS, UTF_8, UTF_16BE,
    UTF_16LE,
};

/// Names from Python, Java and Windows, without their dashes, for which the web has others.
const ALIASES: &[(&str, &str)] = &[
    ("utf8sig", "utf-8"),
    ("utf8bom", "utf-8"),
    ("cp65001", "utf-8"),
    ("utf16", "utf-16le"),
    ("utf16le", "utf-16le"),
    ("utf16be", "utf-16be"),
    ("ucs2", "utf-16le"),
    ("cp874", "windows-874"),
    ("cp932", "shift_jis"),
    ("shiftjis", "shift_jis"),
    ("eucjp", "euc-jp"),
    ("iso2022jp", "iso-2022-jp"),
    ("cp936", "gbk"),
    ("cp949", "euc-kr"),
    ("euckr", "euc-kr"),
    ("cp950", "big5"),
    ("latin9", "iso-8859-15"),
    ("macroman", "macintosh"),
    ("maccyrillic", "x-mac-cyrillic"),
];

/// A character encoding.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Charset {
    /// One of the WHATWG Encoding Standard.
    Standard(&'static Encoding),
    /// UTF-32, which that standard leaves out.
    Utf32 { big_endian: bool },
}

impl Charset {
    pub(crate) const UTF_8: Self = Self::Standard(UTF_8);

    /// The encoding that goes by `label`.
    pub(crate) fn named(label: &str) -> Option<Self> {
        let bare = label.trim().to_ascii_lowercase().replace(['-', '_', ' '], "");
        if let Some(order @ ("" | "le" | "be")) = bare.strip_prefix("utf32") {
            return Some(Self::Utf32 { big_endian: order == "be" });
        }
        let alias = ALIASES.iter().find(|(alias, _)| *alias == bare).map(|(_, label)| *label);
        let windows = bare.strip_prefix("windows").map(|number| format!("cp{number}"));
        [alias, Some(label), Some(&label.replace('_', "-")), Some(&bare), windows.as_deref()]
            .into_iter()
            .find_map(|label| Encoding::for_label_no_replacement(label?.as_bytes()))
            .map(Self::Standard)
    }

    pub(crate) fn is_utf8(self) -> bool {
        self == Self::UTF_8
    }

    /// Whether each character is one byte.
    pub(crate) fn is_single_byte(self) -> bool {
        matches!(self, Self::Standard(encoding) if encoding.is_single_byte())
    }

    /// Whether bytes between the characters switch what the others mean.
    pub(crate) fn has_shifts(self) -> bool {
        self == Self::Standard(ISO_2022_JP)
    }

    /// How many bytes an ASCII character takes, and so does each unit that cannot be decoded.
    pub(crate) fn unit_bytes(self) -> usize {
        match self {
            Self::Utf32 { .. } => 4,
            Self::Standard(encoding) if encoding == UTF_16LE || encoding == UTF_16BE => 2,
            Self::Standard(_) => 1,
        }
    }

    /// How many bytes `character` took in the file.
    pub(crate) fn stored_bytes(self, character: char) -> usize {
        let Self::Standard(encoding) = self else { return 4 };
        match character {
            _ if encoding == UTF_8 => character.len_utf8(),
            _ if self.unit_bytes() == 2 => 2 * character.len_utf16(),
            _ if character.is_ascii() || encoding.is_single_byte() => 1,
            '\u{80}' | '\u{ff61}'..='\u{ff9f}' if encoding == SHIFT_JIS => 1,
            // Four of Big5's codes stand for a letter and one of these accents.
            '\u{304}' | '\u{30c}' if encoding == BIG5 => 0,
            '€' if encoding == GBK => 1,
            // The three bytes of JIS X 0212 can be decoded, but not encoded.
            _ if encoding == EUC_JP => encoded_len(EUC_JP, character).unwrap_or(3),
            '\u{4e00}'..='\u{9fa5}' => 2,
            _ if encoding == GBK || encoding == GB18030 => {
                encoded_len(GB18030, character).unwrap_or(2)
            }
            _ => 2,
        }
    }
}

fn encoded_len(encoding: &'static Encoding, character: char) -> Option<usize> {
    let (mut text, mut bytes) = ([0; 4], [0; 8]);
    let text = character.encode_utf8(&mut text);
    let (result, _, len) =
        encoding.new_encoder().encode_from_utf8_without_replacement(text, &mut bytes, true);
    (result == EncoderResult::InputEmpty).then_some(len)
}

impl fmt::Display for Charset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Standard(encoding) => encoding.name(),
            Self::Utf32 { big_endian: true } => "UTF-32BE",
            Self::Utf32 { big_endian: false } => "UTF-32LE",
        })
    }
}
