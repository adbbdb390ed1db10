//! What the cells of a column have shown, and the type that follows from it.

use std::borrow::Cow;

use arrow::datatypes::{DataType, TimeUnit};

use super::cell::{Cell, survives_as_float};
use super::grid::{Entry, Grid};
use crate::values::{Evidence, Rules, Syntax};
use crate::{ReadOptions, Result};

const WHOLE: u16 = 1;
/// An integer that has more digits than a float.
const LONG: u16 = 1 << 1;
const FRACTION: u16 = 1 << 2;
const FLAG: u16 = 1 << 3;
const DATE: u16 = 1 << 4;
const TIMESTAMP: u16 = 1 << 5;
const TIME: u16 = 1 << 6;
const DURATION: u16 = 1 << 7;
const CODE: u16 = 1 << 8;

/// Each type, narrower ones first, with the kinds of cell that it holds.
const TYPES: [(u16, DataType); 7] = [
    (WHOLE | LONG, DataType::Int64),
    (WHOLE | FRACTION, DataType::Float64),
    (FLAG, DataType::Boolean),
    (DATE, DataType::Date32),
    (DATE | TIMESTAMP, DataType::Timestamp(TimeUnit::Microsecond, None)),
    (TIME, DataType::Time64(TimeUnit::Microsecond)),
    (TIME | DURATION, DataType::Duration(TimeUnit::Microsecond)),
];

/// What the options say about the values of cells.
#[derive(Debug, Clone)]
pub(super) struct CellRules {
    /// The rules for cells that hold text.
    pub text: Rules,
    nulls: Vec<String>,
}

impl CellRules {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        // Text that looks like a number was made text on purpose, unless the user says how to read it.
        let syntax = if options.values.decimal.is_some() { Syntax::Plain } else { Syntax::Strings };
        let text = Rules::new(&options.values)?.with_syntax(syntax);
        Ok(Self { text, nulls: options.values.nulls.clone().unwrap_or_default() })
    }

    /// The entries of a column, without those that `nulls` lists.
    pub fn entries<'a>(&self, grid: &'a Grid, column: usize) -> Cow<'a, [Entry]> {
        if self.nulls.is_empty() {
            return grid.column(column).into();
        }
        let mut scratch = String::new();
        let is_kept = |entry: &Entry| {
            let text = grid.spelled(entry.cell, &mut scratch);
            !self.nulls.iter().any(|null| null == text)
        };
        grid.column(column).iter().copied().filter(is_kept).collect()
    }

    /// Whether some text is a mark such as `N/A`, which is NULL in a column that is not text.
    pub fn is_missing(&self, text: &str) -> bool {
        let mut evidence = Evidence::default();
        evidence.observe_one(text, &self.text);
        !evidence.has_values()
    }
}

/// What some cells of a column have shown. It does not matter where a survey was cut.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Seen {
    /// The kinds of cell that have a type of their own.
    kinds: u16,
    pub text: Evidence,
    /// Whether any cell holds more than white space.
    pub is_used: bool,
}

#[inline]
fn kind(cell: Cell) -> u16 {
    match cell {
        Cell::Integer(number) if survives_as_float(number) => WHOLE,
        Cell::Integer(_) => LONG,
        Cell::Float(_) => FRACTION,
        Cell::Flag(_) => FLAG,
        Cell::Date(_) => DATE,
        Cell::Timestamp(_) => TIMESTAMP,
        Cell::Time(_) => TIME,
        Cell::Duration(_) => DURATION,
        Cell::Code(_) => CODE,
        Cell::Shared(_) | Cell::Text(_) | Cell::Error(_) | Cell::Uncalculated => 0,
    }
}

/// Whether a cell has a type of its own, which text and errors have not.
#[inline]
pub(super) fn is_typed(cell: Cell) -> bool {
    kind(cell) != 0
}

impl Seen {
    /// What each column of `grid` shows.
    pub fn columns(grid: &Grid, rules: &CellRules) -> Vec<Self> {
        let of = |column| {
            let is_used = grid.column(column).iter().any(|entry| !grid.is_blank(entry.cell));
            let mut seen = Self { is_used, ..Self::default() };
            seen.observe(grid, &rules.entries(grid, column), rules);
            seen
        };
        (0..grid.columns.len()).map(of).collect()
    }

    pub fn observe(&mut self, grid: &Grid, entries: &[Entry], rules: &CellRules) {
        let cells = entries.iter().map(|entry| entry.cell);
        self.kinds = cells.clone().fold(self.kinds, |kinds, cell| kinds | kind(cell));
        let texts = cells.filter(|cell| cell.is_text()).map(|cell| grid.text(cell));
        self.text.observe(texts, &rules.text);
    }

    pub fn merge(&mut self, later: &Self) {
        self.kinds |= later.kinds;
        self.text.merge(&later.text);
        self.is_used |= later.is_used;
    }

    /// The type that holds every cell. There is none if no cell has a type of its own.
    pub fn data_type(&self) -> Option<DataType> {
        let mut types = TYPES.into_iter().filter(|_| !self.text.has_values());
        let holder = types.find(|(held, _)| self.kinds & !held == 0);
        (self.kinds != 0).then(|| holder.map_or(DataType::Utf8, |(_, data_type)| data_type))
    }
}
