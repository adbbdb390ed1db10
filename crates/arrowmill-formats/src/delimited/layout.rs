//! How one file is laid out.

use crate::text::Cut;

/// How fields are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Dialect {
    pub delimiter: u8,
    /// It opens a field only as its first byte, and is doubled inside it.
    pub quote: Option<u8>,
}

/// What has to be known of a file to read its rows. Files that are alike share one.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Layout {
    pub dialect: Dialect,
    pub has_header: bool,
    /// Distinct, and never empty.
    pub names: Vec<String>,
    /// How many bytes and lines come before the first row.
    pub preamble: (usize, u64),
}

impl Layout {
    pub fn rows_start(&self) -> Cut {
        Cut { end: self.preamble.0, lines: self.preamble.1 }
    }
}
