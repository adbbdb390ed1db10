//! Composite types, from Arrow's structs or from text.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, LargeStringArray};
use arrow::datatypes::DataType;
use arrowmill_formats::{Error, Result, cast, names};

use super::cells::{Cells, Why};
use super::scalar::put;
use super::{column, literal, never};
use crate::postgres::types::PgType;

pub(super) fn encode(array: &ArrayRef, to: &PgType, fields: &[(String, PgType)]) -> Result<Cells> {
    let (columns, faults) = match array.data_type() {
        DataType::Struct(_) => (from_structs(array, to, fields)?, Vec::new()),
        from if from.is_string() => from_text(array, fields)?,
        from => return Err(never(from, to)),
    };
    let rows = (0..array.len()).map(|row| array.is_valid(row).then_some(row));
    Ok(Cells::of(array, to, rows, |row, out| {
        faults.get(row).cloned().flatten().map_or(Ok(()), Err)?;
        put(out, &(fields.len() as u32).to_be_bytes())?;
        for ((name, field), cells) in fields.iter().zip(&columns) {
            if let Some(error) = cells.misfits.get(&row) {
                return Err(format!("in its field {name:?}, {}", error.message()).into());
            }
            put(out, &field.oid.to_be_bytes())?;
            put(out, cells.framed(row..row + 1))?;
        }
        Ok(())
    }))
}

/// Fields match by name, and one that the struct lacks is NULL.
fn from_structs(array: &ArrayRef, to: &PgType, fields: &[(String, PgType)]) -> Result<Vec<Cells>> {
    let structs = array.as_struct();
    let given = structs.column_names();
    let wanted: Vec<_> = fields.iter().map(|(name, _)| name.as_str()).collect();
    let mut columns: Vec<_> = fields.iter().map(|_| Cells::nulls(array.len())).collect();
    for (index, field) in names::pair(&given, &wanted).into_iter().enumerate() {
        let unknown = || Error::failed(format!("{} has no field {:?}", to.name, given[index]));
        let field = field.ok_or_else(unknown)?;
        columns[field] = column(structs.column(index), &fields[field].1)?;
    }
    Ok(columns)
}

/// Each field's cells, and for each row why it could not be read.
fn from_text(
    array: &ArrayRef,
    fields: &[(String, PgType)],
) -> Result<(Vec<Cells>, Vec<Option<Why>>)> {
    let texts = cast::exact(array, &DataType::Utf8View)?.array;
    let texts = texts.as_string_view().iter();
    let records: Vec<_> = texts.map(|text| Some(literal::record(text?, fields))).collect();
    let columns = fields.iter().enumerate().map(|(index, (_, field))| {
        let items = records.iter().map(|items| items.as_ref()?.as_ref().ok()?[index].as_deref());
        column(&(Arc::new(items.collect::<LargeStringArray>()) as ArrayRef), field)
    });
    let columns = columns.collect::<Result<_>>()?;
    Ok((columns, records.into_iter().map(|record| record?.err()).collect()))
}
