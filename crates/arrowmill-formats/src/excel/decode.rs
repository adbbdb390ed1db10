//! One piece of a sheet to a batch.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions, StringArray, new_null_array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use indexmap::IndexMap;

use super::cell::{Cell, letters};
use super::column::Column;
use super::grid::{Entry, Grid, Merge, Piece};
use super::table::Table;
use super::tail::{self, Tail};
use super::{Placed, Settings, new_column};
use crate::values::Fault;
use crate::{BadRow, Decoded, Error, Lines, Notice, Place, Result, quoted};

const RECALCULATE: &str = "Open the workbook in a spreadsheet program, and save it.";

/// No rows, and some warnings.
pub(super) fn remarks(schema: &SchemaRef, notices: Vec<Notice>) -> Decoded {
    let mut decoded = Decoded::new(RecordBatch::new_empty(Arc::clone(schema)));
    decoded.notices = notices;
    decoded
}

/// How the pieces of one table become batches.
pub(super) struct Decoder {
    placed: Placed,
    settings: Arc<Settings>,
    columns: Arc<[Column]>,
    schema: SchemaRef,
    /// For each column of `schema`, its position among `columns` and in the sheet.
    wanted: Vec<(usize, Option<usize>)>,
}

impl Decoder {
    pub fn new(
        placed: Placed,
        settings: &Arc<Settings>,
        columns: &Arc<[Column]>,
        schema: &SchemaRef,
        wanted: &[usize],
    ) -> Self {
        let positions: BTreeMap<_, _> = placed.columns.iter().map(|&(at, it)| (it, at)).collect();
        Self {
            placed,
            settings: Arc::clone(settings),
            columns: Arc::clone(columns),
            schema: Arc::clone(schema),
            wanted: wanted.iter().map(|column| (*column, positions.get(column).copied())).collect(),
        }
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.placed.table
    }

    pub fn settings(&self) -> &Arc<Settings> {
        &self.settings
    }

    pub fn width(&self) -> usize {
        self.wanted.len()
    }

    pub fn decode(&self, piece: Piece) -> Result<Decoded> {
        let table = self.table();
        let grid = piece.into_grid(&table.lines).map_err(|error| error.at(table.place()))?;
        let locate = |fault: Fault| fault.error.at(self.place(&grid, fault.row as u32));
        let mut misfits = self.strays(&grid)?;
        let (rows, mut arrays, mut notices) = (grid.lines.len(), Vec::new(), Vec::new());
        for &(column, position) in &self.wanted {
            let column = &self.columns[column];
            let Some(position) = position else {
                arrays.push(new_null_array(column.data_type(), rows));
                continue;
            };
            let entries = self.settings.rules.entries(&grid, position);
            let converted = column.convert(&grid, &entries).map_err(locate)?;
            notices.extend(self.lost_values(&grid, &entries, column));
            notices.extend(self.placeholders(&grid, position, column));
            notices.extend(column.withdrawal(&converted.array));
            arrays.push(converted.array);
            misfits.extend(converted.misfits);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?;
        let mut decoded = self.labelled(Decoded::new(batch));
        let mut is_good = vec![true; rows];
        misfits.sort_by_key(|misfit| misfit.row);
        for misfit in misfits {
            if std::mem::take(&mut is_good[misfit.row]) {
                let raw = self.raw(&grid, misfit.row as u32);
                decoded.bad_rows.push(BadRow::new(locate(misfit), Some(raw)));
            }
        }
        let good = (0..rows as u32).filter(|&row| is_good[row as usize]);
        if self.settings.options.keeps_raw() {
            let texts: Vec<_> = good.clone().map(|row| self.raw(&grid, row)).collect();
            decoded.raw = Some(StringArray::from(texts));
        }
        decoded.lines = Lines::Each(good.map(|row| grid.line(row)).collect());
        if !decoded.bad_rows.is_empty() {
            decoded.batch = filter_record_batch(&decoded.batch, &BooleanArray::from(is_good))?;
        }
        decoded.notices = notices;
        Ok(decoded)
    }

    /// The warnings that the end of the sheet gives.
    pub fn finish(&self, tail: Tail, merges: &[Merge]) -> Result<Decoded> {
        let footer = tail.notice(&self.placed, &self.settings);
        let footer = footer.map_err(|error| error.at(self.table().place()))?;
        let merged = tail::merges_notice(merges, self.table(), &self.settings);
        Ok(self.labelled(remarks(&self.schema, footer.into_iter().chain(merged).collect())))
    }

    fn labelled(&self, mut decoded: Decoded) -> Decoded {
        decoded.file = Some(Arc::clone(&self.table().file));
        decoded.sheet = Some(Arc::clone(&self.table().sheet_name));
        decoded
    }

    fn place(&self, grid: &Grid, row: u32) -> Place {
        self.table().place().line(grid.line(row))
    }

    /// The cells that lie in none of the table's columns. A full survey would have made columns for
    /// them, unless they are to be bad rows.
    fn strays(&self, grid: &Grid) -> Result<Vec<Fault>> {
        let (mut faults, mut scratch) = (Vec::new(), String::new());
        let is_stray =
            |at: &usize| self.placed.columns.binary_search_by_key(at, |it| it.0).is_err();
        for column in (0..grid.columns.len()).filter(is_stray) {
            for entry in grid.column(column).iter().filter(|entry| !grid.is_blank(entry.cell)) {
                if self.settings.options.delimited.keep_extra != Some(false) {
                    let name = self.table().name(column, &self.settings);
                    return Err(new_column(&name, self.place(grid, entry.row)));
                }
                let value = quoted(grid.spelled(entry.cell, &mut scratch));
                let message =
                    format!("{value} is in column {}, which has no name", letters(column));
                let error = Error::failed(message).with_help("Set `keep_extra=true` to keep it.");
                faults.push(Fault { row: entry.row as usize, error });
            }
        }
        Ok(faults)
    }

    /// The warnings for the cells that are NULL though they are not empty.
    fn lost_values(&self, grid: &Grid, entries: &[Entry], column: &Column) -> Vec<Notice> {
        let keeps_errors = *column.data_type() == DataType::Utf8;
        let mut lost: IndexMap<Option<&str>, (u32, u64)> = IndexMap::new();
        for entry in entries {
            if matches!(
                (entry.cell, keeps_errors),
                (Cell::Error(_), false) | (Cell::Uncalculated, _)
            ) {
                lost.entry(grid.text(entry.cell)).or_insert((entry.row, 0)).1 += 1;
            }
        }
        let notice = |(error, (row, count)): (Option<&str>, _)| {
            let message = match error {
                Some(error) => format!(
                    "{} is read as NULL. List it in `nulls` if that is right, or set \
                     `types.{}=text` to keep it.",
                    quoted(error),
                    column.name()
                ),
                None => {
                    format!("a formula was saved without its value, and is NULL. {RECALCULATE}")
                }
            };
            Notice::new(message, self.place(grid, row).column(column.name()))
                .counting(count, "cell")
        };
        lost.into_iter().map(notice).collect()
    }

    fn placeholders(&self, grid: &Grid, position: usize, column: &Column) -> Option<Notice> {
        let mut lines = grid.placeholders.iter().filter(|(_, at)| *at == position);
        let place = self.table().place().line(lines.next()?.0.into()).column(column.name());
        let message = format!(
            "a formula has the value 0, but the workbook says that it has yet to be calculated. \
             {RECALCULATE}"
        );
        Some(Notice::new(message, place).counting(1 + lines.count() as u64, "cell"))
    }

    /// A row as a line of CSV.
    fn raw(&self, grid: &Grid, row: u32) -> String {
        let first = self.placed.columns.first().map_or(0, |(at, _)| *at);
        let last = self.placed.columns.last().map_or(0, |(at, _)| *at);
        let is_shown = |at: &usize| (first..=last).contains(at) || grid.cell(row, *at).is_some();
        let mut scratch = String::new();
        let field = |at| match grid.cell(row, at).map_or("", |it| grid.spelled(it, &mut scratch)) {
            text if text.contains([',', '"', '\r', '\n']) => {
                format!("\"{}\"", text.replace('"', "\"\""))
            }
            text => text.to_owned(),
        };
        let all = 0..grid.columns.len().max(last + 1);
        all.filter(is_shown).map(field).collect::<Vec<_>>().join(",")
    }
}
