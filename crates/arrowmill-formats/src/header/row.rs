//! Rows as the heuristics see them.

use super::words;
use crate::values::{Rules, is_moment};

/// What a cell looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Nothing, or white space.
    Empty,
    /// A stand-in for a value, such as `N/A` or `-`.
    Missing,
    /// Anything else.
    Text,
    /// A number, a sum of money, a percentage or a code of digits.
    Number,
    /// A date or a time.
    Moment,
    /// `true` or `false`.
    Flag,
}

impl Kind {
    /// Whether it is a value other than text.
    pub fn is_typed(self) -> bool {
        matches!(self, Self::Number | Self::Moment | Self::Flag)
    }
}

/// One cell.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Cell {
    /// Without white space around it.
    pub text: String,
    pub kind: Kind,
}

impl Cell {
    /// A cell whose format knows its kind.
    pub fn new(text: &str, kind: Kind) -> Self {
        let text = trimmed(text);
        Self { text: text.to_owned(), kind: if text.is_empty() { Kind::Empty } else { kind } }
    }

    /// A cell of text, whose kind goes by its spelling.
    pub fn guess(text: &str, rules: &Rules) -> Self {
        let text = trimmed(text);
        let has_digit = text.bytes().any(|byte| byte.is_ascii_digit());
        let kind = if has_digit && is_moment(text, rules) {
            Kind::Moment
        } else if has_digit && words::is_amount(text) {
            Kind::Number
        } else if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
            Kind::Flag
        } else if rules.is_missing(text) || words::is_stand_in(text) {
            Kind::Missing
        } else {
            Kind::Text
        };
        Self::new(text, kind)
    }
}

fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// One row of a file or a sheet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Row {
    /// The line on which it starts, or its row in the sheet, counted from 1.
    pub line: u64,
    /// From the first column on.
    pub cells: Vec<Cell>,
}

impl Row {
    /// How many cells there are up to the last that is not empty.
    pub fn reach(&self) -> usize {
        self.cells.iter().rposition(|cell| cell.kind != Kind::Empty).map_or(0, |at| at + 1)
    }

    /// Whether it could be a header: words, most of them different, and no number or date.
    pub fn is_wordy(&self) -> bool {
        let mut names: Vec<_> = self.values().map(|cell| cell.text.as_str()).collect();
        let count = names.len();
        names.sort_unstable();
        names.dedup();
        let words = self.values().filter(|cell| cell.kind == Kind::Text).count();
        !self.values().any(|cell| cell.kind.is_typed())
            && words * 2 > count
            && names.len() * 2 > count
    }

    /// Whether a cell holds what columns of numbers or dates are often called.
    pub fn names_figure(&self, column: usize) -> bool {
        words::names_a_figure(self.text(column))
    }

    /// How many cells hold what columns are often called.
    pub fn common_names(&self) -> usize {
        self.values().filter(|cell| words::names_a_column(&cell.text)).count()
    }

    /// Whether most cells, and at least two, hold what columns are often called.
    pub fn has_common_names(&self) -> bool {
        self.common_names() * 2 > self.values().count().max(2)
    }

    /// The cells that are not empty.
    pub fn values(&self) -> impl Iterator<Item = &Cell> {
        self.cells.iter().filter(|cell| cell.kind != Kind::Empty)
    }

    /// The kind of a cell, which is empty past the end.
    pub fn kind(&self, column: usize) -> Kind {
        self.cells.get(column).map_or(Kind::Empty, |cell| cell.kind)
    }

    /// The text of a cell, which is empty past the end.
    pub fn text(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| &cell.text)
    }
}

/// A row that is not empty, and its measures.
#[derive(Debug, Clone, Copy)]
pub(super) struct Filled<'a> {
    pub row: &'a Row,
    /// Its position among all rows.
    pub index: usize,
    /// How many of its cells are not empty.
    pub count: usize,
    pub reach: usize,
    /// Whether an empty row comes just before it, and some other row before that.
    pub follows_gap: bool,
}

impl<'a> Filled<'a> {
    pub fn all(rows: &'a [Row]) -> Vec<Self> {
        let mut filled: Vec<Self> = Vec::new();
        for (index, row) in rows.iter().enumerate().filter(|(_, row)| row.reach() > 0) {
            let follows_gap = filled.last().is_some_and(|last| {
                let breaks =
                    || last.row.values().map(|cell| cell.text.matches('\n').count() as u64);
                last.index + 1 < index
                    || last.row.line + 1 < row.line
                        && last.row.line + 1 + breaks().sum::<u64>() < row.line
            });
            let (count, reach) = (row.values().count(), row.reach());
            filled.push(Self { row, index, count, reach, follows_gap });
        }
        filled
    }

    pub fn len(&self) -> usize {
        self.row.cells.len()
    }

    /// The first cell that is not empty.
    pub fn label(&self) -> &'a str {
        self.row.values().next().map_or("", |cell| &cell.text)
    }

    pub fn text(&self) -> String {
        let texts: Vec<_> = self.row.values().take(8).map(|cell| cell.text.as_str()).collect();
        texts.join(" ")
    }
}
