//! The plain tokenizer: one field at a time, whatever the text holds.
//!
//! Detection uses it, and so does any piece that is not a clean rectangle.

use std::borrow::Cow;
use std::ops::Range;

use super::Dialect;
use crate::text::LineEnds;

/// What is wrong with a row's quotes, the worst last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flaw {
    /// Text follows a field's closing quote. The field is taken as it is written.
    TextAfterQuote,
    /// The same after a line break, so the quote has probably swallowed other rows.
    Runaway,
    /// The text ends inside quotes.
    Unclosed,
}

/// One row, split.
#[derive(Debug, Clone, Default)]
pub(super) struct Record<'a> {
    /// At least one. An empty field without quotes is `None`.
    pub fields: Vec<Option<Cow<'a, [u8]>>>,
    /// Where it stands, without its line end.
    pub span: Range<usize>,
    /// How many line ends come before it.
    pub lines_before: u64,
    /// Its worst flaw, and the field that has it.
    pub flaw: Option<(Flaw, usize)>,
}

impl Record<'_> {
    pub fn is_blank(&self) -> bool {
        self.span.is_empty()
    }
}

/// Splits text that starts where a row starts.
pub(super) struct Tokenizer<'a> {
    text: &'a [u8],
    dialect: Dialect,
    /// Where the next row starts.
    pub position: usize,
    /// How many line ends come before that.
    pub lines: u64,
}

impl<'a> Tokenizer<'a> {
    pub fn new(text: &'a [u8], dialect: Dialect) -> Self {
        Self { text, dialect, position: 0, lines: 0 }
    }

    /// Reads the next row into `record`, if there is one.
    pub fn read(&mut self, record: &mut Record<'a>) -> bool {
        let start = self.position;
        if start >= self.text.len() {
            return false;
        }
        record.fields.clear();
        (record.lines_before, record.flaw) = (self.lines, None);
        loop {
            let (field, flaw) = self.field();
            record.flaw = record.flaw.max(flaw.map(|flaw| (flaw, record.fields.len())));
            record.fields.push(field);
            if self.text.get(self.position) != Some(&self.dialect.delimiter) {
                break;
            }
            self.position += 1;
        }
        record.span = start..self.position;
        let line_end = line_end_len(&self.text[self.position..]);
        self.position += line_end;
        self.lines += u64::from(line_end > 0);
        true
    }

    fn field(&mut self) -> (Option<Cow<'a, [u8]>>, Option<Flaw>) {
        let rest = &self.text[self.position..];
        let Some(quote) = self.dialect.quote.filter(|quote| rest.first() == Some(quote)) else {
            let field = self.unquoted(rest);
            self.position += field.len();
            return ((!field.is_empty()).then_some(field.into()), None);
        };
        let (mut end, mut has_doubled) = (1, false);
        loop {
            let Some(found) = memchr::memchr(quote, &rest[end..]) else {
                // The file's last line end is no part of the row.
                let field = rest.strip_suffix(b"\n").unwrap_or(rest);
                let field = field.strip_suffix(b"\r").unwrap_or(field);
                self.position += field.len();
                self.lines += LineEnds::count(field);
                return (Some(field.into()), Some(Flaw::Unclosed));
            };
            end += found + 1;
            if rest.get(end) != Some(&quote) {
                break;
            }
            (end, has_doubled) = (end + 1, true);
        }
        let (content, after) = (&rest[1..end - 1], self.unquoted(&rest[end..]));
        let breaks = LineEnds::count(content);
        self.position += end + after.len();
        self.lines += breaks;
        if after.iter().any(|&byte| byte != b' ') {
            let flaw = if breaks > 0 { Flaw::Runaway } else { Flaw::TextAfterQuote };
            return (Some(rest[..end + after.len()].into()), Some(flaw));
        }
        if !has_doubled {
            return (Some(content.into()), None);
        }
        let mut single = Vec::with_capacity(content.len());
        undouble(content, quote, |part| single.extend_from_slice(part));
        (Some(single.into()), None)
    }

    fn unquoted(&self, text: &'a [u8]) -> &'a [u8] {
        let delimiter = self.dialect.delimiter;
        let end = text.iter().position(|&byte| byte == delimiter || matches!(byte, b'\r' | b'\n'));
        &text[..end.unwrap_or(text.len())]
    }
}

/// The length of the line end that `text` starts with, or 0.
pub(super) fn line_end_len(text: &[u8]) -> usize {
    match text {
        [b'\r', b'\n', ..] => 2,
        [b'\r' | b'\n', ..] => 1,
        _ => 0,
    }
}

/// Passes on the parts of a quoted field's `content` that are left without each second quote.
#[inline]
pub(super) fn undouble(mut content: &[u8], quote: u8, mut part: impl FnMut(&[u8])) {
    while let Some(at) = memchr::memchr(quote, content) {
        part(&content[..=at]);
        content = content.get(at + 2..).unwrap_or_default();
    }
    part(content);
}
