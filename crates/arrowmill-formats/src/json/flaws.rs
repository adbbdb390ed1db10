//! What is said about text that is not JSON.

use std::borrow::Cow;

use super::cursor::Flaw;
use super::framing::Framing;
use crate::{Error, quoted};

/// `bytes` as text of the same length. NUL stands in for each byte that is not UTF-8: JSON allows
/// it nowhere, so its record is refused.
pub(super) fn parsable(bytes: &[u8]) -> Cow<'_, str> {
    readable(bytes, |_, out| out.push('\0'))
}

/// `bytes` as text, with `replace` standing in for each byte that is not UTF-8.
pub(super) fn readable(bytes: &[u8], replace: impl Fn(u8, &mut String)) -> Cow<'_, str> {
    if let Ok(text) = simdutf8::basic::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        chunk.invalid().iter().for_each(|byte| replace(*byte, &mut text));
    }
    Cow::Owned(text)
}

/// A flaw and its surroundings.
pub(super) struct Flawed<'a> {
    pub(super) flaw: Flaw,
    /// The bytes from the flaw to the end of its line or piece.
    pub(super) rest: &'a [u8],
    pub(super) framing: Framing,
    pub(super) max_depth: usize,
}

impl Flawed<'_> {
    /// The error, without its place.
    pub(super) fn explain(self) -> Error {
        const SHOWN_CHARS: usize = 24;
        let Self { flaw, rest: stored, framing, max_depth } = self;
        let rest = parsable(stored.get(..SHOWN_CHARS * size_of::<char>()).unwrap_or(stored));
        if let Some(byte) = stored.first().filter(|byte| !byte.is_ascii() && rest.starts_with('\0'))
        {
            return Error::failed(format!("the byte 0x{byte:02X} is not valid UTF-8"))
                .with_help("Set `encoding` to that of the file.");
        }
        let is_lines = framing == Framing::Lines;
        let found = match rest.chars().take(SHOWN_CHARS).collect::<String>() {
            shown if !shown.is_empty() => quoted(&shown),
            _ if is_lines => "the end of the line".to_owned(),
            _ => "the end of the file".to_owned(),
        };
        let expected = match flaw {
            Flaw::TooDeep => {
                return Error::failed(format!("the record's nesting depth is over {max_depth}"))
                    .with_help("If it really is that deep, raise `max_depth`.");
            }
            Flaw::LoneSurrogate => {
                return Error::failed(format!(
                    "the escape at {found} is half of a surrogate pair, which is no character"
                ));
            }
            Flaw::NoValue => "a value",
            Flaw::NoKey => "a key in double quotes",
            Flaw::NoColon => "`:`",
            Flaw::NoCommaOrBrace => "`,` or `}`",
            Flaw::NoCommaOrBracket => "`,` or `]`",
            Flaw::NoDigit => "a digit",
            Flaw::LeadingZero => "a number without leading zeros",
            Flaw::NoClosingQuote => "a closing quote",
            Flaw::BadEscape => "an escape such as `\\n` or `\\u00e9`",
            Flaw::TextAfterValue => "nothing after the value",
        };
        let error = Error::failed(format!("invalid JSON: expected {expected}, found {found}"));
        if let Some(help) = usual_mistake(flaw, &rest) {
            return error.with_help(help);
        }
        match framing {
            Framing::Lines if rest.is_empty() || flaw == Flaw::TextAfterValue => {
                error.with_help("If the file does not have one record a line, set `format=json`.")
            }
            Framing::Values => error.with_help("If each line is a record, set `format=jsonl`."),
            Framing::Array if flaw == Flaw::TextAfterValue => {
                error.with_help("If each line is a record, set `format=jsonl`.")
            }
            _ => error,
        }
    }
}

/// The next step for what people and other languages write, and JSON lacks.
fn usual_mistake(flaw: Flaw, rest: &str) -> Option<&'static str> {
    let starts = |starts: &[&str]| starts.iter().any(|start| rest.starts_with(start));
    Some(match flaw {
        Flaw::NoClosingQuote | Flaw::BadEscape => return None,
        _ if starts(&["//", "/*", "#"]) => "JSON has no comments: remove it.",
        _ if starts(&["```"]) => "Remove the Markdown fence around the JSON.",
        _ if starts(&["NaN", "Infinity"]) => {
            "JSON has no NaN or Infinity: write `null` or a string."
        }
        _ if starts(&["'"]) => "JSON takes only double quotes.",
        Flaw::NoKey if starts(&["}"]) => "Remove the comma before it.",
        Flaw::NoValue if starts(&["]"]) => "If a comma stands before it, remove that.",
        _ => return None,
    })
}
