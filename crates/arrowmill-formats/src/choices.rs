//! An option that takes only some of its type's values.

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;

/// The schema of the enum `T` without the `refused` values, so that the reference does not offer them.
pub fn choices_without<T: JsonSchema + Serialize>(
    generator: &mut SchemaGenerator,
    refused: &[T],
) -> Schema {
    let refused: Vec<_> = refused.iter().flat_map(serde_json::to_value).collect();
    let mut schema = T::json_schema(generator);
    if let Some(choices) = schema.get_mut("oneOf").and_then(|it| it.as_array_mut()) {
        choices.retain(|choice| !refused.contains(&choice["const"]));
    }
    schema
}
