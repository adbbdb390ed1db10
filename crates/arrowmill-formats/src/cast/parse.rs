//! Text into typed values, as a declared type reads a cell, except that no text stands for NULL
//! and UTC is not assumed.

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::{is_not_null, nullif};
use arrow::datatypes::{DataType, TimeUnit};

use super::{Cast, exact, lossless, never};
use crate::values::{Coverage, Evidence, Rules, Syntax, Typing};
use crate::{Result, ValueOptions};

pub(super) fn text(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    let texts = lossless(array, &DataType::Utf8)?;
    let (values, why) = match to {
        DataType::Timestamp(unit, Some(_)) => {
            (with_offsets(&texts, *unit)?, ", which takes text such as 2025-01-31T12:00:00Z")
        }
        DataType::Timestamp(unit, None) => (
            nullif(&parse(&texts, to)?, &is_not_null(&with_offsets(&texts, *unit)?)?)?,
            ", which takes text such as 2025-01-31T12:00:00",
        ),
        _ => (parse(&texts, to)?, ""),
    };
    Ok(Cast::of_lost(array, exact(&values, to)?.array, why))
}

/// The timestamps that give their own offset, as they must in a column that is not in UTC.
fn with_offsets(texts: &ArrayRef, unit: TimeUnit) -> Result<ArrayRef> {
    parse(texts, &DataType::Timestamp(unit, Some("+01:00".into())))
}

/// Gives NULL for text that is not a value of the type.
fn parse(texts: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let rules = Rules::new(&ValueOptions::default())?.with_syntax(Syntax::Numbers);
    let typing = Typing::settle("", &Evidence::default(), Some(to), &rules, Coverage::Whole);
    if typing.data_type().is_string() {
        return Err(never(texts.data_type(), to));
    }
    Ok(typing.convert(texts.as_string::<i32>().iter()).map_err(|fault| fault.error)?.array)
}
