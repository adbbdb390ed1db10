//! The plain tokenizer: one field at a time, whatever the text holds.
//!
//! Detection uses it, and so does any piece that the vector scan cannot take.

use std::borrow::Cow;
use std::ops::Range;

use super::grammar::Grammar;
use crate::header::{Cell, Row};
use crate::text::readable;
use crate::values::Rules;

/// What is wrong with a row's quotes, the worst last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flaw {
    /// Text follows a field's closing quote. Its inner quotes are taken as they are written.
    TextAfterQuote,
    /// The same after a line break, so the quote has probably swallowed other rows.
    Runaway,
    /// The text ends inside quotes.
    Unclosed,
}

/// A field's value. An empty one without quotes is `None`.
type Field<'a> = Option<Cow<'a, [u8]>>;

/// One row, split.
#[derive(Debug, Clone, Default)]
pub(super) struct Record<'a> {
    /// At least one. Past the tokenizer's limit there is only the first that is not empty.
    pub fields: Vec<Field<'a>>,
    /// How many fields it has.
    pub count: usize,
    /// How many it has up to the last that is not empty.
    pub reach: usize,
    /// Where it stands, without its line end.
    pub span: Range<usize>,
    /// How many line ends come before it.
    pub lines_before: u64,
    /// Its worst flaw, and the field that has it.
    pub flaw: Option<(Flaw, usize)>,
    /// How many delimiters before a value have no space beside them. Counted only when trimming.
    pub unpadded: usize,
    pub is_comment: bool,
}

impl Record<'_> {
    pub fn is_blank(&self) -> bool {
        self.span.is_empty()
    }

    /// The value of a field, which is empty if there is none.
    pub fn field(&self, index: usize) -> &[u8] {
        self.fields.get(index).and_then(Option::as_deref).unwrap_or_default()
    }

    /// The row as the heuristics see it, in a text that starts on `first_line`.
    pub fn to_row(&self, first_line: u64, rules: &Rules) -> Row {
        let cell = |index| Cell::guess(&readable(self.field(index)), rules);
        let cells = (0..self.fields.len()).map(cell).collect();
        Row { line: first_line + self.lines_before, cells }
    }
}

/// Splits text that starts where a row starts.
pub(super) struct Tokenizer<'a> {
    text: &'a [u8],
    grammar: &'a Grammar,
    /// The bytes at which a field without quotes might end.
    stops: [bool; 256],
    most_fields: usize,
    /// Where the next row starts.
    pub position: usize,
    /// How many line ends come before that.
    pub lines: u64,
    /// Whether the row being read may hold line ends.
    may_span_lines: bool,
}

impl<'a> Tokenizer<'a> {
    /// A record keeps `most_fields`, so that a row of countless delimiters takes little memory.
    pub fn new(text: &'a [u8], grammar: &'a Grammar, most_fields: usize) -> Self {
        let first = |bytes: &'a [u8]| bytes.get(..1).unwrap_or(b" \t");
        let row_end = grammar.row_end.as_deref().map_or(&b"\r\n"[..], first);
        let mut stops = [false; 256];
        for &byte in first(grammar.delimiter.bytes()).iter().chain(row_end).chain(&grammar.escape) {
            stops[usize::from(byte)] = true;
        }
        Self { text, grammar, stops, most_fields, position: 0, lines: 0, may_span_lines: false }
    }

    /// Reads the next row into `record`, if there is one.
    pub fn read(&mut self, record: &mut Record<'a>) -> bool {
        let (start, grammar) = (self.position, self.grammar);
        if start >= self.text.len() {
            return false;
        }
        let mut fields = std::mem::take(&mut record.fields);
        fields.clear();
        *record = Record { fields, lines_before: self.lines, ..Record::default() };
        self.may_span_lines = grammar.row_end.is_some();
        if grammar.comment.as_ref().is_some_and(|prefix| self.rest().starts_with(prefix)) {
            self.position += grammar.line_len(self.rest());
            record.fields.push(None);
            (record.count, record.is_comment) = (1, true);
        } else {
            self.fields(record);
        }
        record.span = start..self.position;
        self.position += grammar.row_end_len(self.rest());
        self.lines += match self.may_span_lines {
            true => grammar.count_lines(&self.text[start..self.position]),
            false => u64::from(self.position > record.span.end),
        };
        true
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.position..]
    }

    fn is_at_row_end(&self) -> bool {
        self.rest().is_empty() || self.grammar.row_end_len(self.rest()) > 0
    }

    fn fields(&mut self, record: &mut Record<'a>) {
        let Grammar { delimiter, trims, .. } = self.grammar;
        if delimiter.is_run() {
            self.position += delimiter.len_at(self.rest());
        }
        let mut is_padded = true;
        loop {
            if *trims {
                let spaces = self.rest().iter().take_while(|&&byte| byte == b' ').count();
                self.position += spaces;
                is_padded |= spaces > 0;
            }
            let (field, flaw) = self.field();
            record.flaw = record.flaw.max(flaw.map(|flaw| (flaw, record.count)));
            record.count += 1;
            let has_value = field.as_ref().is_some_and(|value| !value.is_empty());
            if record.count <= self.most_fields || has_value && record.reach <= self.most_fields {
                record.fields.push(field);
            }
            if has_value {
                record.reach = record.count;
                record.unpadded += usize::from(!is_padded);
            }
            if self.is_at_row_end() {
                return;
            }
            is_padded = !*trims || self.text[..self.position].ends_with(b" ");
            let len = delimiter.len_at(self.rest());
            self.position += len;
            if len == 0 || delimiter.is_run() && self.is_at_row_end() {
                return;
            }
        }
    }

    fn field(&mut self) -> (Field<'a>, Option<Flaw>) {
        let rest = self.rest();
        let formula = usize::from(self.grammar.unwraps && rest.first() == Some(&b'='));
        match self.grammar.quote.filter(|quote| rest.get(formula) == Some(quote)) {
            Some(quote) => self.quoted(quote, formula + 1),
            None => {
                let (len, has_escape) = self.unquoted_len(rest);
                self.position += len;
                self.may_span_lines |= has_escape;
                let field =
                    if self.grammar.trims { trim_spaces(&rest[..len]) } else { &rest[..len] };
                let value = if has_escape { self.unescape(field, None) } else { field.into() };
                ((!field.is_empty()).then_some(value), None)
            }
        }
    }

    /// A field whose content starts after `opening` bytes.
    fn quoted(&mut self, quote: u8, opening: usize) -> (Field<'a>, Option<Flaw>) {
        let rest = self.rest();
        self.may_span_lines = true;
        let (mut end, mut has_escapes) = (opening, false);
        loop {
            let escape = self.grammar.escape.unwrap_or(quote);
            let Some(found) = rest.get(end..).and_then(|it| memchr::memchr2(quote, escape, it))
            else {
                // The file's last line end is no part of the row.
                let field = rest.strip_suffix(b"\n").unwrap_or(rest);
                let field = field.strip_suffix(b"\r").unwrap_or(field);
                self.position += field.len();
                return (Some(field.into()), Some(Flaw::Unclosed));
            };
            end += found + 1;
            if rest[end - 1] == quote && rest.get(end) != Some(&quote) {
                break;
            }
            (end, has_escapes) = (end + 1, true);
        }
        let content = &rest[opening..end - 1];
        let written = &rest[..end + self.unquoted_len(&rest[end..]).0];
        self.position += written.len();
        if !trim_spaces(&written[end..]).is_empty() {
            return match self.grammar.count_lines(content) {
                0 => (Some(self.mend(trim_spaces(written), quote)), Some(Flaw::TextAfterQuote)),
                _ => (Some(written.into()), Some(Flaw::Runaway)),
            };
        }
        let value = if has_escapes { self.unescape(content, Some(quote)) } else { content.into() };
        match &*value {
            [b'=', b'"', inner @ .., b'"'] if self.grammar.unwraps && !inner.contains(&b'"') => {
                (Some(inner.to_vec().into()), None)
            }
            _ => (Some(value), None),
        }
    }

    /// A field whose inner quotes are not all doubled. `"a "b" c"` loses its outer quotes, while
    /// those of `"a" or "b"` and of `"Big" Al` are part of the text.
    fn mend(&self, written: &'a [u8], quote: u8) -> Cow<'a, [u8]> {
        let Some(inner) = written.strip_prefix(&[quote]).and_then(|it| it.strip_suffix(&[quote]))
        else {
            return written.into();
        };
        let before = memchr::memchr(quote, inner).and_then(|at| inner.get(at.checked_sub(1)?));
        let closes_word = before.is_some_and(|byte| !b" ([=:".contains(byte));
        match closes_word && memchr::memchr_iter(quote, inner).count().is_multiple_of(2) {
            true => written.into(),
            false => self.unescape(inner, Some(quote)),
        }
    }

    /// The length of the text up to the next delimiter or row end, and whether it holds an escape.
    fn unquoted_len(&self, text: &[u8]) -> (usize, bool) {
        let (mut len, mut has_escape) = (0, false);
        while let Some(at) = text[len..].iter().position(|&byte| self.stops[usize::from(byte)]) {
            len += at;
            let rest = &text[len..];
            if self.grammar.delimiter.len_at(rest) > 0 || self.grammar.row_end_len(rest) > 0 {
                return (len, has_escape);
            }
            let escaped = self.escaped_len(rest);
            has_escape |= escaped > 0;
            len += 1 + escaped;
        }
        (text.len(), has_escape)
    }

    /// How many bytes the escape that `text` starts with makes plain, or 0.
    fn escaped_len(&self, text: &[u8]) -> usize {
        let Grammar { escape, quote, delimiter, .. } = self.grammar;
        match text.split_first() {
            Some((first, rest @ [next, ..])) if Some(*first) == *escape => {
                let own = usize::from([*escape, *quote].contains(&Some(*next)));
                own.max(delimiter.len_at(rest).min(1)).max(self.grammar.row_end_len(rest))
            }
            _ => 0,
        }
    }

    /// `text` without its escapes, and without the second of each pair of `doubled`.
    fn unescape(&self, mut text: &[u8], doubled: Option<u8>) -> Cow<'a, [u8]> {
        let mut plain = Vec::with_capacity(text.len());
        while let [first, rest @ ..] = text {
            let is_pair = Some(*first) == doubled && rest.first() == Some(first);
            let (kept, after) = match self.escaped_len(text).max(usize::from(is_pair)) {
                0 => text.split_at(1),
                len => rest.split_at(len),
            };
            plain.extend_from_slice(kept);
            text = after;
        }
        plain.into()
    }
}

fn trim_spaces(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b' '] = text {
        text = rest;
    }
    text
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
