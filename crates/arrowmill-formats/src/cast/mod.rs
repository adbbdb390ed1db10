//! Conversions between Arrow types that never change a value.
//!
//! Arrow's own `cast` rounds, truncates, assumes time zones and matches struct fields by position,
//! all without a word. It is used here only where it cannot lose anything.

mod common;
mod nested;
mod numbers;
mod parse;
mod text;
mod times;

#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, PrimitiveArray, new_empty_array, new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;

pub use self::common::common_type;
use crate::values::sql_type_name;
use crate::{Error, Result, quoted};

/// A converted column.
#[derive(Debug)]
#[non_exhaustive]
pub struct Cast {
    /// The values, of exactly the type that was asked for. A misfit is NULL here.
    pub array: ArrayRef,
    /// The rows whose value would have changed, ascending and each once. The error names the value
    /// and has no place.
    pub misfits: Vec<(usize, Error)>,
}

impl Cast {
    fn clean(array: ArrayRef) -> Self {
        Self { array, misfits: Vec::new() }
    }

    /// The values, or the first misfit's error.
    pub fn or_first_misfit(self) -> Result<ArrayRef> {
        match self.misfits.into_iter().next() {
            Some((_, error)) => Err(error),
            None => Ok(self.array),
        }
    }

    /// Takes the values that are NULL in `result` and not in `source` for misfits.
    fn of_lost(source: &ArrayRef, result: ArrayRef, why: &str) -> Self {
        if result.null_count() == source.null_count() {
            return Self::clean(result);
        }
        let to = sql_type_name(result.data_type());
        let lost = (0..source.len()).filter(|&row| result.is_null(row) && source.is_valid(row));
        let misfit = |row| Error::failed(format!("{} does not fit {to}{why}", shown(source, row)));
        Self { misfits: lost.map(|row| (row, misfit(row))).collect(), array: result }
    }

    /// Changes how the values are laid out, which cannot change them.
    fn laid_out_as(self, to: &DataType) -> Result<Self> {
        Ok(Self { array: lossless(&self.array, to)?, misfits: self.misfits })
    }
}

/// Converts `array` to the type `to`. It costs nothing if that is its type already.
///
/// It fails if the types can never convert, whatever the values are.
pub fn exact(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    use DataType::*;

    let from = array.data_type();
    match (from, to) {
        _ if from == to => Ok(Cast::clean(Arc::clone(array))),
        (Null, _) => Ok(Cast::clean(new_null_array(to, array.len()))),
        (Dictionary(_, values), _) => exact(&lossless(array, values)?, to),
        (RunEndEncoded(_, values), _) => exact(&lossless(array, values.data_type())?, to),
        (_, Dictionary(_, values)) => exact(array, values)?.laid_out_as(to),
        (_, RunEndEncoded(_, values)) => exact(array, values.data_type())?.laid_out_as(to),
        _ if is_bytes(from) && is_bytes(to) => text::between_bytes(array, to),
        _ if to.is_string() => text::spell(array)?.laid_out_as(to),
        _ if from.is_string() => parse::text(array, to),
        _ if numbers::is_number(from) && numbers::is_number(to) => numbers::convert(array, to),
        _ if from.is_temporal() && to.is_temporal() => times::convert(array, to),
        _ => nested::convert(array, to),
    }
}

/// Fails as [`exact`] would if values of type `from` can never become values of type `to`.
pub fn check(from: &DataType, to: &DataType) -> Result<()> {
    exact(&new_empty_array(from), to).map(drop)
}

/// Text or binary, in any layout.
fn is_bytes(data_type: &DataType) -> bool {
    use DataType::*;
    data_type.is_string()
        || matches!(data_type, Binary | LargeBinary | BinaryView | FixedSizeBinary(_))
}

/// Arrow's cast, for pairs of types where it is exact.
fn lossless(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// Maps each value, to NULL where `convert` gives none, and labels the result as `to`.
fn map<I: ArrowPrimitiveType, O: ArrowPrimitiveType>(
    values: &PrimitiveArray<I>,
    to: &DataType,
    convert: impl Fn(I::Native) -> Option<O::Native>,
) -> ArrayRef {
    Arc::new(values.unary_opt::<_, O>(convert).with_data_type(to.clone()))
}

fn never(from: &DataType, to: &DataType) -> Error {
    Error::failed(format!("{} values cannot become {}", sql_type_name(from), sql_type_name(to)))
        .with_help("Convert the column in SQL.")
}

/// One value as a message shows it.
fn shown(array: &ArrayRef, row: usize) -> String {
    text::spell_one(array, row).map_or_else(|| "the value".to_owned(), |text| quoted(&text))
}
