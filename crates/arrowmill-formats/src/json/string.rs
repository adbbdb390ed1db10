//! JSON strings: checking and undoing their escapes.

use std::borrow::Cow;

use super::cursor::{Flaw, Step};
use super::scan::plain_end;

/// A string that has been checked.
#[derive(Debug, Clone, Copy)]
pub(super) struct Quoted<'a> {
    /// What stands between the quotes.
    pub(super) spelling: &'a str,
    pub(super) has_escapes: bool,
}

impl<'a> Quoted<'a> {
    /// The text that the string stands for.
    #[inline]
    pub(super) fn text(self) -> Cow<'a, str> {
        if !self.has_escapes {
            return Cow::Borrowed(self.spelling);
        }
        let mut text = String::with_capacity(self.spelling.len());
        unescape(self.spelling, &mut text);
        Cow::Owned(text)
    }

    /// Appends that text to `out`.
    #[inline]
    pub(super) fn append_to(self, out: &mut String) {
        if self.has_escapes { unescape(self.spelling, out) } else { out.push_str(self.spelling) }
    }
}

/// Moves `at` from a special byte inside a string to the closing quote, checking each escape.
pub(super) fn pass_escapes(text: &[u8], at: &mut usize) -> Step {
    loop {
        match text.get(*at..).unwrap_or_default() {
            [b'"', ..] => return Ok(()),
            rest @ [b'\\', ..] => *at = plain_end(text, *at + escape(rest)?.1),
            _ => return Err(Flaw::NoClosingQuote),
        }
    }
}

fn unescape(mut spelling: &str, out: &mut String) {
    while let Some((plain, rest)) = spelling.split_at_checked(plain_end(spelling.as_bytes(), 0)) {
        out.push_str(plain);
        let Ok((character, len)) = escape(rest.as_bytes()) else { return };
        out.push(character);
        spelling = rest.get(len..).unwrap_or_default();
    }
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
#[inline]
fn escape(text: &[u8]) -> Step<(char, usize)> {
    let character = match text.get(1) {
        Some(b'"') => '"',
        Some(b'\\') => '\\',
        Some(b'/') => '/',
        Some(b'b') => '\x08',
        Some(b'f') => '\x0c',
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b't') => '\t',
        _ => return unicode_escape(text),
    };
    Ok((character, 2))
}

fn unicode_escape(text: &[u8]) -> Step<(char, usize)> {
    const LEN: usize = r"\u0000".len();
    let unit = |at: usize| {
        let digits = text.get(at..at + LEN)?.strip_prefix(br"\u")?;
        (digits.iter()).try_fold(0, |unit: u16, digit| {
            Some(unit << 4 | char::from(*digit).to_digit(16)? as u16)
        })
    };
    let first = unit(0).ok_or(Flaw::BadEscape)?;
    if let Some(character) = char::from_u32(first.into()) {
        return Ok((character, LEN));
    }
    let second = unit(LEN).ok_or(Flaw::LoneSurrogate)?;
    let character = char::decode_utf16([first, second]).next().and_then(Result::ok);
    Ok((character.ok_or(Flaw::LoneSurrogate)?, 2 * LEN))
}

/// Appends `text` as a string.
pub(crate) fn push_string(text: &str, out: &mut String) {
    if plain_end(text.as_bytes(), 0) < text.len() {
        return out.push_str(&serde_json::Value::from(text).to_string());
    }
    out.push('"');
    out.push_str(text);
    out.push('"');
}

/// Whether a string is empty or all spaces. JSON has its own `null`, so such a string is text
/// even among dates.
#[inline]
pub(super) fn is_blank(spelling: &str) -> bool {
    spelling.bytes().all(|byte| byte == b' ')
}
