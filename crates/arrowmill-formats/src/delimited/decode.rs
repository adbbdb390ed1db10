//! One piece to evidence, or to a batch.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, StringArray, new_null_array,
};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use serde::{Deserialize, Serialize};

use super::blocks::Scanner;
use super::files::Shape;
use super::grammar::Grammar;
use super::grid::Grid;
use super::irregular::{self, Remarks};
use super::layout::Layout;
use super::options::Given;
use super::regular;
use super::tail::TAIL_BYTES;
use crate::header::{self, Footer, Kind, Row};
use crate::text::{Piece, readable};
use crate::values::{Cell, Converted, Coverage, Evidence, Fault, Rules, Typing};
use crate::{BadRow, Decoded, Error, ErrorKind, Lines, Notice, Place, Result, quoted};

/// Arrow's text offsets have 31 bits, and a grid may add some bytes to each cell.
const LONGEST_PIECE: usize = 1 << 30;

/// What some rows show that may call for another layout.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Signs {
    /// The options that would mend a row's quotes, and its line.
    pub other_quoting: Option<(String, u64)>,
    /// The most fields in a row whose extra ones are to be kept, and the first line with as many.
    pub widest: Option<(usize, u64)>,
    pub has_empty_rows: bool,
}

impl Signs {
    pub fn merge(&mut self, later: Self) {
        self.other_quoting = self.other_quoting.take().or(later.other_quoting);
        if later.widest.map(|(width, _)| width) > self.widest.map(|(width, _)| width) {
            self.widest = later.widest;
        }
        self.has_empty_rows |= later.has_empty_rows;
    }
}

/// Takes the footer off a file's last piece, and gives its last row the line end that the row
/// before it has.
pub(super) fn prepare(piece: &mut Piece, grammar: &Grammar, given: &Given) {
    let text = &mut piece.text;
    if let (true, Some(footer)) = (piece.is_rest, given.footer) {
        text.truncate(grammar.start_of_last(footer, text));
    }
    if let Some(row_end) = &grammar.row_end {
        // Editors end a file with a line break, whatever its rows end with.
        while !text.ends_with(row_end) && matches!(text.last(), Some(b'\r' | b'\n')) {
            text.pop();
        }
        return;
    }
    match memchr::memrchr2(b'\r', b'\n', text) {
        Some(at) if at + 1 == text.len() => {}
        Some(at) if text[..=at].ends_with(b"\r\n") => text.extend_from_slice(b"\r\n"),
        Some(at) => text.push(text[at]),
        None if text.is_empty() => {}
        None => text.push(b'\n'),
    }
}

fn grid<'a>(piece: &'a Piece, layout: &Layout, given: &Given) -> Result<(Grid<'a>, Remarks)> {
    if piece.text.len() > LONGEST_PIECE {
        return Err(Error::failed("the row is longer than 1GiB, which is more than can be read")
            .at(Place::file(Arc::clone(&piece.file)).line(piece.first_line)));
    }
    let keeps_blanks = layout.width() > 1 || given.skip_empty_rows != Some(true);
    let quick = || regular::grid(&piece.text, layout, piece.first_line, Scanner::fastest());
    Ok(match keeps_blanks.then(quick).flatten() {
        Some(grid) => (grid, Remarks::default()),
        None => irregular::grid(piece, layout, given),
    })
}

/// The first row with text in a column, and that text.
fn first_value<'a>(grid: &'a Grid, column: usize) -> Option<(usize, &'a str)> {
    let cells = grid.column(column).enumerate();
    cells
        .filter_map(|(row, cell)| Some((row, cell?.text())))
        .find(|(_, text)| !text.trim().is_empty())
}

/// What a piece shows.
#[derive(Default)]
pub(super) struct Observed {
    /// For each of the file's columns, its evidence and whether it is a margin that has a value.
    pub columns: Vec<(Evidence, bool)>,
    pub signs: Signs,
    pub rows: u64,
}

pub(super) fn observe(
    mut piece: Piece,
    layout: &Layout,
    given: &Given,
    rules: &Rules,
) -> Result<Observed> {
    prepare(&mut piece, &layout.grammar, given);
    let (grid, Remarks { bad_rows, signs, .. }) = grid(&piece, layout, given)?;
    let columns = (0..layout.width()).map(|column| {
        let mut evidence = Evidence::default();
        evidence.observe(grid.column(column), rules);
        (evidence, !layout.named.contains(&column) && first_value(&grid, column).is_some())
    });
    Ok(Observed { columns: columns.collect(), signs, rows: (grid.rows + bad_rows.len()) as u64 })
}

/// How the pieces of one file become batches.
pub(super) struct Decoder {
    pub shape: Arc<Shape>,
    pub given: Arc<Given>,
    pub rules: Rules,
    pub coverage: Coverage,
    pub keeps_raw: bool,
    pub schema: SchemaRef,
    pub typings: Arc<[Typing]>,
    /// For each column of `schema`, its typing and its position in the file.
    pub columns: Vec<(usize, Option<usize>)>,
}

impl Decoder {
    pub fn decode(&self, mut piece: Piece) -> Result<Decoded> {
        let layout = &self.shape.layout;
        prepare(&mut piece, &layout.grammar, &self.given);
        let (grid, Remarks { mut bad_rows, mut notices, signs }) =
            grid(&piece, layout, &self.given)?;
        self.confirm_layout(&grid, signs)
            .map_err(|it| it.at(Place::file(Arc::clone(&piece.file))))?;
        notices.extend(self.second_header(&grid, &piece));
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
            notices.extend(typing.withdrawal(grid.column(position)));
            arrays.push(converted.array);
            misfits.extend(converted.misfits);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(grid.rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?;
        let mut decoded = Decoded::new(batch);
        decoded.lines = grid.lines.clone();
        let raw = |row: usize| &piece.text[grid.span(row, layout.width())];
        let mut is_good = vec![true; grid.rows];
        let has_misfits = !misfits.is_empty();
        for misfit in misfits {
            if std::mem::take(&mut is_good[misfit.row]) {
                let raw = readable(raw(misfit.row));
                bad_rows.push(BadRow::new(locate(misfit), Some(raw)));
            }
        }
        let good = || (0..grid.rows).filter(|&row| is_good[row]);
        if self.keeps_raw {
            let texts: Vec<_> = good().map(|row| String::from_utf8_lossy(raw(row))).collect();
            decoded.raw = Some(StringArray::from_iter_values(texts));
        }
        if has_misfits {
            bad_rows.sort_by_key(|bad_row| bad_row.place().line);
            decoded.lines = Lines::Each(good().filter_map(|row| grid.lines.of(row)).collect());
            decoded.batch = filter_record_batch(&decoded.batch, &BooleanArray::from(is_good))?;
        }
        decoded.file = Some(Arc::clone(&piece.file));
        (decoded.bad_rows, decoded.notices) = (bad_rows, notices);
        Ok(decoded)
    }

    /// Fails if a full survey might have given the file another layout.
    fn confirm_layout(&self, grid: &Grid, signs: Signs) -> Result<()> {
        let contradiction = |line: Option<u64>, message: String, help: String| {
            let place = Place { line, ..Place::default() };
            Err(Error::new(ErrorKind::Contradicted, message).at(place).with_help(help))
        };
        if let (Some((options, line)), Coverage::Sample) = (signs.other_quoting, self.coverage) {
            let message = "the row is not quoted in the way that was guessed from earlier rows";
            return contradiction(Some(line), message.to_owned(), format!("Set {options}."));
        }
        if let Some((width, line)) = signs.widest {
            let message = format!("the row has {width} fields, which is more than any earlier row");
            return contradiction(Some(line), message, format!("Give {width} `names`."));
        }
        let Shape { layout, columns } = &*self.shape;
        for position in (0..columns.len()).filter(|&position| columns[position].is_none()) {
            if let Some((row, value)) = first_value(grid, position) {
                let message = format!(
                    "{} is in a column that has no name and was empty in earlier rows",
                    quoted(value)
                );
                let help = format!("Set `types.{}=text` to keep it.", layout.names[position]);
                return contradiction(grid.lines.of(row), message, help);
            }
        }
        Ok(())
    }

    /// The warning for rows of names where the first rows have numbers and dates. It finds a
    /// second table that is too long for the look at the file's end.
    fn second_header(&self, grid: &Grid, piece: &Piece) -> Option<Notice> {
        let Shape { layout, columns } = &*self.shape;
        let is_first = piece.offset == layout.preamble.0 as u64;
        let is_text = |&position: &usize| {
            columns[position].is_some_and(|it| *self.typings[it].data_type() == DataType::Utf8)
        };
        if self.given.footer.is_some()
            || is_first && piece.is_rest && piece.text.len() <= TAIL_BYTES
            || layout.typed.is_empty()
            || !layout.typed.iter().all(is_text)
        {
            return None;
        }
        let has_words = |row: usize| {
            let start = |position| grid.cell(row, position).trim_start_matches(['"', '\'']);
            layout.typed.iter().all(|&position| start(position).starts_with(char::is_alphabetic))
        };
        let line = |row: usize| grid.lines.of(row).unwrap_or(piece.first_line);
        let is_header = |&row: &usize| {
            let cell = |at| header::Cell::guess(grid.cell(row, at).trim_matches('"'), &self.rules);
            let cells = Row { line: line(row), cells: (0..layout.width()).map(cell).collect() };
            let above = row.checked_sub(1).map_or(piece.first_line, |above| line(above) + 1);
            cells.is_wordy()
                && layout.typed.iter().all(|&position| cells.kind(position) == Kind::Text)
                && (layout.typed.len() > 1
                    || above < cells.line
                    || cells.names_figure(layout.typed[0]))
        };
        let mut rows =
            (usize::from(is_first)..grid.rows).filter(|&row| has_words(row)).filter(is_header);
        let place = Place::file(Arc::clone(&piece.file)).line(line(rows.next()?));
        let message = format!(
            "looks like {}, but is read as data and makes columns text. Set `footer` to the number \
             of lines from there on to leave them out, or to 0 if they are data.",
            Footer::TABLE
        );
        Some(Notice::new(message, place).counting(1 + rows.count() as u64, "row"))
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
