//! Giving one file's rows their added columns.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Int64Array, RecordBatch, RecordBatchOptions, Scalar, StringArray,
    UInt32Array, new_null_array,
};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::take;
use arrow::datatypes::{DataType, SchemaRef};

use crate::{Decoded, Error, Lines, Notice, Place, Result, cast, quoted, size};

/// Where an added column's values come from.
#[derive(Debug, Clone)]
pub(super) enum Added {
    /// An array with one element for each file.
    PerFile(ArrayRef),
    Line,
    Sheet,
    Raw,
}

/// All that is done to the rows of one file.
pub(super) struct Fill {
    pub file: Arc<str>,
    /// The file's position in the set.
    pub index: usize,
    /// The columns that were asked for: the file's own, and then `added`.
    pub schema: SchemaRef,
    pub added: Vec<Added>,
    /// The position of each own column that a folder repeats, with the folder's value.
    pub repeated: Vec<(usize, Option<String>)>,
}

impl Fill {
    /// About what a chunk that held `bytes` holds with the added columns.
    pub fn weight(&self, bytes: usize) -> usize {
        const BYTES_PER_ROW: usize = 64;
        let width = |added: &Added| match added {
            Added::PerFile(values) => size::bytes(values, self.index..self.index + 1),
            Added::Line | Added::Sheet => size_of::<i64>(),
            Added::Raw => BYTES_PER_ROW,
        };
        let width: usize = self.added.iter().map(width).sum();
        bytes.saturating_add((bytes / BYTES_PER_ROW).saturating_mul(width))
    }

    pub fn apply(&self, mut decoded: Decoded) -> Result<Decoded> {
        for (column, value) in &self.repeated {
            let notice = self.disagreement(&decoded, *column, value.as_deref());
            decoded.notices.extend(notice);
        }
        let mut columns = decoded.batch.columns().to_vec();
        for added in &self.added {
            let column = self.column(added, &decoded);
            columns.push(column.map_err(|error| error.at(Place::file(Arc::clone(&self.file))))?);
        }
        let rows = RecordBatchOptions::new().with_row_count(Some(decoded.batch.num_rows()));
        decoded.batch =
            RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &rows)?;
        Ok(decoded)
    }

    fn column(&self, added: &Added, decoded: &Decoded) -> Result<ArrayRef> {
        let rows = decoded.batch.num_rows();
        Ok(match (added, &decoded.lines, &decoded.raw) {
            (Added::PerFile(values), ..) => repeat(&values.slice(self.index, 1), rows)?,
            (Added::Sheet, ..) => repeat_text(decoded.sheet.as_deref(), rows)?,
            (Added::Line, Lines::From(first), _) => {
                Arc::new(Int64Array::from_iter_values((*first as i64..).take(rows)))
            }
            (Added::Line, lines, _) => {
                let line = |row| lines.of(row).map(|line| line as i64);
                Arc::new((0..rows).map(line).collect::<Int64Array>())
            }
            (Added::Raw, _, Some(raw)) => Arc::new(raw.clone()),
            (Added::Raw, _, None) if rows == 0 => new_null_array(&DataType::Utf8, 0),
            (Added::Raw, _, None) => {
                return Err(Error::failed("these rows have no text of their own for `_raw`")
                    .with_help("Leave it out of `add_columns`."));
            }
        })
    }

    /// The warning for rows whose own value is not the one in their folder's name.
    fn disagreement(&self, decoded: &Decoded, at: usize, value: Option<&str>) -> Option<Notice> {
        let own = decoded.batch.columns().get(at).filter(|own| !own.is_empty())?;
        let folder: ArrayRef = Arc::new(StringArray::from(vec![value]));
        let compare = || -> Result<_> {
            let folder = cast::exact(&folder, own.data_type())?.or_first_misfit()?;
            Ok(distinct(own, &Scalar::new(folder))?)
        };
        // A value that the column's type cannot hold differs from every row.
        let (first, count) = match compare() {
            Ok(differs) => (differs.values().set_indices().next()?, differs.true_count()),
            Err(_) => (0, own.len()),
        };
        let mut place = Place::file(Arc::clone(&self.file)).column(self.schema.field(at).name());
        place.line = decoded.lines.of(first);
        let message = "the file's own value is kept, though its folder's name gives another. Set \
                       `partitions=false` to take no notice of the folders.";
        Some(Notice::new(message, place).counting(count as u64, "row"))
    }
}

/// The one element of `value`, `rows` times.
fn repeat(value: &ArrayRef, rows: usize) -> Result<ArrayRef> {
    match value.as_string_opt::<i32>() {
        Some(text) => repeat_text(text.iter().next().flatten(), rows),
        None => Ok(take(value, &UInt32Array::from(vec![0; rows]), None)?),
    }
}

fn repeat_text(text: Option<&str>, rows: usize) -> Result<ArrayRef> {
    let Some(text) = text else { return Ok(new_null_array(&DataType::Utf8, rows)) };
    if i32::try_from(text.len().saturating_mul(rows)).is_err() {
        return Err(Error::failed(format!("{} is too long to repeat in each row", quoted(text))));
    }
    Ok(Arc::new(StringArray::new_repeated(text, rows)))
}
