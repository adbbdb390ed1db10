//! How each Arrow type is spelled, as plain text and as JSON.
//!
//! arrow-json writes NaN and infinity as null, and a date that is out of chrono's range as an error
//! message in the value's place.

use std::ops::Range;

use arrow::array::{
    Array, ArrayAccessor, AsArray, ListLikeArray, MapArray, StructArray, UnionArray,
    downcast_integer, downcast_run_array,
};
use arrow::buffer::NullBuffer;
use arrow::datatypes::*;

use super::time;
use crate::write::types::DAY_MILLIS;
use crate::{Error, Result};

/// How a value that is not nested is spelled. A nested one is always JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::write) enum Style {
    /// As it is, with no quotes or escapes.
    Plain,
    Json,
}

type Spell<'a> = Box<dyn Fn(usize, &mut Vec<u8>) + 'a>;

/// The values of one array, ready to be spelled.
pub(in crate::write) struct Cells<'a> {
    nulls: Option<NullBuffer>,
    spell: Spell<'a>,
}

impl<'a> Cells<'a> {
    pub fn new(array: &'a dyn Array, style: Style) -> Result<Self> {
        Ok(Self { nulls: array.logical_nulls(), spell: speller(array, style)? })
    }

    /// Rows as JSON objects whose keys are the names of `fields`.
    pub fn objects(rows: &'a StructArray, fields: &Fields) -> Result<Self> {
        Ok(Self { nulls: None, spell: objects(rows, fields)? })
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Appends one value, or `null`.
    #[inline]
    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        if self.is_null(row) { out.extend_from_slice(b"null") } else { (self.spell)(row, out) }
    }
}

fn speller<'a>(array: &'a dyn Array, style: Style) -> Result<Spell<'a>> {
    macro_rules! integers {
        ($type:ty) => {
            each::<$type>(array, |value, out| {
                out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
            })
        };
    }
    Ok(downcast_integer! {
        array.data_type() => (integers),
        DataType::Null => Box::new(|_, _| {}),
        DataType::Boolean => {
            let flags = array.as_boolean();
            Box::new(|row, out| {
                out.extend_from_slice(if flags.value(row) { b"true" } else { b"false" });
            })
        }
        DataType::Float16 => each::<Float16Type>(array, move |v, out| float(v.to_f32(), style, out)),
        DataType::Float32 => each::<Float32Type>(array, move |v, out| float(v, style, out)),
        DataType::Float64 => each::<Float64Type>(array, move |v, out| float(v, style, out)),
        &DataType::Decimal32(_, scale) => decimals::<Decimal32Type>(array, scale),
        &DataType::Decimal64(_, scale) => decimals::<Decimal64Type>(array, scale),
        &DataType::Decimal128(_, scale) => decimals::<Decimal128Type>(array, scale),
        &DataType::Decimal256(_, scale) => {
            each::<Decimal256Type>(array, move |v, out| decimal(&v.to_string(), scale, out))
        }
        DataType::Utf8 => texts(array.as_string::<i32>(), style),
        DataType::LargeUtf8 => texts(array.as_string::<i64>(), style),
        DataType::Utf8View => texts(array.as_string_view(), style),
        DataType::Binary => words(hex(array.as_binary::<i32>()), style),
        DataType::LargeBinary => words(hex(array.as_binary::<i64>()), style),
        DataType::BinaryView => words(hex(array.as_binary_view()), style),
        DataType::FixedSizeBinary(_) => words(hex(array.as_fixed_size_binary()), style),
        DataType::List(_) => lists(array.as_list::<i32>())?,
        DataType::LargeList(_) => lists(array.as_list::<i64>())?,
        DataType::ListView(_) => lists(array.as_list_view::<i32>())?,
        DataType::LargeListView(_) => lists(array.as_list_view::<i64>())?,
        DataType::FixedSizeList(..) => lists(array.as_fixed_size_list())?,
        DataType::Struct(fields) => objects(array.as_struct(), fields)?,
        DataType::Map(..) => maps(array.as_map())?,
        DataType::Union(fields, _) => unions(array.as_union(), fields, style)?,
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            let values = Cells::new(dictionary.values(), style)?;
            // With no values every row is NULL, and none is spelled.
            let empty = dictionary.values().is_empty();
            let keys = if empty { Vec::new() } else { dictionary.normalized_keys() };
            Box::new(move |row, out| values.write(keys[row], out))
        }
        DataType::RunEndEncoded(..) => downcast_run_array! {
            array => {
                let values = Cells::new(array.values(), style)?;
                Box::new(move |row, out| values.write(array.get_physical_index(row), out))
            }
            other => return Err(unknown(other)),
        },
        _ => words(temporal(array)?, style),
    })
}

fn temporal(array: &dyn Array) -> Result<Spell<'_>> {
    use TimeUnit::{Microsecond, Millisecond, Nanosecond, Second};

    // Each of these types is a count of its unit, in 32 or 64 bits.
    let counts = || {
        arrow::buffer::ScalarBuffer::<i64>::from({
            let data = array.to_data();
            data.buffers()[0].slice_with_length(data.offset() * 8, data.len() * 8)
        })
    };
    Ok(match *array.data_type() {
        DataType::Date32 => each::<Date32Type>(array, |days, out| time::date(days.into(), out)),
        DataType::Date64 => each::<Date64Type>(array, |ms, out| match ms % DAY_MILLIS {
            0 => time::date(ms / DAY_MILLIS, out),
            _ => time::timestamp(ms, Millisecond, out),
        }),
        DataType::Time32(Second) => {
            each::<Time32SecondType>(array, |v, out| time::time(v.into(), Second, out))
        }
        DataType::Time32(Millisecond) => {
            each::<Time32MillisecondType>(array, |v, out| time::time(v.into(), Millisecond, out))
        }
        DataType::Time64(unit @ (Microsecond | Nanosecond)) => {
            let counts = counts();
            Box::new(move |row, out| time::time(counts[row], unit, out))
        }
        DataType::Timestamp(unit, ref zone) => {
            let (counts, zoned) = (counts(), zone.as_ref().is_some_and(|zone| !zone.is_empty()));
            Box::new(move |row, out| {
                time::timestamp(counts[row], unit, out);
                out.extend(zoned.then_some(b'Z'));
            })
        }
        DataType::Duration(unit) => {
            let counts = counts();
            Box::new(move |row, out| time::span(0, 0, counts[row], unit, out))
        }
        DataType::Interval(IntervalUnit::YearMonth) => {
            each::<IntervalYearMonthType>(array, |months, out| {
                time::span(months, 0, 0, Second, out)
            })
        }
        DataType::Interval(IntervalUnit::DayTime) => {
            each::<IntervalDayTimeType>(array, |v, out| {
                time::span(0, v.days, v.milliseconds.into(), Millisecond, out);
            })
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            each::<IntervalMonthDayNanoType>(array, |v, out| {
                time::span(v.months, v.days, v.nanoseconds, Nanosecond, out);
            })
        }
        ref other => return Err(unknown(other)),
    })
}

fn unknown(data_type: &DataType) -> Error {
    Error::failed(format!("the type {data_type} cannot be written as text"))
}

fn each<'a, T: ArrowPrimitiveType>(
    array: &'a dyn Array,
    spell: impl Fn(T::Native, &mut Vec<u8>) + 'a,
) -> Spell<'a> {
    let values = array.as_primitive::<T>().values();
    Box::new(move |row, out| spell(values[row], out))
}

/// Values that are strings in JSON but never need an escape.
fn words(spell: Spell<'_>, style: Style) -> Spell<'_> {
    match style {
        Style::Plain => spell,
        Style::Json => Box::new(move |row, out| {
            out.push(b'"');
            spell(row, out);
            out.push(b'"');
        }),
    }
}

/// The fewest digits that read back as the same number. JSON has no number for NaN or infinity.
fn float<F: ryu::Float + Into<f64>>(value: F, style: Style, out: &mut Vec<u8>) {
    let word = match value.into() {
        f64::INFINITY => "Infinity",
        f64::NEG_INFINITY => "-Infinity",
        wide if wide.is_nan() => "NaN",
        _ => return out.extend_from_slice(ryu::Buffer::new().format_finite(value).as_bytes()),
    };
    match style {
        Style::Plain => out.extend_from_slice(word.as_bytes()),
        Style::Json => json_string(word, out),
    }
}

fn decimals<T: ArrowPrimitiveType<Native: itoa::Integer>>(
    array: &dyn Array,
    scale: i8,
) -> Spell<'_> {
    each::<T>(array, move |value, out| decimal(itoa::Buffer::new().format(value), scale, out))
}

fn decimal(unscaled: &str, scale: i8, out: &mut Vec<u8>) {
    let digits = unscaled.trim_start_matches('-');
    out.extend((digits.len() < unscaled.len()).then_some(b'-'));
    let places = usize::from(scale.unsigned_abs());
    if scale <= 0 {
        out.extend_from_slice(digits.as_bytes());
        return out.resize(out.len() + if digits == "0" { 0 } else { places }, b'0');
    }
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
    out.extend_from_slice(if whole.is_empty() { b"0" } else { whole.as_bytes() });
    out.push(b'.');
    out.resize(out.len() + places - fraction.len(), b'0');
    out.extend_from_slice(fraction.as_bytes());
}

fn texts<'a>(array: impl ArrayAccessor<Item = &'a str> + 'a, style: Style) -> Spell<'a> {
    match style {
        Style::Plain => {
            Box::new(move |row, out| out.extend_from_slice(array.value(row).as_bytes()))
        }
        Style::Json => Box::new(move |row, out| json_string(array.value(row), out)),
    }
}

fn json_string(text: &str, out: &mut Vec<u8>) {
    let special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    if text.bytes().fold(false, |any, byte| any | special(byte)) {
        // Neither a string nor a vector can fail this.
        let _ = serde_json::to_writer(out, text);
    } else {
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        out.push(b'"');
    }
}

fn hex<'a>(array: impl ArrayAccessor<Item = &'a [u8]> + 'a) -> Spell<'a> {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble & 15)];
    Box::new(move |row, out| {
        out.extend(array.value(row).iter().flat_map(|&byte| [digit(byte >> 4), digit(byte)]));
    })
}

/// Writes `items` between `brackets`, with commas.
fn joined(
    brackets: &[u8; 2],
    items: Range<usize>,
    out: &mut Vec<u8>,
    item: impl Fn(usize, &mut Vec<u8>),
) {
    out.push(brackets[0]);
    for index in items.clone() {
        if index > items.start {
            out.push(b',');
        }
        item(index, out);
    }
    out.push(brackets[1]);
}

fn lists(array: &impl ListLikeArray) -> Result<Spell<'_>> {
    let items = Cells::new(array.values(), Style::Json)?;
    Ok(Box::new(move |row, out| {
        joined(b"[]", array.element_range(row), out, |item, out| items.write(item, out));
    }))
}

fn objects<'a>(array: &'a StructArray, fields: &Fields) -> Result<Spell<'a>> {
    let mut members = Vec::new();
    for (field, column) in fields.iter().zip(array.columns()) {
        let mut key = Vec::new();
        json_string(field.name(), &mut key);
        key.push(b':');
        members.push((key, Cells::new(column, Style::Json)?));
    }
    Ok(Box::new(move |row, out| {
        joined(b"{}", 0..members.len(), out, |member, out| {
            let (key, values) = &members[member];
            out.extend_from_slice(key);
            values.write(row, out);
        });
    }))
}

fn maps(array: &MapArray) -> Result<Spell<'_>> {
    let keys = Cells::new(array.keys(), Style::Json)?;
    let values = Cells::new(array.values(), Style::Json)?;
    let offsets = array.value_offsets();
    Ok(Box::new(move |row, out| {
        joined(b"{}", offsets[row].as_usize()..offsets[row + 1].as_usize(), out, |entry, out| {
            let start = out.len();
            keys.write(entry, out);
            if out.get(start) != Some(&b'"') {
                let key = out.split_off(start);
                json_string(&String::from_utf8_lossy(&key), out);
            }
            out.push(b':');
            values.write(entry, out);
        });
    }))
}

fn unions<'a>(array: &'a UnionArray, fields: &UnionFields, style: Style) -> Result<Spell<'a>> {
    let members = fields.iter().map(|(id, _)| Ok((id, Cells::new(array.child(id), style)?)));
    let members = members.collect::<Result<Vec<_>>>()?;
    Ok(Box::new(move |row, out| {
        if let Some((_, values)) = members.iter().find(|(id, _)| *id == array.type_id(row)) {
            values.write(array.value_offset(row), out);
        }
    }))
}
