//! One piece to evidence, or to a batch.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, SchemaRef};

use super::blocks::Scanner;
use super::grid::Grid;
use super::irregular::{self, Remarks, readable};
use super::layout::Layout;
use super::regular;
use crate::text::Piece;
use crate::values::{Converted, Evidence, Fault, Rules, Typing};
use crate::{BadRow, Decoded, Error, Lines, Place, Result};

/// Arrow's text offsets have 31 bits, and a grid may add some bytes to each cell.
const LONGEST_PIECE: usize = 1 << 30;

/// Gives the last row of a file the line end that the row before it has.
fn end_last_line(piece: &mut Piece) {
    let text = &mut piece.text;
    match memchr::memrchr2(b'\r', b'\n', text) {
        Some(at) if at + 1 == text.len() => {}
        Some(at) if text[..=at].ends_with(b"\r\n") => text.extend_from_slice(b"\r\n"),
        Some(at) => text.push(text[at]),
        None => text.push(b'\n'),
    }
}

fn grid<'a>(piece: &'a Piece, layout: &Layout) -> Result<(Grid<'a>, Remarks)> {
    if piece.text.len() > LONGEST_PIECE {
        return Err(Error::failed("the row is longer than 1GiB, which is more than can be read")
            .at(Place::file(Arc::clone(&piece.file)).line(piece.first_line)));
    }
    let width = layout.names.len();
    Ok(
        match regular::grid(
            &piece.text,
            layout.dialect,
            width,
            piece.first_line,
            Scanner::fastest(),
        ) {
            Some(grid) => (grid, Remarks::default()),
            None => irregular::grid(piece, layout),
        },
    )
}

/// What each of the file's columns shows in `piece`, and how many rows that has.
pub(super) fn observe(
    mut piece: Piece,
    layout: &Layout,
    rules: &Rules,
) -> Result<(Vec<Evidence>, u64)> {
    end_last_line(&mut piece);
    let (grid, remarks) = grid(&piece, layout)?;
    let mut columns = vec![Evidence::default(); layout.names.len()];
    for (column, evidence) in columns.iter_mut().enumerate() {
        evidence.observe(grid.column(column), rules);
    }
    Ok((columns, (grid.rows + remarks.bad_rows.len()) as u64))
}

/// How the pieces of one file become batches.
pub(super) struct Decoder {
    pub layout: Arc<Layout>,
    pub schema: SchemaRef,
    pub typings: Arc<[Typing]>,
    /// For each column of `schema`, its typing and its position in the file.
    pub columns: Vec<(usize, Option<usize>)>,
}

impl Decoder {
    pub fn decode(&self, mut piece: Piece) -> Result<Decoded> {
        end_last_line(&mut piece);
        let (grid, Remarks { mut bad_rows, notices }) = grid(&piece, &self.layout)?;
        let locate = |fault: Fault| {
            let line = grid.lines.of(fault.row).unwrap_or(piece.first_line);
            fault.error.at(Place::file(Arc::clone(&piece.file)).line(line))
        };
        let (mut arrays, mut misfits) = (Vec::with_capacity(self.columns.len()), Vec::new());
        for &(typing, position) in &self.columns {
            let typing = &self.typings[typing];
            let Some(position) = position else {
                arrays.push(new_null_array(typing.data_type(), grid.rows));
                continue;
            };
            let converted = convert(&grid, position, typing).map_err(locate)?;
            arrays.push(converted.array);
            misfits.extend(converted.misfits);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(grid.rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?;
        let mut decoded = Decoded::new(batch);
        decoded.lines = grid.lines.clone();
        if !misfits.is_empty() {
            let mut is_good = vec![true; grid.rows];
            for misfit in misfits {
                if std::mem::take(&mut is_good[misfit.row]) {
                    let raw = &piece.text[grid.span(misfit.row, self.layout.names.len())];
                    bad_rows.push(BadRow::new(locate(misfit), Some(readable(raw))));
                }
            }
            bad_rows.sort_by_key(|bad_row| bad_row.place().line);
            let good = (0..grid.rows).filter(|&row| is_good[row]);
            decoded.lines = Lines::Each(good.filter_map(|row| grid.lines.of(row)).collect());
            decoded.batch = filter_record_batch(&decoded.batch, &BooleanArray::from(is_good))?;
        }
        decoded.file = Some(Arc::clone(&piece.file));
        (decoded.bad_rows, decoded.notices) = (bad_rows, notices);
        Ok(decoded)
    }
}

fn convert(grid: &Grid, column: usize, typing: &Typing) -> Result<Converted, Fault> {
    if !matches!(typing.data_type(), DataType::Utf8 | DataType::Binary) {
        return typing.convert(grid.column(column));
    }
    let strings = grid.strings(column).map_err(|error| Fault { row: 0, error })?;
    if typing.is_plain_text() {
        return Ok(Converted { array: strings as ArrayRef, misfits: Vec::new() });
    }
    typing.convert(strings.iter())
}
