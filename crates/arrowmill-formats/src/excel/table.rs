//! Where the table lies in a sheet, and what its columns are called.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::book::Book;
use super::cell::{Cell, letters};
use super::grid::{Cut, MOST_ROWS, Merge, Piece, Pieces, Row, Value};
use super::reshape::{self, Filler, Reshaped};
use super::{Settings, choice};
use crate::header::{self, HEAD_ROWS, Heading, Kind, distinct_names};
use crate::{Notice, Place, Result};

/// For the looks at a sheet that come before its reading.
const LOOK: Cut = Cut { bytes: 64 << 10, rows: None };

/// The table in one sheet.
pub(super) struct Table {
    pub sheet: usize,
    pub sheet_name: Arc<str>,
    pub file: Arc<str>,
    /// The rows of data.
    pub lines: RangeInclusive<u32>,
    /// The sheet's column that is the first of `heading`.
    pub left: usize,
    pub heading: Heading,
    /// The columns that hold values in the first rows.
    pub used_in_head: BTreeSet<usize>,
    /// The columns that have a name, even if they are empty.
    named: BTreeSet<usize>,
    /// The ranges to fill.
    merges: Vec<Merge>,
    /// The file as messages name it: with the sheet, if several are read.
    label: Arc<str>,
}

/// How many rows of `width` cells the guesses about a sheet's top and bottom look at.
pub(super) fn rows_to_look_at(width: usize) -> usize {
    const MOST_CELLS: usize = 16 << 10;
    const FEWEST_ROWS: usize = 50;
    (MOST_CELLS / width.max(1)).clamp(FEWEST_ROWS, HEAD_ROWS)
}

impl Table {
    /// The tables in the sheets that the options choose, and the warnings about them.
    pub fn all(book: &Book, settings: &Settings) -> Result<(Vec<Self>, Vec<Notice>)> {
        let whole = Place::file(Arc::clone(&book.name));
        let (sheets, notice) = choice::choose(book, settings.options.excel.sheet.as_ref())
            .map_err(|error| error.at(whole.clone()))?;
        let mut notices: Vec<_> =
            notice.into_iter().map(|it| Notice::new(it, whole.clone())).collect();
        let mut tables = Vec::new();
        for &sheet in &sheets {
            let label = match sheets.len() {
                1 => Arc::clone(&book.name),
                _ => format!("{} [{}]", book.name, book.sheets()[sheet].name).into(),
            };
            let place = Place::file(Arc::clone(&label));
            let found = Self::find(book, sheet, label, settings);
            if let Some(table) = found.map_err(|error| error.at(place.clone()))? {
                notices.extend(table.heading.guesses.notices(&place));
                tables.push(table);
            }
        }
        Ok((tables, notices))
    }

    fn find(
        book: &Book,
        sheet: usize,
        label: Arc<str>,
        settings: &Settings,
    ) -> Result<Option<Self>> {
        let first = u32::try_from(settings.request.lines_above()).unwrap_or(u32::MAX);
        let (merges, last) = ending(book, sheet, settings)?;
        let mut rows = head(book, sheet, &(first.saturating_add(1)..=last))?;
        let find = |rows: &[Row], left| {
            Heading::find(&as_seen(rows, left, settings), &settings.request, true)
        };
        // A title may stand left of its table.
        let mut left = leftmost(rows.iter().filter(|row| row.cells.len() > 1));
        let Some(mut heading) = find(&rows, left)? else { return Ok(None) };
        let margin = leftmost(&rows[heading.header.start..]);
        if margin != left {
            left = margin;
            heading = find(&rows, left)?.unwrap_or(heading);
        }
        if !merges.is_empty() && heading.has_header() {
            let mut filler = Filler::new(&merges, rows[heading.header.start].line);
            rows[heading.header.clone()].iter_mut().for_each(|row| filler.fill(row));
            let filled = find(&rows, left)?.filter(|it| it.header == heading.header);
            heading.names = filled.map_or(heading.names, |it| it.names);
        }
        let columns_of = |rows: &[Row]| -> BTreeSet<_> {
            let cells = rows.iter().flat_map(|row| &row.cells);
            cells.filter(|(_, it)| !it.text.trim().is_empty()).map(|(at, _)| *at).collect()
        };
        let named = match settings.options.delimited.names.is_some() || !heading.has_header() {
            true => (left..left + heading.names.len()).collect(),
            false => columns_of(&rows[heading.header.clone()]),
        };
        let first_line = match heading.has_header() {
            true => rows[heading.data - 1].line + 1,
            false => rows[heading.data].line,
        };
        Ok(Some(Self {
            sheet,
            sheet_name: Arc::clone(&book.sheets()[sheet].name),
            file: Arc::clone(&book.name),
            lines: first_line..=last,
            left,
            used_in_head: columns_of(&rows[heading.data..]),
            heading,
            named,
            merges,
            label,
        }))
    }

    pub fn place(&self) -> Place {
        Place::file(Arc::clone(&self.label))
    }

    /// The position and name of each column that has a name or is `used`.
    pub fn columns(
        &self,
        used: &BTreeSet<usize>,
        settings: &Settings,
    ) -> Result<Vec<(usize, String)>> {
        let keeps_extra = settings.options.delimited.keep_extra != Some(false);
        let named =
            self.named.first().copied().unwrap_or(0)..=self.named.last().copied().unwrap_or(0);
        let kept = self.named.union(used).copied().filter(|at| keeps_extra || named.contains(at));
        let mut kept: Vec<_> = kept.collect();
        settings.request.check_width(kept.len()).map_err(|error| error.at(self.place()))?;
        // The header's own names come first, so that it is the others that give way.
        kept.sort_by_key(|at| !self.named.contains(at));
        let names = distinct_names(kept.iter().map(|&at| self.name(at, settings)).collect());
        let mut columns: Vec<_> = kept.into_iter().zip(names).collect();
        columns.sort();
        Ok(columns)
    }

    /// The name of one of the sheet's columns, before it is made distinct.
    pub fn name(&self, column: usize, settings: &Settings) -> String {
        let prefix = settings.request.extra_prefix.as_deref().unwrap_or("column_");
        match column.checked_sub(self.left) {
            Some(at) if at < self.heading.names.len() && self.named.contains(&column) => {
                self.heading.names[at].clone()
            }
            Some(at) => format!("{prefix}{}", at + 1),
            None => format!("{prefix}{}", letters(column).to_lowercase()),
        }
    }

    /// The sheet in pieces that suit a batch of `width` columns. They may reach beyond `lines`.
    pub fn pieces(&self, book: &Book, settings: &Settings, width: usize) -> Result<Pieces> {
        let (cut, place) = (Cut::new(settings.chunk_bytes, width), self.place());
        let mut pieces = book.pieces(self.sheet, cut).map_err(|error| error.at(place.clone()))?;
        let keeps_empty_rows = settings.options.delimited.skip_empty_rows == Some(false);
        if keeps_empty_rows || !self.merges.is_empty() {
            let lines = self.lines.clone();
            pieces = Box::new(Reshaped::new(pieces, &self.merges, keeps_empty_rows, lines, cut));
        }
        Ok(Box::new(pieces.map(move |piece| piece.map_err(|error| error.at(place.clone())))))
    }
}

/// The ranges to fill and the last row to read. If the options ask for either, the sheet is read
/// to its end for them.
fn ending(book: &Book, sheet: usize, settings: &Settings) -> Result<(Vec<Merge>, u32)> {
    let fills = settings.options.excel.fill_merged == Some(true);
    let footer = settings.options.delimited.footer.filter(|lines| *lines > 0);
    let (mut merges, mut last) = (Vec::new(), 0);
    if fills || footer.is_some() {
        for piece in book.pieces(sheet, LOOK)? {
            match piece? {
                Piece::Merges(found) if fills => merges = found,
                rows if footer.is_some() => {
                    last = rows.into_grid(&(1..=MOST_ROWS))?.lines.pop().unwrap_or(last);
                }
                _ => {}
            }
        }
    }
    reshape::check_area(&merges, &book.limits)?;
    Ok((merges, footer.map_or(MOST_ROWS, |lines| u64::from(last).saturating_sub(lines) as u32)))
}

/// The first of a sheet's `lines` that hold something.
fn head(book: &Book, sheet: usize, lines: &RangeInclusive<u32>) -> Result<Vec<Row>> {
    const MOST_BYTES: usize = 16 << 20;

    let (mut rows, mut width, mut bytes) = (Vec::new(), 0, 0);
    for piece in book.pieces(sheet, LOOK)? {
        let grid = piece?.into_grid(lines)?;
        width = width.max(grid.columns.len());
        for row in grid.rows(rows_to_look_at(width)) {
            bytes += row.cells.values().map(|value| value.text.len()).sum::<usize>();
            rows.push(row);
            if rows.len() >= rows_to_look_at(width) || bytes > MOST_BYTES {
                return Ok(rows);
            }
        }
    }
    Ok(rows)
}

fn leftmost<'a>(rows: impl IntoIterator<Item = &'a Row>) -> usize {
    rows.into_iter().filter_map(|row| row.cells.keys().next().copied()).min().unwrap_or(0)
}

/// Rows as the guesses about headers and footers see them, from the column `left` on. A row that
/// starts further left is moved.
pub(super) fn as_seen(rows: &[Row], left: usize, settings: &Settings) -> Vec<header::Row> {
    let start = |row: &Row| leftmost([row]).min(left);
    let reach = |row: &Row| row.cells.keys().next_back().map_or(0, |last| last + 1 - start(row));
    let width = rows.iter().map(reach).max().unwrap_or(0);
    let see = |Value { cell, text }: &Value| match cell {
        Cell::Shared(_) | Cell::Text(_) => header::Cell::guess(text, &settings.rules.text),
        Cell::Integer(_) | Cell::Float(_) | Cell::Code(_) => header::Cell::new(text, Kind::Number),
        Cell::Flag(_) => header::Cell::new(text, Kind::Flag),
        Cell::Error(_) => header::Cell::new(text, Kind::Missing),
        // It is there, though it has no text.
        Cell::Uncalculated => header::Cell { text: String::new(), kind: Kind::Missing },
        _ => header::Cell::new(text, Kind::Moment),
    };
    let whole = |row: &Row| {
        let mut cells = vec![header::Cell::new("", Kind::Empty); width];
        row.cells.iter().for_each(|(at, value)| cells[at - start(row)] = see(value));
        header::Row { line: row.line.into(), cells }
    };
    rows.iter().map(whole).collect()
}
