//! Changes to a column that are made on purpose before an exact cast, which would refuse them.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::datatypes::{DataType, FieldRef};
use arrowmill_formats::{Result, names};

/// What may be changed, at any depth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    /// Struct fields that the table lacks are left out.
    DropUnknownFields,
    /// Timestamps are zoned if the table says so. Spark's data files leave that to the log.
    AdoptZones,
}

/// Makes `change` to `array`, on its way to the table's type `to`. No value is copied.
pub(super) fn toward(array: &ArrayRef, to: &DataType, change: Change) -> Result<ArrayRef> {
    if array.data_type() == to {
        return Ok(Arc::clone(array));
    }
    reshape(array.to_data(), to, change).map(make_array)
}

fn reshape(data: ArrayData, to: &DataType, change: Change) -> Result<ArrayData> {
    use DataType::*;

    let mut children = Vec::new();
    let mut child = |index: usize, field: &FieldRef, to: &DataType| -> Result<FieldRef> {
        let values = reshape(data.child_data()[index].clone(), to, change)?;
        let field = field.as_ref().clone().with_data_type(values.data_type().clone());
        children.push(values);
        Ok(Arc::new(field))
    };
    let data_type = match (data.data_type(), to) {
        (Timestamp(unit, _), Timestamp(_, zone)) if change == Change::AdoptZones => {
            Timestamp(*unit, zone.clone())
        }
        (Struct(fields), Struct(targets)) => {
            let [given, known] = [fields, targets]
                .map(|fields| fields.iter().map(|field| field.name().as_str()).collect::<Vec<_>>());
            let mut kept = Vec::new();
            for (index, target) in names::pair(&given, &known).into_iter().enumerate() {
                let field = &fields[index];
                match target {
                    Some(target) => kept.push(child(index, field, targets[target].data_type())?),
                    None if change == Change::DropUnknownFields => {}
                    None => kept.push(child(index, field, field.data_type())?),
                }
            }
            Struct(kept.into())
        }
        (List(item), List(to)) => List(child(0, item, to.data_type())?),
        (LargeList(item), List(to)) => LargeList(child(0, item, to.data_type())?),
        (FixedSizeList(item, n), List(to)) => FixedSizeList(child(0, item, to.data_type())?, *n),
        (Map(entries, sorted), Map(to, _)) => {
            let (Struct(pair), Struct(to)) = (entries.data_type(), to.data_type()) else {
                return Ok(data);
            };
            // Keys and values go by position, whatever they are called.
            let named =
                pair.iter().zip(to).map(|(field, to)| to.as_ref().clone().with_name(field.name()));
            Map(child(0, entries, &Struct(named.collect()))?, *sorted)
        }
        _ => return Ok(data),
    };
    Ok(data.into_builder().data_type(data_type).child_data(children).build()?)
}
