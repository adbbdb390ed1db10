//! How fields and rows are written.

use std::fmt;

use memchr::memmem;
use serde::{Deserialize, Serialize};

use crate::text::LineEnds;

/// A [`Grammar`] that is simple enough for the vector scan.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Dialect {
    pub delimiter: u8,
    /// It opens a field only as its first byte, and is doubled inside it.
    pub quote: Option<u8>,
    /// Whether spaces may come before that first byte.
    pub trims: bool,
}

/// What stands between two fields.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Delimiter {
    /// These bytes, which are at least one.
    Text(Vec<u8>),
    /// Any run of spaces and tabs.
    Whitespace,
    /// A run that is more than one space.
    Aligned,
}

impl Delimiter {
    pub fn byte(byte: u8) -> Self {
        Self::Text(vec![byte])
    }

    /// Whether it is a run of blanks, so that no field can be empty.
    pub fn is_run(&self) -> bool {
        !matches!(self, Self::Text(_))
    }

    /// Its bytes. A run has none.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(bytes) => bytes,
            _ => &[],
        }
    }

    /// The length of the delimiter that `text` starts with, or 0.
    #[inline]
    pub fn len_at(&self, text: &[u8]) -> usize {
        let run = || text.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        match self {
            Self::Text(bytes) => prefix_len(text, bytes),
            Self::Aligned if text.first() == Some(&b' ') && run() == 1 => 0,
            Self::Whitespace | Self::Aligned => run(),
        }
    }
}

/// As the option takes it.
impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(bytes) => f.write_str(&String::from_utf8_lossy(bytes)),
            Self::Whitespace => f.write_str("whitespace"),
            Self::Aligned => f.write_str("aligned"),
        }
    }
}

/// All the rules by which a file's text splits.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Grammar {
    pub delimiter: Delimiter,
    pub quote: Option<u8>,
    /// It makes a quote, a delimiter, a line end or itself plain text. Before all else it is text.
    pub escape: Option<u8>,
    /// Whether spaces around a field are dropped.
    pub trims: bool,
    /// Whether `="007"` stands for `007`.
    pub unwraps: bool,
    /// With none, rows end in LF, CRLF or CR.
    pub row_end: Option<Vec<u8>>,
    pub comment: Option<Vec<u8>>,
}

impl Default for Grammar {
    fn default() -> Self {
        Self {
            delimiter: Delimiter::byte(b','),
            quote: Some(b'"'),
            escape: None,
            trims: false,
            unwraps: false,
            row_end: None,
            comment: None,
        }
    }
}

impl Grammar {
    /// The same rules for the vector scan, if it can follow them.
    pub fn dialect(&self) -> Option<Dialect> {
        let is_simple = self.escape.is_none()
            && !self.unwraps
            && self.row_end.is_none()
            && self.comment.is_none();
        match *self.delimiter.bytes() {
            [delimiter] if is_simple => {
                Some(Dialect { delimiter, quote: self.quote, trims: self.trims })
            }
            _ => None,
        }
    }

    /// The rules that make each line a row, whatever it holds.
    pub fn of_lines(row_end: Option<Vec<u8>>) -> Self {
        Self { quote: None, row_end, ..Self::default() }
    }

    /// The length of the row end that `text` starts with, or 0.
    #[inline]
    pub fn row_end_len(&self, text: &[u8]) -> usize {
        match (&self.row_end, text) {
            (Some(row_end), _) => prefix_len(text, row_end),
            (None, [b'\r', b'\n', ..]) => 2,
            (None, [b'\r' | b'\n', ..]) => 1,
            (None, _) => 0,
        }
    }

    /// Where the first line of `text` ends, short of its row end.
    pub fn line_len(&self, text: &[u8]) -> usize {
        let end = match &self.row_end {
            Some(row_end) => memmem::find(text, row_end),
            None => memchr::memchr2(b'\r', b'\n', text),
        };
        end.unwrap_or(text.len())
    }

    /// How many lines end in `text`. Where rows do not end in line breaks, each counts as a line.
    pub fn count_lines(&self, text: &[u8]) -> u64 {
        match &self.row_end {
            Some(row_end) if LineEnds::count(row_end) == 0 => {
                memmem::find_iter(text, row_end).count() as u64
            }
            _ => LineEnds::count(text),
        }
    }

    /// `text` without the empty rows at its end, and without the last row's end.
    pub fn trim_end<'a>(&self, mut text: &'a [u8]) -> &'a [u8] {
        let endings = [self.row_end.as_deref().unwrap_or_default(), self.delimiter.bytes()];
        loop {
            let ending = endings.into_iter().find(|it| !it.is_empty() && text.ends_with(it));
            match (ending, text) {
                (Some(ending), _) => text = &text[..text.len() - ending.len()],
                (None, [rest @ .., b' ' | b'\t' | b'\r' | b'\n']) => text = rest,
                (None, _) => return text,
            }
        }
    }

    /// Where the last `lines` of `text` start, counted up from the last that holds text.
    pub fn start_of_last(&self, lines: u64, text: &[u8]) -> usize {
        let (mut start, mut rest) = (text.len(), self.trim_end(text));
        for _ in 0..lines {
            let found = match &self.row_end {
                Some(row_end) => memmem::rfind(rest, row_end),
                None => memchr::memrchr2(b'\r', b'\n', rest)
                    .map(|at| at - usize::from(rest[..=at].ends_with(b"\r\n"))),
            };
            let Some(at) = found else { return 0 };
            (start, rest) = (at + self.row_end_len(&rest[at..]), &rest[..at]);
        }
        start
    }
}

#[inline]
fn prefix_len(text: &[u8], prefix: &[u8]) -> usize {
    let is_there =
        text.first() == prefix.first() && (prefix.len() == 1 || text.starts_with(prefix));
    if is_there { prefix.len() } else { 0 }
}
