//! Filling merged cells and keeping empty rows. Both need the rows in order, on one thread.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::grid::{Cut, Entry, Grid, Merge, Piece, Pieces, Row, Value};
use super::limits::Limits;
use crate::Result;

/// Refuses ranges that would make far more cells than the file holds.
pub(super) fn check_area(merges: &[Merge], limits: &Limits) -> Result<()> {
    let area = |merge: &Merge| {
        let rows = u64::from(merge.bottom.saturating_sub(merge.top)) + 1;
        rows.saturating_mul(merge.right.saturating_sub(merge.left) as u64 + 1)
    };
    let cells = merges.iter().map(area).fold(0, u64::saturating_add);
    limits.check_expansion("the merged cells", cells.saturating_mul(size_of::<Entry>() as u64))
}

/// Spreads the values of merged ranges over rows that are shown to it in order.
pub(super) struct Filler {
    /// The ranges that have not begun, the topmost last.
    waiting: Vec<Merge>,
    open: Vec<(Merge, Value)>,
}

impl Filler {
    /// For the ranges that start at `first_line` or below.
    pub fn new(merges: &[Merge], first_line: u32) -> Self {
        let mut waiting: Vec<_> =
            merges.iter().copied().filter(|it| it.top >= first_line).collect();
        waiting.sort_by_key(|merge| Reverse(merge.top));
        Self { waiting, open: Vec::new() }
    }

    pub fn fill(&mut self, row: &mut Row) {
        while let Some(merge) = self.waiting.pop_if(|merge| merge.top <= row.line) {
            let value = row.cells.get(&merge.left).filter(|_| merge.top == row.line);
            self.open.extend(value.map(|value| (merge, value.clone())));
        }
        for (merge, value) in self.open.iter().filter(|(merge, _)| merge.bottom >= row.line) {
            for column in merge.left..=merge.right {
                row.cells.entry(column).or_insert_with(|| value.clone());
            }
        }
        self.open.retain(|(merge, _)| merge.bottom > row.line);
    }
}

/// The pieces of a sheet, with the cells and rows that were asked for added.
pub(super) struct Reshaped {
    pieces: Pieces,
    filler: Filler,
    keeps_empty_rows: bool,
    cut: Cut,
    lines: RangeInclusive<u32>,
    /// The last row that was given.
    line: u32,
    pending: VecDeque<Row>,
    /// The ranges, once the sheet has ended, until they are passed on.
    merges: Option<Piece>,
}

impl Reshaped {
    pub fn new(
        pieces: Pieces,
        merges: &[Merge],
        keeps_empty_rows: bool,
        lines: RangeInclusive<u32>,
        cut: Cut,
    ) -> Self {
        let first_line = *lines.start();
        let (filler, line) = (Filler::new(merges, first_line), first_line.saturating_sub(1));
        let pending = VecDeque::new();
        Self { pieces, filler, keeps_empty_rows, cut, lines, line, pending, merges: None }
    }

    fn grid(&mut self) -> Result<Grid> {
        let mut grid = Grid::new(self.line, Arc::default());
        while !self.cut.is_reached(&grid) && self.line < *self.lines.end() {
            self.refill(&mut grid)?;
            let line = match (self.pending.front(), self.filler.open.is_empty()) {
                (None, true) => break,
                (Some(next), true) if !self.keeps_empty_rows => next.line,
                _ => self.line + 1,
            };
            let next = self.pending.pop_front_if(|row| row.line <= line);
            let mut row = next.unwrap_or(Row { line, ..Row::default() });
            self.filler.fill(&mut row);
            grid.push_row(row.line)?;
            for (column, value) in &row.cells {
                grid.push_value(line, *column, value)?;
            }
            self.line = line;
        }
        if grid.lines.is_empty() {
            self.refill(&mut grid)?;
        }
        Ok(grid)
    }

    /// Reads on until a row is pending or the sheet ends. What is known of formulas goes to `grid`.
    fn refill(&mut self, grid: &mut Grid) -> Result<()> {
        while self.pending.is_empty() {
            match self.pieces.next().transpose()? {
                None => break,
                Some(merges @ Piece::Merges(_)) => self.merges = Some(merges),
                Some(piece) => {
                    let mut read = piece.into_grid(&self.lines)?;
                    self.pending = read.rows(usize::MAX).into();
                    grid.sums.append(&mut read.sums);
                    grid.placeholders.append(&mut read.placeholders);
                }
            }
        }
        Ok(())
    }
}

impl Iterator for Reshaped {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.grid() {
            Ok(grid) if grid.lines.is_empty() => self.merges.take().map(Ok),
            grid => Some(grid.map(Piece::Grid)),
        }
    }
}
