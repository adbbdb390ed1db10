//! What is only known at the end of a sheet: totals, notes, second tables and merged ranges.

use std::collections::VecDeque;

use super::grid::{Grid, Merge, Piece};
use super::table::{Table, as_seen, rows_to_look_at};
use super::{Placed, Settings};
use crate::header::Footer;
use crate::{Notice, Result};

/// The most that is kept of a sheet whose rows are very long.
const MOST_BYTES: usize = 16 << 20;

/// The last pieces of a sheet, which are scanned once more when it has ended.
pub(super) struct Tail {
    /// Each with the number of the row before it.
    pieces: VecDeque<(u32, Piece)>,
    /// How many lines to look at.
    reach: u32,
}

impl Tail {
    pub fn new(table: &Table) -> Self {
        Self { pieces: VecDeque::new(), reach: rows_to_look_at(table.heading.names.len()) as u32 }
    }

    pub fn bytes(&self) -> usize {
        self.pieces.iter().map(|(_, piece)| piece.bytes()).sum()
    }

    pub fn remember(&mut self, piece: &Piece) {
        let Some(after) = piece.after() else { return };
        self.pieces.push_back((after, piece.clone()));
        while self.pieces.get(1).is_some_and(|(second, _)| {
            after.saturating_sub(*second) >= self.reach || self.bytes() > MOST_BYTES
        }) {
            self.pieces.pop_front();
        }
    }

    /// The warning for rows at the end that do not look like data.
    pub fn notice(self, placed: &Placed, settings: &Settings) -> Result<Option<Notice>> {
        let table = &placed.table;
        if settings.options.delimited.footer.is_some() {
            return Ok(None);
        }
        let (mut rows, mut sums, mut last) = (VecDeque::new(), Vec::new(), None);
        let mut lines = table.lines.clone();
        for (_, piece) in self.pieces.into_iter().rev() {
            let mut grid = piece.into_grid(&lines)?;
            if let (None, Some(&line)) = (last, grid.lines.last()) {
                last = Some(line);
                lines = (line + 1).saturating_sub(self.reach).max(*lines.start())..=line;
                grid = Piece::Grid(grid).into_grid(&lines)?;
            }
            grid.rows(usize::MAX).into_iter().rev().for_each(|row| rows.push_front(row));
            sums.extend(grid.sums);
        }
        let Some(last) = last else { return Ok(None) };
        let columns = table.left..table.left + table.heading.names.len();
        rows.iter_mut().for_each(|row| row.cells.retain(|at, _| columns.contains(at)));
        let rows = as_seen(rows.make_contiguous(), table.left, settings);
        let is_all = lines.start() == table.lines.start();
        let at = |line: u32, what| {
            let message = format!(
                "the row {what}, but is read as data. Set `footer={}` to leave out the lines from \
                 there on, or `footer=0` if they are data.",
                (last + 1).saturating_sub(line)
            );
            Notice::new(message, table.place().line(line.into()))
        };
        let footer = Footer::find(&rows, is_all).map(|it| it.notice(table.place(), last.into()));
        let second =
            placed.second_header.map(|line| at(line, "looks like the header of a second table"));
        let sum = sums.into_iter().max().map(|line| at(line, "holds totals of the rows above it"));
        Ok([footer, second, sum].into_iter().flatten().min_by_key(|notice| notice.place.line))
    }
}

/// The first row of `grid` that has words in every column of numbers or dates, if there are several.
pub(super) fn second_header(grid: &Grid, table: &Table, settings: &Settings) -> Option<u32> {
    let typed @ [first, _, ..] = &table.heading.typed[..] else { return None };
    let is_word = |row, column: &usize| {
        let text = grid.cell(row, table.left + column).filter(|it| it.is_text());
        text.and_then(|cell| grid.text(cell)).is_some_and(|text| {
            text.starts_with(char::is_alphabetic) && !settings.rules.is_missing(text)
        })
    };
    let mut texts = grid.column(table.left + first).iter().filter(|entry| entry.cell.is_text());
    let found = texts.find(|entry| typed.iter().all(|column| is_word(entry.row, column)))?;
    grid.lines.get(found.row as usize).copied()
}

/// The warning for merged ranges among the data, unless the options say what to do with them.
pub(super) fn merges_notice(
    merges: &[Merge],
    table: &Table,
    settings: &Settings,
) -> Option<Notice> {
    let inside = || merges.iter().filter(|merge| table.lines.contains(&merge.top));
    let first = inside().min_by_key(|merge| (merge.top, merge.left))?;
    let message = "only the first of some merged cells has their value, and the others are NULL. \
                   Set `fill_merged` to `true` to repeat it, or to `false`.";
    let place = table.place().line(first.top.into());
    let notice = Notice::new(message, place).counting(inside().count() as u64, "range");
    settings.options.excel.fill_merged.is_none().then_some(notice)
}
