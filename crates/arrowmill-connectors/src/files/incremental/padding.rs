//! Giving a step's rows the columns that only earlier files had.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrowmill_core::{Scan, Table, Token};
use arrowmill_formats::{Chunk, Error, Result};
use futures::stream::{BoxStream, StreamExt};

pub(super) type ChunkStream = BoxStream<'static, Result<Chunk>>;

/// The columns of `rows`, if there are any, and then the `earlier` ones.
pub(super) fn schema(rows: Option<&impl Table>, earlier: &[Field]) -> SchemaRef {
    let own = rows.map_or_else(|| Arc::new(Schema::empty()), Table::schema);
    let earlier = earlier.iter().cloned().map(Arc::new);
    let fields: Vec<_> = own.fields().iter().cloned().chain(earlier).collect();
    Arc::new(Schema::new_with_metadata(fields, own.metadata().clone()))
}

/// Reads the own columns of `rows`, and adds NULLs for the others of `padded`.
pub(super) fn read(rows: &impl Table, padded: &Schema, split: &Token, scan: &Scan) -> ChunkStream {
    let (mut own, width) = (scan.clone(), rows.schema().fields().len());
    own.columns.retain(|column| *column < width);
    if own.columns == scan.columns {
        return rows.read(split, scan);
    }
    let schema = padded.project(&scan.columns).map(Arc::new).map_err(Error::from);
    let fill = move |chunk: Result<Chunk>| {
        let (chunk, schema) = (chunk?, schema.clone()?);
        Ok(Chunk::new(chunk.bytes(), move || {
            let mut decoded = chunk.decode()?;
            let count = decoded.batch.num_rows();
            let absent = schema.fields().iter().skip(decoded.batch.num_columns());
            let nulls = absent.map(|field| new_null_array(field.data_type(), count));
            let columns = decoded.batch.columns().iter().cloned().chain(nulls).collect();
            let count = RecordBatchOptions::new().with_row_count(Some(count));
            decoded.batch = RecordBatch::try_new_with_options(schema, columns, &count)?;
            Ok(decoded)
        }))
    };
    rows.read(split, &own).map(fill).boxed()
}
