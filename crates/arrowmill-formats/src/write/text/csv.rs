//! Rows as delimited text.
//!
//! arrow-csv writes NULL and empty text alike, and refuses nested values.

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Fields};
use arrow::record_batch::RecordBatch;

use super::cells::{Cells, Style};
use crate::Result;

pub(super) struct Csv {
    delimiter: u8,
    /// The bytes that put a field in quotes.
    special: [bool; 256],
    guards_formulas: bool,
}

impl Csv {
    pub fn new(delimiter: u8, columns: usize, guards_formulas: bool) -> Self {
        // With one column no delimiter is written, and a reader would take these for it.
        let lookalikes: &[u8] = if columns == 1 { b",;\t|" } else { b"" };
        let mut special = [false; 256];
        for &byte in [delimiter, b'"', b'\r', b'\n'].iter().chain(lookalikes) {
            special[usize::from(byte)] = true;
        }
        Self { delimiter, special, guards_formulas }
    }

    pub fn header(&self, fields: &Fields, out: &mut Vec<u8>) {
        for (index, field) in fields.iter().enumerate() {
            let start = out.len();
            let name = field.name();
            out.extend_from_slice(name.as_bytes());
            // A reader would take these for padding, or for the delimiter.
            let is_misleading = name.starts_with(' ')
                || name.ends_with(' ')
                || fields.len() == 1 && name.contains([' ', ':', '~', '^']);
            self.finish(start, is_misleading, out);
            out.push(if index + 1 == fields.len() { b'\n' } else { self.delimiter });
        }
    }

    pub fn rows(&self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let numbers_are_safe = matches!(self.delimiter, b',' | b';' | b'\t' | b'|');
        let mut columns = Vec::new();
        for (index, column) in batch.columns().iter().enumerate() {
            let data_type = column.data_type();
            let safe = numbers_are_safe && (data_type.is_numeric() || data_type.is_temporal());
            let end = if index + 1 == batch.num_columns() { b'\n' } else { self.delimiter };
            columns.push((Cells::new(column, Style::Plain)?, safe, end));
        }
        let marked = marked_column(batch.columns());
        for row in 0..batch.num_rows() {
            if let Some(marked) = marked
                && columns.iter().all(|(cells, ..)| cells.is_null(row))
            {
                for (index, (.., end)) in columns.iter().enumerate() {
                    out.extend_from_slice(if index == marked { b"\"\"" } else { b"" });
                    out.push(*end);
                }
                continue;
            }
            for (cells, safe, end) in &columns {
                if !cells.is_null(row) {
                    let start = out.len();
                    cells.write(row, out);
                    if !safe {
                        self.finish(start, false, out);
                    }
                }
                out.push(*end);
            }
        }
        Ok(())
    }

    /// Guards the field that begins at `start`, and puts it in quotes if it needs them.
    fn finish(&self, start: usize, needs_quotes: bool, out: &mut Vec<u8>) {
        if self.guards_formulas && is_formula(&out[start..]) {
            out.insert(start, b'\'');
        }
        let field = &out[start..];
        // Without them, a reader could take single quotes to enclose the field.
        let needs_quotes = needs_quotes || field.first() == Some(&b'\'');
        let special =
            field.iter().fold(needs_quotes, |any, &byte| any | self.special[usize::from(byte)]);
        if !(special || field.is_empty() || field.starts_with("\u{feff}".as_bytes())) {
            return;
        }
        if field.contains(&b'"') {
            let field = out.split_off(start);
            for part in field.split_inclusive(|&byte| byte == b'"') {
                out.extend_from_slice(part);
                out.extend(part.last().filter(|&&byte| byte == b'"'));
            }
        }
        out.insert(start, b'"');
        out.push(b'"');
    }
}

/// The column that gets `""` in a row of NULLs, which would otherwise pass for an empty row and be
/// skipped. Only in text would that be another value.
fn marked_column(columns: &[ArrayRef]) -> Option<usize> {
    let has_nulls = columns.len() > 1 && columns.iter().all(|it| it.logical_null_count() > 0);
    let is_typed = |it: &DataType| it.is_numeric() || it.is_temporal() || *it == DataType::Boolean;
    columns.iter().position(|column| has_nulls && is_typed(column.data_type()))
}

/// Whether a spreadsheet would run `field`. It does not run `-5` or `-1.5e3`.
fn is_formula(field: &[u8]) -> bool {
    let is_number = || {
        let text = str::from_utf8(field).unwrap_or_default();
        text.ends_with(|c: char| c.is_ascii_digit())
            && text.replace(',', ".").parse::<f64>().is_ok()
    };
    match field.iter().find(|&&byte| byte != b' ') {
        Some(b'-') => !is_number(),
        first => matches!(first, Some(b'=' | b'+' | b'@' | b'\t' | b'\r')),
    }
}
