//! Some rows of a worksheet, held by column.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::cell::{Cell, Span};
use super::dates::Epoch;
use super::limits::damaged;
use super::shown::{self, Shown};
use super::xlsx::{Rows, Strings};
use crate::{Error, Place, Result};

/// A worksheet's columns end at XFD.
pub(super) const MOST_COLUMNS: usize = 16_384;
/// Spreadsheets end at 2^20 rows, but some libraries write on.
pub(super) const MOST_ROWS: u32 = 1 << 24;

/// A cell that holds something.
#[derive(Debug, Clone, Copy)]
pub(super) struct Entry {
    /// Its position among the grid's rows.
    pub row: u32,
    pub cell: Cell,
}

/// A run of rows. Empty cells take no room, and an empty row is left out unless it is asked for.
#[derive(Debug, Clone, Default)]
pub(super) struct Grid {
    /// The sheet's number for each row, ascending.
    pub lines: Vec<u32>,
    /// The number of the row before these.
    pub after: u32,
    /// The entries of each of the sheet's columns from A on, in the order of their rows.
    pub columns: Vec<Vec<Entry>>,
    /// The rows in which a formula adds up the cells above it.
    pub sums: Vec<u32>,
    /// The row and column of each formula whose 0 may stand in for a value yet to be calculated.
    pub placeholders: Vec<(u32, usize)>,
    text: String,
    shared: Arc<Strings>,
    cells: usize,
}

/// A cell that has left its grid.
#[derive(Debug, Clone)]
pub(super) struct Value {
    pub cell: Cell,
    /// Its text, or else its spelling.
    pub text: Arc<str>,
}

/// A row that has left its grid. Only the ends of a sheet, and reshaped sheets, take this form.
#[derive(Debug, Clone, Default)]
pub(super) struct Row {
    pub line: u32,
    pub cells: BTreeMap<usize, Value>,
}

/// A range of merged cells. All four bounds are inside it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Merge {
    pub top: u32,
    pub bottom: u32,
    pub left: usize,
    pub right: usize,
}

/// What a worksheet gives as it is read.
#[derive(Clone)]
pub(super) enum Piece {
    /// Rows that any thread can scan.
    Xml(Rows),
    Grid(Grid),
    /// The sheet's merged ranges, which follow its rows.
    Merges(Vec<Merge>),
}

pub(super) type Pieces = Box<dyn Iterator<Item = Result<Piece>> + Send>;

/// The size of a piece: about so many bytes, and at most so many rows.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cut {
    pub bytes: usize,
    pub rows: Option<usize>,
}

impl Cut {
    /// For a table of `width` columns, where even an empty cell takes room in a batch.
    pub fn new(bytes: usize, width: usize) -> Self {
        const CELLS_IN_A_BATCH: usize = 1 << 21;
        const NARROW: usize = 64;
        Self { bytes: bytes.max(1), rows: (width > NARROW).then(|| CELLS_IN_A_BATCH / width + 1) }
    }

    pub fn is_reached(self, grid: &Grid) -> bool {
        grid.bytes() >= self.bytes || self.rows.is_some_and(|rows| grid.lines.len() >= rows)
    }
}

impl Piece {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Xml(rows) => rows.bytes(),
            Self::Grid(grid) => grid.bytes(),
            Self::Merges(_) => 0,
        }
    }

    /// The number of the row before its own, unless it plainly holds no value.
    pub fn after(&self) -> Option<u32> {
        match self {
            Self::Xml(rows) => rows.after_if_used(),
            Self::Grid(grid) => (!grid.lines.is_empty()).then_some(grid.after),
            Self::Merges(_) => None,
        }
    }

    /// Those of its rows that are among `lines`.
    pub fn into_grid(self, lines: &RangeInclusive<u32>) -> Result<Grid> {
        let mut grid = match self {
            Self::Xml(rows) => rows.scan()?,
            Self::Grid(grid) => grid,
            Self::Merges(_) => Grid::default(),
        };
        grid.narrow(lines);
        Ok(grid)
    }
}

impl Grid {
    pub fn new(after: u32, shared: Arc<Strings>) -> Self {
        Self { after, shared, ..Self::default() }
    }

    /// Roughly the memory that it holds, or that its batch will.
    pub fn bytes(&self) -> usize {
        (self.cells + self.lines.len()) * size_of::<Entry>() + self.text.len()
    }

    /// Adds a cell, which is not above any earlier one.
    #[inline]
    pub fn push(&mut self, line: u32, column: usize, cell: Cell) -> Result<()> {
        if self.lines.last() != Some(&line) {
            self.push_row(line)?;
        }
        if column >= self.columns.len() {
            if column >= MOST_COLUMNS {
                return Err(misplaced(line, "a cell lies beyond the last column"));
            }
            self.columns.resize_with(column + 1, Vec::new);
        }
        let (row, entries) = (self.lines.len() as u32 - 1, &mut self.columns[column]);
        if entries.last().is_some_and(|last| last.row == row) {
            return Err(misplaced(line, "a cell has two values"));
        }
        entries.push(Entry { row, cell });
        self.cells += 1;
        Ok(())
    }

    /// Starts a row.
    pub fn push_row(&mut self, line: u32) -> Result<()> {
        if line <= *self.lines.last().unwrap_or(&self.after) || line > MOST_ROWS {
            return Err(misplaced(line, "a row is out of order"));
        }
        self.lines.push(line);
        Ok(())
    }

    /// Adds a cell of another grid.
    pub fn push_value(&mut self, line: u32, column: usize, value: &Value) -> Result<()> {
        let cell = match value.cell {
            Cell::Shared(_) | Cell::Text(_) => Cell::Text(self.keep(&value.text)),
            Cell::Code(_) => Cell::Code(self.keep(&value.text)),
            Cell::Error(_) => Cell::Error(self.keep(&value.text)),
            cell => cell,
        };
        self.push(line, column, cell)
    }

    /// Stores a cell's text.
    #[inline]
    pub fn keep(&mut self, text: &str) -> Span {
        let start = self.text.len() as u32;
        self.text.push_str(text);
        Span { start, end: self.text.len() as u32 }
    }

    /// What a number means in a cell that is `shown` so.
    #[inline]
    pub fn interpret(&mut self, number: Cell, shown: &Shown, epoch: Epoch) -> Cell {
        let serial = match (shown, number) {
            (Shown::Code(template), Cell::Integer(whole @ 0..)) => {
                return Cell::Code(self.keep(&shown::code(template, whole.unsigned_abs())));
            }
            (Shown::Number | Shown::Code(_), _) => return number,
            (_, Cell::Integer(whole)) => whole as f64,
            (_, Cell::Float(float)) => float,
            _ => return number,
        };
        epoch.read(serial, shown).unwrap_or_else(|day| Cell::Error(self.keep(day)))
    }

    /// The text of a cell that has some of its own.
    #[inline]
    pub fn text(&self, cell: Cell) -> Option<&str> {
        match cell {
            Cell::Shared(index) => self.shared.get(index),
            Cell::Text(span) | Cell::Code(span) | Cell::Error(span) => {
                self.text.get(span.start as usize..span.end as usize)
            }
            _ => None,
        }
    }

    /// Whether a cell holds only white space, which is not enough to make a column.
    pub fn is_blank(&self, cell: Cell) -> bool {
        self.text(cell).is_some_and(|text| text.trim().is_empty())
    }

    /// Any cell as text, which is put in `scratch` if need be.
    #[inline]
    pub fn spelled<'a>(&'a self, cell: Cell, scratch: &'a mut String) -> &'a str {
        self.text(cell).unwrap_or_else(|| {
            scratch.clear();
            cell.spell(scratch);
            scratch
        })
    }

    /// The entries of a column, which may lie beyond the last one.
    pub fn column(&self, column: usize) -> &[Entry] {
        self.columns.get(column).map_or(&[], Vec::as_slice)
    }

    pub fn cell(&self, row: u32, column: usize) -> Option<Cell> {
        let entries = self.column(column);
        entries.binary_search_by_key(&row, |entry| entry.row).ok().map(|at| entries[at].cell)
    }

    /// The sheet's number for a row.
    pub fn line(&self, row: u32) -> u64 {
        self.lines.get(row as usize).copied().unwrap_or(self.after).into()
    }

    /// The first rows, up to `most` of them.
    pub fn rows(&self, most: usize) -> Vec<Row> {
        let lines = self.lines.iter().take(most);
        let mut rows: Vec<_> = lines.map(|&line| Row { line, ..Row::default() }).collect();
        let mut scratch = String::new();
        for (column, entries) in self.columns.iter().enumerate() {
            for &Entry { row, cell } in entries {
                let Some(row) = rows.get_mut(row as usize) else { break };
                let text = self.spelled(cell, &mut scratch).into();
                row.cells.insert(column, Value { cell, text });
            }
        }
        rows
    }

    fn narrow(&mut self, lines: &RangeInclusive<u32>) {
        let end = self.lines.partition_point(|line| line <= lines.end());
        let start = self.lines.partition_point(|line| line < lines.start()).min(end);
        if end - start == self.lines.len() {
            return;
        }
        self.lines = self.lines[start..end].to_vec();
        for entries in &mut self.columns {
            entries.retain(|entry| (start..end).contains(&(entry.row as usize)));
            entries.iter_mut().for_each(|entry| entry.row -= start as u32);
        }
        self.sums.retain(|line| lines.contains(line));
        self.placeholders.retain(|(line, _)| lines.contains(line));
    }
}

#[cold]
pub(super) fn misplaced(line: u32, cause: &str) -> Error {
    damaged(cause).at(Place::default().line(line.into()))
}
