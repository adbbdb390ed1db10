//! Finding the records of a piece, whatever is then done with each.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::cursor::{Cursor, Flaw, Step};
use super::framing::Framing;
use crate::text::{LineEnds, Piece};
use crate::{BadRow, Error, Place, Result, quoted};

/// Stands in for each byte that is not UTF-8. JSON allows it nowhere, so its record is refused.
const UNREADABLE: char = '\0';

/// Where a record stands in its piece.
#[derive(Debug, Clone)]
pub(super) struct Record {
    pub(super) bytes: Range<usize>,
    pub(super) line: u64,
}

/// What is done with each record.
pub(super) trait Visitor {
    /// Reads the one value at the cursor. Either `keep` or `discard` follows.
    fn read(&mut self, cursor: &mut Cursor<'_>) -> Step;

    /// The record is JSON.
    fn keep(&mut self, record: Record);

    /// The record is not JSON: whatever was read of it does not count.
    fn discard(&mut self, bad_row: impl FnOnce() -> BadRow);
}

/// The records of one piece.
#[derive(Debug)]
pub(super) struct Records<'a> {
    piece: &'a Piece,
    text: Cow<'a, str>,
    framing: Framing,
    max_depth: usize,
}

impl<'a> Records<'a> {
    pub(super) fn new(piece: &'a Piece, framing: Framing, max_depth: usize) -> Result<Self> {
        // Arrow's offsets are 32 bits wide.
        if i32::try_from(piece.text.len()).is_err() {
            return Err(Error::failed("a JSON record cannot be longer than 2GiB")
                .at(Place::file(Arc::clone(&piece.file)).line(piece.first_line)));
        }
        let text = match simdutf8::basic::from_utf8(&piece.text) {
            Ok(text) => Cow::Borrowed(text),
            Err(_) => Cow::Owned(readable(&piece.text, |_, out| out.push(UNREADABLE))),
        };
        Ok(Self { piece, text, framing, max_depth })
    }

    /// Shows each record to `visitor`. Only lines can be picked up again after a flaw; elsewhere
    /// it is an error.
    pub(super) fn visit(&self, visitor: &mut impl Visitor) -> Result<()> {
        match self.framing {
            Framing::Lines => {
                self.visit_lines(visitor);
                Ok(())
            }
            Framing::Array | Framing::Values => {
                self.visit_document(visitor).map_err(|(flaw, at)| {
                    let before = self.piece.text.get(..at).unwrap_or_default();
                    let line = self.piece.first_line + LineEnds::count(before);
                    self.explain(flaw, at..self.text.len()).at(self.place(line))
                })
            }
        }
    }

    /// The whole piece.
    pub(super) fn text(&self) -> &str {
        &self.text
    }

    fn cursor(&self, at: usize) -> Cursor<'_> {
        Cursor::new(&self.text, at, self.max_depth)
    }

    /// A line of the piece's file.
    pub(super) fn place(&self, line: u64) -> Place {
        Place::file(Arc::clone(&self.piece.file)).line(line)
    }

    /// `record` as a bad row. In its raw text, a byte that is not UTF-8 reads as `\xE9`.
    pub(super) fn bad_row(&self, record: &Record, error: Error) -> BadRow {
        let raw = self.piece.text.get(record.bytes.clone()).unwrap_or_default();
        let raw = readable(raw, |byte, out| out.push_str(&format!("\\x{byte:02X}")));
        BadRow::new(error.at(self.place(record.line)), Some(raw))
    }

    fn visit_lines(&self, visitor: &mut impl Visitor) {
        let bytes = self.text.as_bytes();
        let (mut start, mut line) = (0, self.piece.first_line);
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes).chain([bytes.len()]) {
            if end < start {
                continue;
            }
            let mut cursor = Cursor::new(&self.text[..end], start, self.max_depth);
            if !cursor.is_at_end() {
                let record = Record { bytes: start..end, line };
                match visitor.read(&mut cursor) {
                    Ok(()) if cursor.is_at_end() => visitor.keep(record),
                    result => visitor.discard(|| {
                        let flaw = result.err().unwrap_or(Flaw::TextAfterValue);
                        self.bad_row(&record, self.explain(flaw, cursor.at()..end))
                    }),
                }
            }
            start = end + if bytes[end..].starts_with(b"\r\n") { 2 } else { 1 };
            line += 1;
        }
    }

    fn visit_document(&self, visitor: &mut impl Visitor) -> Result<(), (Flaw, usize)> {
        let mut cursor = self.cursor(0);
        let (mut counted, mut line) = (0, self.piece.first_line);
        let mut read = |cursor: &mut Cursor<'_>| {
            cursor.peek();
            let start = cursor.at();
            line += LineEnds::count(&self.piece.text[counted..start]);
            counted = start;
            visitor.read(cursor)?;
            visitor.keep(Record { bytes: start..cursor.at(), line });
            Ok(())
        };
        let walk = || {
            if self.framing == Framing::Array {
                return self.walk_array(&mut cursor, read);
            }
            while !cursor.is_at_end() {
                read(&mut cursor)?;
            }
            Ok(())
        };
        walk().map_err(|flaw| (flaw, cursor.at()))
    }

    /// A piece of an array starts at the bracket or at a comma, and ends after an element.
    fn walk_array(
        &self,
        cursor: &mut Cursor<'_>,
        mut read: impl FnMut(&mut Cursor<'_>) -> Step,
    ) -> Step {
        if self.piece.offset == 0 && cursor.take(b'[') && cursor.peek() != b']' {
            read(cursor)?;
        }
        while cursor.take(b',') {
            read(cursor)?;
        }
        match (cursor.take(b']'), cursor.is_at_end()) {
            (true, true) => Ok(()),
            (true, false) => Err(Flaw::TextAfterValue),
            (false, true) if !self.piece.is_rest => Ok(()),
            (false, _) => Err(Flaw::NoCommaOrBracket),
        }
    }

    /// The error for `flaw`, which is at the start of `rest`.
    fn explain(&self, flaw: Flaw, rest: Range<usize>) -> Error {
        const SHOWN_CHARS: usize = 24;
        let stored = self.piece.text.get(rest.start).copied().unwrap_or_default();
        let rest = self.text.get(rest).unwrap_or_default();
        if rest.starts_with(UNREADABLE) && !stored.is_ascii() {
            return Error::failed(format!("the byte 0x{stored:02X} is not valid UTF-8"))
                .with_help("Save the file as UTF-8.");
        }
        let is_lines = self.framing == Framing::Lines;
        let found = match rest.chars().take(SHOWN_CHARS).collect::<String>() {
            shown if !shown.is_empty() => quoted(&shown),
            _ if is_lines => "the end of the line".to_owned(),
            _ => "the end of the file".to_owned(),
        };
        let expected = match flaw {
            Flaw::TooDeep => {
                let limit = self.max_depth;
                return Error::failed(format!("the record's nesting depth is over {limit}"))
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
        match self.framing {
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

/// `bytes` as text, with `replace` standing in for each byte that is not UTF-8.
fn readable(bytes: &[u8], replace: impl Fn(u8, &mut String)) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        chunk.invalid().iter().for_each(|byte| replace(*byte, &mut text));
    }
    text
}
