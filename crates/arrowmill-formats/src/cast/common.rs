//! The type that can hold the values of two others.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, IntervalUnit};

use super::is_bytes;
use super::nested::entry_fields;
use super::numbers::decimal_shape;
use super::times::{Kind, scale_of};
use crate::names;

/// A type that values of both `a` and `b` convert to with [`exact`](super::exact), if there is one
/// short of spelling them as text.
///
/// Two unions can still have misfits, at the far ends of their range: a 64-bit integer with a
/// float is `Float64`, and a time with a finer one takes the finer unit.
pub fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;

    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(_, values), _) => common_type(values, b)?,
        (_, Dictionary(_, values)) => common_type(a, values)?,
        (RunEndEncoded(_, values), _) => common_type(values.data_type(), b)?,
        (_, RunEndEncoded(_, values)) => common_type(a, values.data_type())?,
        (LargeUtf8, other) | (other, LargeUtf8) if other.is_string() => LargeUtf8,
        _ if a.is_string() && b.is_string() => Utf8,
        (LargeBinary, other) | (other, LargeBinary) if is_bytes(other) => LargeBinary,
        _ if is_bytes(a) && is_bytes(b) => Binary,
        _ if a.is_numeric() && b.is_numeric() => numbers(a, b)?,
        (Interval(_), Interval(_)) => Interval(IntervalUnit::MonthDayNano),
        _ if a.is_temporal() => times(a, b)?,
        (Struct(a), Struct(b)) => Struct(structs(a, b)?),
        (Map(a, _), Map(b, _)) => {
            let ((key, value), (other_key, other_value)) = (entry_fields(a)?, entry_fields(b)?);
            let pair = vec![field(key, other_key)?, field(value, other_value)?];
            Map(Arc::new(Field::new_struct(a.name(), pair, false)), false)
        }
        (LargeList(_), _) | (_, LargeList(_)) => LargeList(field(item(a)?, item(b)?)?),
        _ => List(field(item(a)?, item(b)?)?),
    })
}

fn item(list: &DataType) -> Option<&FieldRef> {
    use DataType::*;
    match list {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => Some(item),
        FixedSizeList(item, _) => Some(item),
        _ => None,
    }
}

fn field(a: &Field, b: &Field) -> Option<FieldRef> {
    let data_type = common_type(a.data_type(), b.data_type())?;
    Some(Arc::new(Field::new(a.name(), data_type, a.is_nullable() || b.is_nullable())))
}

fn structs(a: &Fields, b: &Fields) -> Option<Fields> {
    let [known, others] =
        [a, b].map(|fields| fields.iter().map(|field| field.name().as_str()).collect::<Vec<_>>());
    let optional = |field: &Field| Arc::new(field.clone().with_nullable(true));
    let mut fields: Vec<_> = a.iter().map(|field| optional(field)).collect();
    for (other, index) in b.iter().zip(names::pair(&others, &known)) {
        match index {
            Some(index) => fields[index] = field(&a[index], other)?,
            None => fields.push(optional(other)),
        }
    }
    Some(fields.into())
}

fn numbers(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;

    let [narrow, wide] = if a.primitive_width() <= b.primitive_width() { [a, b] } else { [b, a] };
    if a.is_floating() || b.is_floating() {
        // A float gives back any decimal of up to 15 digits.
        let fits = |side: &DataType| decimal_shape(side).is_none_or(|(digits, _)| digits <= 15);
        let both_floats = a.is_floating() && b.is_floating();
        return (fits(a) && fits(b)).then(|| if both_floats { wide.clone() } else { Float64 });
    }
    if a.is_integer() && b.is_integer() {
        let same_sign = a.is_signed_integer() == b.is_signed_integer();
        if same_sign
            || wide.is_signed_integer() && narrow.primitive_width() < wide.primitive_width()
        {
            return Some(wide.clone());
        }
        return Some(match wide.primitive_width()? {
            1 => Int16,
            2 => Int32,
            4 => Int64,
            _ => Decimal128(20, 0),
        });
    }
    let digits = |side: &DataType| {
        let (precision, scale) = decimal_shape(side).unwrap_or(match side {
            Int8 | UInt8 => (3, 0),
            Int16 | UInt16 => (5, 0),
            Int32 | UInt32 => (10, 0),
            Int64 => (19, 0),
            _ => (20, 0),
        });
        (i16::from(precision) - i16::from(scale), scale)
    };
    let ((whole, scale), (other_whole, other_scale)) = (digits(a), digits(b));
    let scale = scale.max(other_scale);
    match whole.max(other_whole) + i16::from(scale) {
        precision @ 1..=38 => Some(Decimal128(precision as u8, scale)),
        precision @ 39..=76 => Some(Decimal256(precision as u8, scale)),
        _ => None,
    }
}

fn times(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;

    let ((kind, tick), (other_kind, other_tick)) = (scale_of(a)?, scale_of(b)?);
    let finer = if tick <= other_tick { a } else { b };
    (kind == other_kind).then(|| match (a, b, finer) {
        (Timestamp(_, zone), Timestamp(_, other), Timestamp(unit, _))
            if kind == Kind::Instant && zone != other =>
        {
            Timestamp(*unit, Some("UTC".into()))
        }
        (Date64, stamp @ Timestamp(..), _) | (stamp @ Timestamp(..), Date64, _) => stamp.clone(),
        _ => finer.clone(),
    })
}
