//! Column mapping: the names that columns have in data files, statistics and partition values.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::datatypes::{DataType as Arrow, FieldRef};
use arrowmill_formats::Result;
use deltalake::kernel::{DataType as Delta, MetadataValue, StructField};

use super::log::Version;
use super::outline::Outline;

/// `name` or `id`, if the table maps its columns.
pub(super) fn mode(table: &Version) -> Option<&str> {
    table.property("delta.columnMapping.mode").filter(|mode| !mode.eq_ignore_ascii_case("none"))
}

/// The name under which a column, or a field of a struct, is stored.
pub(super) fn stored_name<'a>(table: &Outline, field: &'a StructField) -> &'a str {
    match field.metadata().get("delta.columnMapping.physicalName") {
        Some(MetadataValue::String(name)) if table.is_mapped => name,
        _ => field.name(),
    }
}

/// `arrow`, which is the Arrow form of `delta`, with the stored names of its fields.
pub(super) fn stored_type(table: &Outline, delta: &Delta, arrow: &Arrow) -> Arrow {
    let within = |delta: &Delta, field: &FieldRef| {
        field.as_ref().clone().with_data_type(stored_type(table, delta, field.data_type()))
    };
    match (delta, arrow) {
        (Delta::Struct(known), Arrow::Struct(fields)) => {
            let pairs = known.fields().zip(fields);
            let renamed = pairs.map(|(known, field)| {
                within(known.data_type(), field).with_name(stored_name(table, known))
            });
            Arrow::Struct(renamed.collect())
        }
        (Delta::Array(list), Arrow::List(item)) => {
            Arrow::List(Arc::new(within(list.element_type(), item)))
        }
        (Delta::Map(map), Arrow::Map(entries, sorted)) => {
            let Arrow::Struct(pair) = entries.data_type() else { return arrow.clone() };
            let pair = [map.key_type(), map.value_type()].into_iter().zip(pair);
            let pair = Arrow::Struct(pair.map(|(delta, field)| within(delta, field)).collect());
            Arrow::Map(Arc::new(entries.as_ref().clone().with_data_type(pair)), *sorted)
        }
        _ => arrow.clone(),
    }
}

/// Gives values of a [`stored_type`] the table's names again. No value is copied.
pub(super) fn renamed(values: ArrayRef, to: &Arrow) -> Result<ArrayRef> {
    if values.data_type() == to {
        return Ok(values);
    }
    relabel(values.to_data(), to).map(make_array)
}

fn relabel(data: ArrayData, to: &Arrow) -> Result<ArrayData> {
    let fields = match to {
        Arrow::Struct(fields) => fields,
        Arrow::List(inner) | Arrow::Map(inner, _) => std::slice::from_ref(inner),
        _ => return Ok(data),
    };
    let children = data.child_data().iter().zip(fields);
    let children = children.map(|(child, field)| relabel(child.clone(), field.data_type()));
    let children = children.collect::<Result<_>>()?;
    Ok(data.into_builder().data_type(to.clone()).child_data(children).build()?)
}
