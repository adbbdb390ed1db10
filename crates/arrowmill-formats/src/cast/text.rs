//! Any value into text, and text and binary into each other.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeBinaryArray, LargeStringArray, LargeStringBuilder,
};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use super::nested::Lists;
use super::times::relabel;
use super::{Cast, exact, lossless};
use crate::{Error, Result};

pub(super) fn between_bytes(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    if array.data_type().is_string() && to.is_string() {
        return Ok(Cast::clean(lossless(array, to)?));
    }
    let bytes = lossless(array, &DataType::LargeBinary)?;
    if let DataType::FixedSizeBinary(size) = to {
        let fits = |value: &&[u8]| value.len() == *size as usize;
        let values = bytes.as_binary::<i64>().iter().map(|value| value.filter(fits));
        let result = FixedSizeBinaryArray::try_from_sparse_iter_with_size(values, *size)?;
        return Ok(Cast::of_lost(array, Arc::new(result), ": its length is another"));
    }
    if to.is_string() {
        let result = lossless(&cast(&bytes, &DataType::LargeUtf8)?, to)?;
        return Ok(Cast::of_lost(array, result, ": these bytes are not UTF-8"));
    }
    Ok(Cast::clean(lossless(&bytes, to)?))
}

/// Each value's spelling, as `LargeUtf8`. Nested values are spelled as JSON.
pub(super) fn spell(array: &ArrayRef) -> Result<Cast> {
    let texts = if array.data_type().is_nested() { json(array)? } else { scalars(array)? };
    let lost = (0..array.len()).filter(|&row| texts.is_null(row) && array.is_valid(row));
    let misfit = || Error::failed(format!("a {} value is out of range", array.data_type()));
    Ok(Cast { misfits: lost.map(|row| (row, misfit())).collect(), array: Arc::new(texts) })
}

/// One value's spelling, for a message. Bytes are spelled in hexadecimal.
pub(super) fn spell_one(array: &ArrayRef, row: usize) -> Option<String> {
    let texts = spell(&array.slice(row, 1)).ok()?.array;
    texts.as_string::<i64>().iter().next()?.map(str::to_owned)
}

/// Gives NULL for a value that has no spelling, such as a date beyond the calendar.
fn scalars(array: &ArrayRef) -> Result<LargeStringArray> {
    let array = match array.data_type() {
        // An offset of a named zone may hold seconds, which RFC 3339 cannot spell.
        DataType::Timestamp(unit, Some(_)) => {
            &relabel(array, &DataType::Timestamp(*unit, Some("+00:00".into())))?
        }
        _ => array,
    };
    let is_duration = matches!(array.data_type(), DataType::Duration(_));
    let options = FormatOptions::new().with_display_error(false);
    let formatter = ArrayFormatter::try_new(array, &options)?;
    let mut texts = LargeStringBuilder::new();
    let mut text = String::new();
    for row in 0..array.len() {
        text.clear();
        let spelled = array.is_valid(row)
            && formatter.value(row).write(&mut text).is_ok()
            && !(is_duration && text == "<invalid>");
        texts.append_option(spelled.then_some(&text));
    }
    Ok(texts.finish())
}

/// Each value as JSON, `null` included; NULL stands for a value that has no spelling. Arrow's JSON
/// writer would turn NaN into `null` and refuse maps whose keys are not text.
fn json_values(array: &ArrayRef) -> Result<LargeStringArray> {
    let texts = json(array)?;
    let nulls = array.logical_nulls();
    let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
    let values = texts.iter().enumerate();
    Ok(values.map(|(row, text)| if is_null(row) { Some("null") } else { text }).collect())
}

fn json(array: &ArrayRef) -> Result<LargeStringArray> {
    let string = |text: &str| serde_json::Value::from(text).to_string();
    let at =
        |texts: &LargeStringArray, row| texts.is_valid(row).then(|| texts.value(row).to_owned());
    let rows = |spell: &dyn Fn(usize) -> Option<String>| {
        (0..array.len()).map(|row| array.is_valid(row).then(|| spell(row))?).collect()
    };
    Ok(match array.data_type() {
        DataType::Dictionary(_, values) => json(&lossless(array, values)?)?,
        DataType::RunEndEncoded(_, values) => json(&lossless(array, values.data_type())?)?,
        DataType::Struct(fields) => {
            let keys: Vec<_> = fields.iter().map(|field| string(field.name())).collect();
            let columns = array.as_struct().columns().iter().map(json_values);
            let columns = columns.collect::<Result<Vec<_>>>()?;
            rows(&|row| {
                let members = keys.iter().zip(&columns);
                enclosed("{", members.map(|(key, c)| Some(format!("{key}:{}", at(c, row)?))), "}")
            })
        }
        DataType::Map(..) => {
            let map = array.as_map();
            let keys = exact(map.keys(), &DataType::LargeUtf8)?.array;
            let (keys, values) = (keys.as_string::<i64>(), json_values(map.values())?);
            let member = |n| Some(format!("{}:{}", string(&at(keys, n)?), at(&values, n)?));
            let offsets = map.value_offsets();
            rows(&|row| {
                enclosed("{", (offsets[row] as usize..offsets[row + 1] as usize).map(member), "}")
            })
        }
        data_type => match Lists::of(array)? {
            Some(lists) => {
                let items = json_values(&lists.items)?;
                rows(&|row| enclosed("[", lists.range(row).map(|item| at(&items, item)), "]"))
            }
            None => {
                let is_bare = super::numbers::is_number(data_type);
                let texts = scalars(array)?;
                rows(&|row| {
                    let text = at(&texts, row)?;
                    let is_finite = !matches!(text.as_str(), "NaN" | "inf" | "-inf");
                    Some(if is_bare && is_finite { text } else { string(&text) })
                })
            }
        },
    })
}

fn enclosed(
    open: &str,
    parts: impl Iterator<Item = Option<String>>,
    close: &str,
) -> Option<String> {
    let mut text = open.to_owned();
    for (index, part) in parts.enumerate() {
        write!(text, "{}{}", if index == 0 { "" } else { "," }, part?).ok()?;
    }
    Some(text + close)
}
