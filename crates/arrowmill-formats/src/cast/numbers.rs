//! Integers, decimals, floats and flags, into each other.
//!
//! Between a float and a decimal, the float stands for its shortest spelling: 0.1 is one tenth.

use std::sync::Arc;

use arrow::array::{ArrayRef, ArrowNativeTypeOp, AsArray, BooleanArray};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, DecimalType, Float16Type, Float32Type, Float64Type,
    Int8Type, i256,
};

use super::{Cast, lossless, map, never};
use crate::Result;

const WHOLE: DataType = DataType::Decimal128(38, 0);

pub(super) fn is_number(data_type: &DataType) -> bool {
    data_type.is_numeric() || *data_type == DataType::Boolean
}

pub(super) fn convert(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    let why = if to.is_floating() { " without losing digits" } else { "" };
    Ok(Cast::of_lost(array, fit(array, to)?, why))
}

/// Gives NULL for a value that would change.
fn fit(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    use DataType::*;

    let from = array.data_type();
    Ok(match (from, to) {
        _ if from == to => Arc::clone(array),
        (Boolean, _) => fit(&lossless(array, &Int8)?, to)?,
        (Float16, _) => fit(&lossless(array, &Float32)?, to)?,
        (_, Boolean) => {
            let flag = |number: i8| matches!(number, 0 | 1).then_some(number == 1);
            let numbers = fit(array, &Int8)?;
            let numbers = numbers.as_primitive::<Int8Type>().iter();
            Arc::new(numbers.map(|number| number.and_then(flag)).collect::<BooleanArray>())
        }
        (_, Float16) => {
            type Half = <Float16Type as arrow::datatypes::ArrowPrimitiveType>::Native;
            map::<Float64Type, Float16Type>(fit(array, &Float64)?.as_primitive(), to, |value| {
                let half = Half::from_f64(value);
                (half.to_f64() == value || value.is_nan()).then_some(half)
            })
        }
        (Float32, Float64) => lossless(array, to)?,
        (_, Float32) => {
            map::<Float64Type, Float32Type>(fit(array, &Float64)?.as_primitive(), to, narrow)
        }
        // Arrow gives NULL for an integer that is out of range.
        _ if from.is_integer() && to.is_integer() => cast(array, to)?,
        (Float32 | Float64, _) if to.is_integer() => {
            let whole = |value: f64| (value.fract() == 0.0).then_some(value);
            let floats = lossless(array, &Float64)?;
            cast(&map::<Float64Type, Float64Type>(floats.as_primitive(), &Float64, whole), to)?
        }
        (Float32, _) => spelled_decimals::<Float32Type>(array, to)?,
        (Float64, _) => spelled_decimals::<Float64Type>(array, to)?,
        (_, Float64) if from.is_integer() => {
            let exact = |value: i128| Some(value as f64).filter(|float| *float as i128 == value);
            map::<Decimal128Type, Float64Type>(lossless(array, &WHOLE)?.as_primitive(), to, exact)
        }
        _ if from.is_integer() => fit(&lossless(array, &WHOLE)?, to)?,
        _ if to.is_integer() => cast(&fit(array, &WHOLE)?, to)?,
        _ => from_decimals(array, to)?,
    })
}

/// A decimal type's precision and scale.
pub(super) fn decimal_shape(data_type: &DataType) -> Option<(u8, i8)> {
    use DataType::*;
    match data_type {
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => Some((*precision, *scale)),
        _ => None,
    }
}

fn from_decimals(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let from = array.data_type();
    let (_, scale) = decimal_shape(from).ok_or_else(|| never(from, to))?;
    let Some((precision, new_scale)) = decimal_shape(to) else {
        let wide = lossless(array, &DataType::Decimal256(76, scale))?;
        let float = |digits| float_of(digits, scale);
        return Ok(map::<Decimal256Type, Float64Type>(wide.as_primitive(), to, float));
    };
    let rescaled = if [from, to].iter().any(|side| matches!(side, DataType::Decimal256(..))) {
        rescale::<Decimal256Type>(array, scale, precision, new_scale)?
    } else {
        rescale::<Decimal128Type>(array, scale, precision, new_scale)?
    };
    lossless(&rescaled, to)
}

fn rescale<T: DecimalType>(
    array: &ArrayRef,
    scale: i8,
    precision: u8,
    new_scale: i8,
) -> Result<ArrayRef> {
    let wide = lossless(array, &T::TYPE_CONSTRUCTOR(T::MAX_PRECISION, scale))?;
    let shift = shifter::<T::Native>(i32::from(new_scale) - i32::from(scale));
    Ok(map::<T, T>(wide.as_primitive(), &T::TYPE_CONSTRUCTOR(precision, new_scale), |digits| {
        shift(digits).filter(|digits| T::is_valid_decimal_precision(*digits, precision))
    }))
}

/// Multiplies by ten to the power of `places`, if the result is whole and in range.
fn shifter<N: ArrowNativeTypeOp>(places: i32) -> impl Fn(N) -> Option<N> {
    let factor = N::usize_as(10).pow_checked(places.unsigned_abs()).ok();
    move |digits| match factor {
        _ if places == 0 || digits.is_zero() => Some(digits),
        Some(factor) if places > 0 => digits.mul_checked(factor).ok(),
        Some(factor) => digits.mod_wrapping(factor).is_zero().then(|| digits.div_wrapping(factor)),
        None => None,
    }
}

fn spelled_decimals<T>(array: &ArrayRef, to: &DataType) -> Result<ArrayRef>
where
    T: arrow::datatypes::ArrowPrimitiveType<Native: ryu::Float>,
{
    let (precision, scale) = decimal_shape(to).ok_or_else(|| never(array.data_type(), to))?;
    let wide = DataType::Decimal256(precision, scale);
    let decimals = map::<T, Decimal256Type>(array.as_primitive(), &wide, |value| {
        digits_of(value, scale)
            .filter(|digits| Decimal256Type::is_valid_decimal_precision(*digits, precision))
    });
    lossless(&decimals, to)
}

/// A float's shortest spelling, as the digits of a decimal with `scale` places.
fn digits_of(value: impl ryu::Float, scale: i8) -> Option<i256> {
    let mut buffer = ryu::Buffer::new();
    let spelling = buffer.format(value);
    let (number, exponent) = spelling.split_once('e').unwrap_or((spelling, "0"));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let mut digits = 0_i128;
    for digit in whole.trim_start_matches('-').chars().chain(fraction.chars()) {
        digits = digits * 10 + i128::from(digit.to_digit(10)?);
    }
    let digits = if whole.starts_with('-') { -digits } else { digits };
    let places = exponent.parse::<i32>().ok()? - fraction.len() as i32 + i32::from(scale);
    let narrow = shifter(places)(digits).map(i256::from_i128);
    narrow.or_else(|| shifter(places)(i256::from_i128(digits)))
}

/// The float whose shortest spelling is this decimal.
fn float_of(digits: i256, scale: i8) -> Option<f64> {
    // Up to 15 digits always come back, and one division of exact operands rounds correctly.
    const SURE: u128 = 10_u128.pow(15);
    if let (Some(small), 0..=18) = (digits.to_i128(), scale)
        && small.unsigned_abs() < SURE
    {
        return Some(small as i64 as f64 / 10_i64.pow(scale as u32) as f64);
    }
    let float: f64 = format!("{digits}e{}", -i32::from(scale)).parse().ok()?;
    (digits_of(float, scale) == Some(digits)).then_some(float)
}

/// The single-precision float that has the same value, or the same spelling.
fn narrow(value: f64) -> Option<f32> {
    let single = value as f32;
    let same = f64::from(single) == value
        || value.is_nan()
        || ryu::Buffer::new().format(single).parse() == Ok(value);
    same.then_some(single)
}
