//! A batch that remembers where its rows came from.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray, UInt64Array,
};
use arrow::compute::{
    CastOptions, cast_with_options, concat_batches, partition, take_record_batch,
};
use arrow::datatypes::{DataType, Schema, SchemaRef, UInt64Type};
use arrow::error::ArrowError;
use arrow::json::WriterBuilder;
use arrow::json::writer::LineDelimited;
use arrowmill_formats::{BadRow, Error, Lines, Place, Result};

/// The rows that a sink is given. Unless a transform came between, each knows its file and line,
/// so that a row which the sink refuses can be named.
#[derive(Debug, Clone)]
pub struct Rows {
    batch: RecordBatch,
    /// Covers all rows in order, or is empty.
    runs: Vec<Run>,
}

/// Neighbouring rows of one chunk.
#[derive(Debug, Clone)]
struct Run {
    file: Option<Arc<str>>,
    lines: Lines,
    /// The position in `lines` of the run's first row.
    first: usize,
    len: usize,
}

impl Rows {
    pub(crate) fn located(batch: RecordBatch, file: Option<Arc<str>>, lines: Lines) -> Self {
        let run = Run { file, lines, first: 0, len: batch.num_rows() };
        Self { batch, runs: vec![run] }
    }

    /// The values.
    pub fn batch(&self) -> &RecordBatch {
        &self.batch
    }

    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.batch.num_rows()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The file and line of a row, as far as they are known.
    pub fn place(&self, mut row: usize) -> Place {
        let mut place = Place::default();
        for run in &self.runs {
            if row < run.len {
                place.file = run.file.clone();
                place.line = run.lines.of(run.first + row);
                break;
            }
            row -= run.len;
        }
        place
    }

    /// Describes a row that cannot be written: `error` at the row's place, with its values as JSON.
    pub fn bad_row(&self, row: usize, error: Error) -> BadRow {
        let mut bad = BadRow::new(error.at(self.place(row)), self.json(row));
        // A slice would keep the whole batch alive.
        bad.row = take_record_batch(&self.batch, &UInt64Array::from(vec![row as u64])).ok();
        bad
    }

    /// `len` rows from `offset` on, without copying.
    pub fn slice(&self, offset: usize, len: usize) -> Self {
        let mut start = 0;
        let runs = self.runs.iter().filter_map(|run| {
            let from = offset.max(start);
            let to = (offset + len).min(start + run.len);
            let first = run.first + from - start;
            start += run.len;
            (from < to).then(|| Run { first, len: to - from, ..run.clone() })
        });
        Self { runs: runs.collect(), batch: self.batch.slice(offset, len) }
    }

    /// Each row's file and line, for sending them along as columns.
    pub(crate) fn place_columns(&self) -> [ArrayRef; 2] {
        let rows = || self.runs.iter().flat_map(|run| (0..run.len).map(move |row| (run, row)));
        if self.runs.is_empty() {
            let files = StringArray::new_null(self.len());
            return [Arc::new(files), Arc::new(UInt64Array::new_null(self.len()))];
        }
        let files = StringArray::from_iter(rows().map(|(run, _)| run.file.as_deref()));
        let lines = UInt64Array::from_iter(rows().map(|(run, row)| run.lines.of(run.first + row)));
        [Arc::new(files), Arc::new(lines)]
    }

    /// Rows of `schema`, from their values followed by their [`place_columns`](Self::place_columns).
    pub(crate) fn from_place_columns(batch: &RecordBatch, schema: &SchemaRef) -> Result<Self> {
        let places = batch.columns().get(schema.fields().len()..).unwrap_or_default();
        let files = places.first().and_then(|files| files.as_string_opt::<i32>());
        let lines = places.get(1).and_then(|lines| lines.as_primitive_opt::<UInt64Type>());
        let (files, lines) =
            files.zip(lines).ok_or_else(|| Error::failed("rows lost their places"))?;
        let run = |rows: Range<usize>| Run {
            file: files.is_valid(rows.start).then(|| files.value(rows.start).into()),
            lines: match lines.slice(rows.start, rows.len()) {
                lines if lines.null_count() > 0 => Lines::Unknown,
                lines => Lines::Each(lines.values()[..].into()),
            },
            first: 0,
            len: rows.len(),
        };
        let runs = partition(&places[..1])?.ranges().into_iter().map(run).collect();
        Ok(Self { batch: relabel(batch, schema)?, runs })
    }

    fn json(&self, row: usize) -> Option<String> {
        let mut writer =
            WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
        writer.write(&self.batch.slice(row, 1)).ok()?;
        Some(String::from_utf8(writer.into_inner()).ok()?.trim_end().to_owned())
    }

    /// The bytes of these rows' values, leaving out what a slice shares with its neighbours.
    pub(crate) fn value_bytes(&self) -> usize {
        let size = |column: &Arc<dyn Array>| {
            let exact = column.to_data().get_slice_memory_size();
            exact.unwrap_or_else(|_| column.get_array_memory_size())
        };
        self.batch.columns().iter().map(size).sum()
    }

    /// The same rows' places, on values that were stored apart from them.
    pub(crate) fn with_batch(self, batch: RecordBatch) -> Self {
        Self { batch, ..self }
    }

    pub(crate) fn project(&self, columns: &[usize]) -> Result<Self> {
        Ok(Self { batch: self.batch.project(columns)?, runs: self.runs.clone() })
    }

    /// Joins rows of one schema, unless the keys of a dictionary column could not number them all.
    pub(crate) fn join_if_possible(parts: Vec<Self>) -> Vec<Self> {
        let has_dictionary = |rows: &Self| {
            let fields = rows.batch.schema_ref().flattened_fields();
            fields.iter().any(|field| matches!(field.data_type(), DataType::Dictionary(..)))
        };
        match &parts[..] {
            [first, _, ..] if !has_dictionary(first) => {
                Self::concat(parts.clone()).map_or(parts, |all| vec![all])
            }
            _ => parts,
        }
    }

    /// Joins rows of one schema, of which there are some.
    pub(crate) fn concat(mut parts: Vec<Self>) -> Result<Self> {
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        }
        let schema = parts[0].batch.schema();
        let batch = if schema.fields().is_empty() {
            let count =
                RecordBatchOptions::new().with_row_count(Some(parts.iter().map(Self::len).sum()));
            RecordBatch::try_new_with_options(schema, Vec::new(), &count)?
        } else {
            concat_batches(&schema, parts.iter().map(Self::batch))?
        };
        let all_located = parts.iter().all(|part| !part.runs.is_empty());
        let runs = parts.into_iter().flat_map(|part| part.runs).filter(|_| all_located);
        Ok(Self { batch, runs: runs.collect() })
    }
}

/// Whether two schemas differ at most in their columns' names, nullability and metadata.
pub(crate) fn same_types(a: &Schema, b: &Schema) -> bool {
    a.fields()
        .iter()
        .map(|field| field.data_type())
        .eq(b.fields().iter().map(|field| field.data_type()))
}

/// The same values under `schema`, which may name them otherwise or spell a type another way.
pub(crate) fn relabel(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let exact = CastOptions { safe: false, ..CastOptions::default() };
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| {
        match column.data_type() == field.data_type() {
            true => Ok(Arc::clone(column)),
            false => cast_with_options(column, field.data_type(), &exact),
        }
    });
    let count = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_, _>>()?, &count)
}

impl From<RecordBatch> for Rows {
    fn from(batch: RecordBatch) -> Self {
        Self { batch, runs: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int32Array;

    use super::*;

    #[test]
    fn places_survive_joining_and_slicing() {
        let values: ArrayRef = Arc::new(Int32Array::from(vec![1, 2, 3]));
        let batch = RecordBatch::try_from_iter([("n", values)]).unwrap();
        let a = Rows::located(batch.clone(), Some("a".into()), Lines::From(2));
        let b = Rows::located(batch, Some("b".into()), Lines::Each([2, 5, 9].into()));
        let rows = Rows::concat(vec![a.slice(1, 2), b]).unwrap().slice(1, 3);
        let places: Vec<_> = (0..3).map(|row| rows.place(row).to_string()).collect();
        assert_eq!(places, ["a, line 4", "b, line 2", "b, line 5"]);
        assert_eq!(rows.bad_row(2, Error::failed("no")).raw.unwrap(), r#"{"n":2}"#);
    }
}
