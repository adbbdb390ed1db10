//! How one file is laid out.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::grammar::Grammar;
use crate::Notice;
use crate::header::Guesses;
use crate::text::Cut;
use crate::{Detected, Place};

const MARK: &[u8] = "\u{feff}".as_bytes();

/// What has to be known of a file to read its rows. Files that are alike share one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Layout {
    pub grammar: Grammar,
    pub has_header: bool,
    /// Distinct, and never empty.
    pub names: Vec<String>,
    /// The columns outside these are margins, which count only if they hold a value.
    pub named: Range<usize>,
    /// A row with fewer fields is short.
    pub required: usize,
    /// The columns that start with numbers or dates.
    pub typed: Vec<usize>,
    /// How many bytes and lines come before the first row.
    pub preamble: (usize, u64),
    pub repeats: Repeats,
    pub guesses: Guesses,
    /// The guesses about the grammar that deserve a warning.
    pub doubts: Vec<String>,
    /// Whether a `sep=` line names the delimiter.
    pub has_sep_line: bool,
}

impl Layout {
    pub fn rows_start(&self) -> Cut {
        Cut { end: self.preamble.0, lines: self.preamble.1 }
    }

    pub fn width(&self) -> usize {
        self.names.len()
    }

    /// The warnings about the file at `place`.
    pub fn notices(&self, place: &Place) -> Vec<Notice> {
        let mut notices = self.guesses.notices(place);
        notices.extend(self.doubts.iter().map(|doubt| Notice::new(doubt, place.clone())));
        notices
    }

    /// The options that say the same, apart from those that `is_given`.
    pub fn detected(&self, is_given: impl Fn(&str) -> bool) -> Vec<Detected> {
        let Grammar { delimiter, quote, escape, trims, unwraps, .. } = &self.grammar;
        let reason = match self.width() {
            _ if self.has_sep_line => "the `sep=` line",
            1 => "nothing splits the first row",
            _ => "splits the first rows most evenly",
        };
        let mut detected = vec![Detected::new("delimiter", delimiter.to_string(), reason)];
        if *quote != Some(b'"') {
            detected.push(Detected::new("quote", spelled(*quote), "fits the rows best"));
        }
        if escape.is_some() {
            detected.push(Detected::new("escape", spelled(*escape), "fits the rows best"));
        }
        if *trims && !delimiter.is_run() {
            detected.push(Detected::new("trim", true, "spaces pad the delimiters"));
        }
        if *unwraps {
            detected.push(Detected::new("unwrap_formulas", true, "fields are written as =\"…\""));
        }
        detected.retain(|it| !is_given(&it.option));
        detected.extend(self.guesses.detected());
        detected
    }
}

/// A quote or an escape as its option takes it.
pub(super) fn spelled(character: Option<u8>) -> String {
    character.map_or_else(|| "none".to_owned(), |byte| char::from(byte).to_string())
}

/// The header and the rows around it, which come again where exports were joined end to end.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Repeats {
    rows: Vec<Vec<u8>>,
    /// Bit `n` is set if a row of `n` bytes, modulo 64, could be one of them.
    lengths: u64,
}

impl Repeats {
    pub fn add(&mut self, row: &[u8]) {
        self.lengths |= 1 << (row.len() % 64) | 1 << ((row.len() + MARK.len()) % 64);
        self.rows.push(row.to_vec());
    }

    /// Whether the row at `span` of `text` is one of them.
    #[inline]
    pub fn hold(&self, text: &[u8], span: Range<usize>) -> bool {
        self.lengths >> (span.len() % 64) & 1 != 0
            && text.get(span).is_some_and(|row| {
                let row = row.strip_prefix(MARK).unwrap_or(row);
                self.rows.iter().any(|known| known.first() == row.first() && known == row)
            })
    }
}
