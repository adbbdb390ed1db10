//! The columns of a collection, and decoding a reply into them.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrowmill_formats::values::sql_type_name;
use arrowmill_formats::{BadRow, Decoded, Detected, Error, ErrorKind, Place, Result, names};
use mongodb::bson::{RawBsonRef, RawDocument};

use super::declared::{self, Declared, OTHERS};
use super::decode::{Builder, Origin};
use super::shape::{Fields, Shape};
use crate::mongodb::json::{self, Style};
use crate::mongodb::types::Mark;

/// What a survey found, and what the user declared.
pub(in crate::mongodb) struct Layout {
    fields: Fields,
    declared: Vec<Option<(DataType, Mark)>>,
    pub(in crate::mongodb) schema: SchemaRef,
    /// Declared names that no surveyed document has. They are columns all the same.
    pub(in crate::mongodb) unseen: Vec<String>,
    collection: Arc<str>,
    /// Whether there is no better survey to be had.
    is_final: bool,
}

impl Layout {
    pub(in crate::mongodb) fn new(
        mut fields: Fields,
        types: &Declared,
        collection: &str,
        is_final: bool,
    ) -> Self {
        let mut declared = vec![types.0.get(OTHERS).cloned(); fields.len()];
        let mut unseen = Vec::new();
        for (name, given) in types.0.iter().filter(|(name, _)| *name != OTHERS) {
            match names::find(name, fields.0.keys().map(String::as_str)) {
                Some(index) => declared[index] = Some(given.clone()),
                None => {
                    fields.0.insert(name.clone(), Shape::Blank);
                    declared.push(Some(given.clone()));
                    unseen.push(name.clone());
                }
            }
        }
        let columns = fields.0.iter().zip(&declared).map(|((name, shape), declared)| {
            let (data_type, mark) = declared.clone().unwrap_or_else(|| shape.to_arrow());
            mark.put_on(Field::new(name, data_type, true))
        });
        let schema = Arc::new(Schema::new(columns.collect::<Vec<_>>()));
        Self { fields, declared, schema, unseen, collection: collection.into(), is_final }
    }

    pub(super) fn is_declared(&self, column: usize) -> bool {
        self.declared.get(column).is_some_and(Option::is_some)
    }

    /// The guessed types, for `inspect`.
    pub(in crate::mongodb) fn detected(&self) -> Vec<Detected> {
        let guessed = self.schema.fields().iter().zip(&self.declared).filter(|it| it.1.is_none());
        let detected = guessed.filter_map(|(field, _)| {
            let mark = Mark::of(field).filter(|_| *field.data_type() == DataType::Utf8)?;
            let reason = match mark {
                Mark::Plain => return None,
                Mark::Mixed => "values of several BSON types".to_owned(),
                Mark::Json => "values that are kept as Extended JSON".to_owned(),
                _ => format!("{} values", mark.name()),
            };
            let name = format!("types.{}", field.name());
            Some(Detected::new(name, sql_type_name(field.data_type()), reason))
        });
        detected.collect()
    }

    /// The `columns` of `documents`.
    pub(in crate::mongodb) fn decode(
        &self,
        documents: &[&RawDocument],
        columns: &[usize],
    ) -> Result<Decoded> {
        let wanted: Vec<_> =
            (0..self.fields.len()).map(|index| columns.binary_search(&index).is_ok()).collect();
        let rows: Vec<_> = (0..documents.len()).collect();
        let mut builder = Builder::default();
        let all: Vec<_> = documents.iter().copied().map(Some).collect();
        let cells =
            builder.split(&self.fields, &wanted, &all, Origin { column: None, rows: &rows });
        let mut arrays = Vec::new();
        for (index, ((name, shape), cells)) in self.fields.0.iter().zip(cells).enumerate() {
            let origin = Origin { column: Some(name), rows: &rows };
            arrays.push(match &self.declared[index] {
                _ if !wanted[index] => continue,
                Some(to) => declared::array(&mut builder, to, &cells, origin)?,
                None => builder.array(shape, &cells, origin)?,
            });
        }
        if let Some((row, error)) = builder.surprise.take() {
            return Err(self.contradiction(&error, documents[row]));
        }
        let schema = Arc::new(self.schema.project(columns)?);
        let count = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let mut batch = RecordBatch::try_new_with_options(schema, arrays, &count)?;
        if !builder.bad.is_empty() {
            let good: Vec<_> = rows.iter().map(|row| !builder.bad.contains_key(row)).collect();
            batch = filter_record_batch(&batch, &BooleanArray::from(good))?;
        }
        let mut decoded = Decoded::new(batch);
        decoded.file = Some(Arc::clone(&self.collection));
        for (row, error) in builder.bad {
            let raw = relaxed(RawBsonRef::Document(documents[row]));
            decoded.bad_rows.push(BadRow::new(error.at(self.place(documents[row])), raw));
        }
        Ok(decoded)
    }

    fn contradiction(&self, found: &Error, document: &RawDocument) -> Error {
        let (what, column) = (found.message(), found.place().column.as_deref().unwrap_or_default());
        let error = match self.is_final {
            true => Error::failed(format!("{what}, so the collection changed while it was read"))
                .with_help(format!("Run the job again, or set `types.{column}=text`.")),
            false => Error::new(
                ErrorKind::Contradicted,
                format!("{what}, and the columns were guessed from the first documents"),
            )
            .with_help(format!(
                "Set `sample=0` to guess from all documents, or `types.{column}=text`."
            )),
        };
        error.at(found.place().clone()).at(self.place(document))
    }

    fn place(&self, document: &RawDocument) -> Place {
        match document.get("_id").ok().flatten().and_then(relaxed) {
            Some(id) => Place::file(format!("{}, _id {id}", self.collection)),
            None => Place::file(Arc::clone(&self.collection)),
        }
    }
}

fn relaxed(value: RawBsonRef<'_>) -> Option<String> {
    let mut text = String::new();
    json::write(value, Style::Relaxed, &mut text).ok().map(|()| text)
}
