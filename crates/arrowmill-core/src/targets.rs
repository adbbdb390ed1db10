//! The types that a source takes from the tables it is written straight into.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrowmill_formats::is_verbatim;
use indexmap::IndexMap;

/// The columns to parse a source into, given the existing table, if any, of each sink that it
/// feeds directly. `is_transformed` says that a transform reads it too.
///
/// Where two tables disagree the column is read as text, which each sink can convert exactly.
pub(crate) fn merge(targets: &[Option<SchemaRef>], is_transformed: bool) -> Option<SchemaRef> {
    let has_other_readers = is_transformed || targets.contains(&None);
    let mut fields: IndexMap<&str, Field> = IndexMap::new();
    for field in targets.iter().flatten().flat_map(|schema| schema.fields()) {
        let merged = fields.entry(field.name()).or_insert_with(|| Field::clone(field));
        if merged.data_type() != field.data_type() {
            *merged = Field::new(field.name(), DataType::Utf8, true);
        }
    }
    fields.retain(|_, field| !(has_other_readers && is_verbatim(field)));
    (!fields.is_empty()).then(|| Arc::new(Schema::new(fields.into_values().collect::<Vec<_>>())))
}

#[cfg(test)]
mod tests {
    use arrowmill_formats::verbatim_field;

    use super::*;

    fn table(fields: Vec<Field>) -> Option<SchemaRef> {
        Some(Arc::new(Schema::new(fields)))
    }

    #[test]
    fn tables_that_disagree_get_text() {
        let a = table(vec![Field::new("n", DataType::Int32, true)]);
        let b = table(vec![Field::new("n", DataType::Float64, true)]);
        assert_eq!(merge(&[a, b], false), table(vec![Field::new("n", DataType::Utf8, true)]));
    }

    #[test]
    fn a_verbatim_column_keeps_its_guess_for_other_readers() {
        let numeric = table(vec![verbatim_field("n")]);
        assert_eq!(merge(std::slice::from_ref(&numeric), false), numeric);
        assert_eq!(merge(std::slice::from_ref(&numeric), true), None);
        assert_eq!(merge(&[numeric, None], false), None);
    }
}
