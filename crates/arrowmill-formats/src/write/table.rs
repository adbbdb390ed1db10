//! A table for people to read: the first rows, and a count of the rest.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::record_batch::RecordBatch;
use arrow::util::pretty::pretty_format_batches_with_schema;
use parquet::file::metadata::ParquetMetaData;

use super::slab::Slab;
use super::text::cells::{Cells, Style};
use super::{Counted, Encoder, Layout};
use crate::Result;

const CELL_CHARS: usize = 80;
/// A table is drawn as soon as it has this many cells, and another is begun.
const TABLE_CELLS: usize = 100_000;

pub(super) struct TableEncoder {
    schema: SchemaRef,
    /// Rows that wait to be drawn, as the text that will be shown.
    held: Vec<RecordBatch>,
    held_cells: usize,
    room: usize,
    hidden: u64,
}

impl TableEncoder {
    pub fn new(schema: &Schema, layout: &Layout) -> Self {
        let names = schema.fields().iter().map(|field| printable(field.name()));
        let fields: Vec<_> = names.map(|name| Field::new(name, DataType::Utf8, false)).collect();
        let schema = Arc::new(Schema::new(fields));
        Self { schema, held: Vec::new(), held_cells: 0, room: layout.shown_rows, hidden: 0 }
    }

    fn draw(&mut self, out: &mut Counted) -> Result<()> {
        let table = pretty_format_batches_with_schema(self.schema.clone(), &self.held)?;
        out.write_all(format!("{table}\n").as_bytes())?;
        self.held.clear();
        self.held_cells = 0;
        Ok(())
    }
}

impl Encoder for TableEncoder {
    fn slab_bytes(&self) -> usize {
        64 << 10
    }

    fn push(&mut self, mut slab: Slab, out: &mut Counted) -> Result<()> {
        for batch in slab.split_to(self.room).batches {
            let columns = batch.columns().iter().map(shown).collect::<Result<_>>()?;
            self.held.push(RecordBatch::try_new(self.schema.clone(), columns)?);
            self.room -= batch.num_rows();
            self.held_cells += batch.num_rows() * batch.num_columns();
        }
        self.hidden += slab.rows() as u64;
        if self.held_cells >= TABLE_CELLS { self.draw(out) } else { Ok(()) }
    }

    fn flush(&mut self, out: &mut Counted) -> Result<()> {
        if self.held.is_empty() { Ok(()) } else { self.draw(out) }
    }

    fn finish(mut self: Box<Self>, out: &mut Counted) -> Result<Option<ParquetMetaData>> {
        if out.bytes == 0 && !self.schema.fields().is_empty() {
            self.draw(out)?;
        }
        if self.hidden > 0 {
            let rows = if self.hidden == 1 { "row" } else { "rows" };
            let help = "Raise `shown_rows`, or set `format` to csv or jsonl.";
            writeln!(out, "{} more {rows} not shown. {help}", self.hidden)?;
        }
        Ok(None)
    }
}

fn shown(column: &ArrayRef) -> Result<ArrayRef> {
    let cells = Cells::new(column, Style::Plain)?;
    let mut text = Vec::new();
    let values = (0..column.len()).map(|row| {
        if cells.is_null(row) {
            return "NULL".to_owned();
        }
        text.clear();
        cells.write(row, &mut text);
        printable(&String::from_utf8_lossy(&text))
    });
    Ok(Arc::new(StringArray::from_iter_values(values)))
}

/// Text that is cut short and cannot move a terminal's cursor or turn its direction.
fn printable(text: &str) -> String {
    let mut shown = String::new();
    for (count, char) in text.chars().enumerate() {
        if count == CELL_CHARS {
            shown.push('…');
            break;
        }
        if char.is_control() || matches!(char, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(char.escape_default());
        } else {
            shown.push(char);
        }
    }
    shown
}
