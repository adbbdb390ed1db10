//! One file's batches, given the table's columns and types.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatchOptions, new_null_array};
use arrow::compute::filter;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::record_batch::RecordBatch;

use super::unify;
use crate::write::row_as_json;
use crate::{BadRow, Decoded, Error, Place, Result, cast};

pub(super) struct Conform {
    file: Arc<str>,
    schema: SchemaRef,
    /// For each column of `schema`, its place in the batches that the file gives.
    sources: Vec<Option<usize>>,
}

impl Conform {
    /// Also says which of the file's own columns are needed for `columns` of the table.
    pub fn new(
        file: &Arc<str>,
        own: &Schema,
        table: &Schema,
        columns: &[usize],
    ) -> Result<(Self, Vec<usize>)> {
        let table_names = table.fields().iter().map(|field| field.name().as_str());
        let (mut sources, mut wanted) = (vec![None; columns.len()], Vec::new());
        let positions = unify::pair(&unify::distinct_names(own), table_names);
        for (index, (position, field)) in positions.into_iter().zip(own.fields()).enumerate() {
            let position = position.ok_or_else(|| {
                Error::failed("other files have several columns that differ from it only in case")
                    .at(Place::file(file.clone()).column(field.name()))
                    .with_help("Read these files as separate sources.")
            })?;
            if let Ok(column) = columns.binary_search(&position) {
                sources[column] = Some(wanted.len());
                wanted.push(index);
            }
        }
        Ok((Self { file: file.clone(), schema: table.project(columns)?.into(), sources }, wanted))
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Converts a batch that comes after `rows_before` rows of the file.
    pub fn apply(&self, batch: &RecordBatch, rows_before: u64) -> Result<Decoded> {
        let (mut columns, mut misfits) = (Vec::new(), BTreeMap::new());
        for (field, source) in self.schema.fields().iter().zip(&self.sources) {
            let place = || Place::file(self.file.clone()).column(field.name());
            let Some(array) = source.and_then(|source| batch.columns().get(source)) else {
                columns.push(new_null_array(field.data_type(), batch.num_rows()));
                continue;
            };
            let cast = cast::exact(array, field.data_type()).map_err(|error| error.at(place()))?;
            columns.push(cast.array);
            for (row, error) in cast.misfits {
                misfits.entry(row).or_insert_with(|| {
                    let number = rows_before + row as u64 + 1;
                    let help =
                        format!("Declare a type that holds it, with `types.{}`.", field.name());
                    Error::failed(format!("row {number}: {}", error.message()))
                        .at(place())
                        .with_help(error.help().map_or(help, str::to_owned))
                });
            }
        }
        if !misfits.is_empty() {
            let good = (0..batch.num_rows()).map(|row| !misfits.contains_key(&row));
            let good = BooleanArray::new(good.collect(), None);
            columns =
                columns.iter().map(|column| filter(column, &good)).collect::<Result<_, _>>()?;
        }
        let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows() - misfits.len()));
        let good = RecordBatch::try_new_with_options(self.schema(), columns, &rows)
            .map_err(|error| Error::from(error).at(Place::file(self.file.clone())))?;
        let mut decoded = Decoded::new(good);
        decoded.file = Some(self.file.clone());
        decoded.bad_rows = (misfits.into_iter())
            .map(|(row, error)| BadRow::new(error, row_as_json(batch, row).ok()))
            .collect();
        Ok(decoded)
    }
}
