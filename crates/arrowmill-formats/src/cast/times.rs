//! Dates, times, timestamps and durations, into other units. Between a type with a zone and
//! one without, the clock is that of UTC, as it is for text.

use arrow::array::{Array, ArrayRef, AsArray, make_array};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Int64Type, IntervalDayTimeType, IntervalMonthDayNano, IntervalMonthDayNanoType,
    IntervalUnit, TimeUnit,
};

use super::{Cast, lossless, map, never};
use crate::Result;
use crate::values::is_utc;

const NANOS_A_DAY: i64 = 86_400_000_000_000;

/// What a type counts from. Only types of one kind have a common type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A date or a timestamp with no zone.
    WallClock,
    /// A timestamp with a zone.
    Instant,
    TimeOfDay,
    Duration,
}

/// A type's kind, and the nanoseconds in one of its ticks.
pub(super) fn scale_of(data_type: &DataType) -> Option<(Kind, i64)> {
    let nanos = |unit: &TimeUnit| match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    Some(match data_type {
        DataType::Date32 => (Kind::WallClock, NANOS_A_DAY),
        DataType::Date64 => (Kind::WallClock, 1_000_000),
        DataType::Timestamp(unit, None) => (Kind::WallClock, nanos(unit)),
        DataType::Timestamp(unit, Some(_)) => (Kind::Instant, nanos(unit)),
        DataType::Time32(unit) | DataType::Time64(unit) => (Kind::TimeOfDay, nanos(unit)),
        DataType::Duration(unit) => (Kind::Duration, nanos(unit)),
        _ => return None,
    })
}

pub(super) fn convert(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    let from = array.data_type();
    let (Some((kind, tick)), Some((new_kind, new_tick))) = (scale_of(from), scale_of(to)) else {
        return to_intervals(array, to);
    };
    match (kind, new_kind) {
        _ if kind == new_kind => {}
        (Kind::WallClock, Kind::Instant) if !is_in_utc(to) => {
            return Err(never(from, to).with_help(
                "They have no time zone, and the column is not in UTC: give one in SQL, with \
                 `AT TIME ZONE`.",
            ));
        }
        (Kind::WallClock, Kind::Instant) | (Kind::Instant, Kind::WallClock) => {}
        _ => return Err(never(from, to)),
    }
    let is_date = matches!(to, DataType::Date32 | DataType::Date64);
    if tick == new_tick && !is_date {
        return Ok(Cast::clean(relabel(array, to)?));
    }
    // A Date64 counts milliseconds, but only whole days of them.
    let step = (if is_date { NANOS_A_DAY } else { new_tick } / tick).max(1);
    let (times, by) = ((tick / new_tick).max(1), (new_tick / tick).max(1));
    let rescale = |count: i64| (count % step == 0).then(|| (count / by).checked_mul(times))?;
    let counts =
        map::<Int64Type, Int64Type>(ticks(array)?.as_primitive(), &DataType::Int64, rescale);
    let result = relabel(&cast(&counts, &storage(to))?, to)?;
    let why = match (step, is_date) {
        (1, _) => ": it is out of range",
        (_, true) => " without losing its time of day",
        (_, false) => " without losing a fraction of a second",
    };
    Ok(Cast::of_lost(array, result, why))
}

fn is_in_utc(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(_, Some(zone)) if is_utc(zone))
}

fn to_intervals(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    let from = array.data_type();
    let result = match (from, scale_of(from)) {
        _ if *to != DataType::Interval(IntervalUnit::MonthDayNano) => return Err(never(from, to)),
        (DataType::Interval(IntervalUnit::YearMonth), _) => lossless(array, to)?,
        (DataType::Interval(IntervalUnit::DayTime), _) => {
            map::<IntervalDayTimeType, IntervalMonthDayNanoType>(array.as_primitive(), to, |span| {
                let nanos = i64::from(span.milliseconds) * 1_000_000;
                Some(IntervalMonthDayNano::new(0, span.days, nanos))
            })
        }
        (_, Some((Kind::Duration, tick))) => {
            map::<Int64Type, IntervalMonthDayNanoType>(ticks(array)?.as_primitive(), to, |count| {
                Some(IntervalMonthDayNano::new(0, 0, count.checked_mul(tick)?))
            })
        }
        _ => return Err(never(from, to)),
    };
    Ok(Cast::of_lost(array, result, ": it is out of range"))
}

fn storage(data_type: &DataType) -> DataType {
    if data_type.primitive_width() == Some(4) { DataType::Int32 } else { DataType::Int64 }
}

fn ticks(array: &ArrayRef) -> Result<ArrayRef> {
    lossless(&relabel(array, &storage(array.data_type()))?, &DataType::Int64)
}

/// The same bits under another type of the same width.
pub(super) fn relabel(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(make_array(array.to_data().into_builder().data_type(to.clone()).build()?))
}
