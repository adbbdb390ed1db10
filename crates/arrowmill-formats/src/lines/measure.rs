//! Lengths of text, in characters or in the bytes that the file has for them.

use crate::text::Charset;

/// What a length counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    /// Unicode scalar values.
    Characters,
    /// Bytes in this encoding.
    Bytes(Charset),
}

impl Measure {
    /// Goes `length` into `text`, or to its end, and on to the end of a character. Gives the
    /// position and the length up to there. A byte that is not UTF-8 counts as one unit.
    pub(crate) fn advance(self, text: &[u8], length: usize) -> (usize, usize) {
        let unit = match self {
            Self::Characters => 1,
            Self::Bytes(charset) => charset.unit_bytes(),
        };
        let plain = length.div_ceil(unit).min(text.len());
        if text[..plain].is_ascii() {
            return (plain, plain * unit);
        }
        let (mut at, mut covered) = (0, 0);
        while at < text.len() {
            let (len, width) = match (first_beyond_ascii(&text[at..]), self) {
                (None, _) => (1, unit),
                (Some(character), Self::Characters) => (character.len_utf8(), 1),
                (Some(it), Self::Bytes(charset)) => (it.len_utf8(), charset.stored_bytes(it)),
            };
            if covered >= length && width > 0 {
                break;
            }
            (at, covered) = (at + len, covered + width);
        }
        (at, covered)
    }

    /// The length of all of `text`.
    pub(crate) fn length(self, text: &[u8]) -> usize {
        self.advance(text, usize::MAX).1
    }

    /// The unit's name, in the plural.
    pub(crate) fn units(self) -> &'static str {
        match self {
            Self::Characters => "characters",
            Self::Bytes(_) => "bytes",
        }
    }
}

fn first_beyond_ascii(text: &[u8]) -> Option<char> {
    let len = text.first().filter(|byte| !byte.is_ascii())?.leading_ones() as usize;
    str::from_utf8(text.get(..len)?).ok()?.chars().next()
}
