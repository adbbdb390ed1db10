//! Dates, times and spans in ISO 8601.
//!
//! chrono, which Arrow formats with, covers only a part of the range that Arrow's types hold.

use arrow::datatypes::TimeUnit;
use chrono::{Datelike, NaiveDate};

const DAY_SECONDS: i64 = 86_400;
const SECOND_NANOS: i64 = 1_000_000_000;

/// How many of a unit make a second.
fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => SECOND_NANOS,
    }
}

/// The date so many days after 1970-01-01. A year beyond four digits has a sign.
pub(super) fn date(days: i64, out: &mut Vec<u8>) {
    // The calendar repeats every 400 years.
    const CYCLE_DAYS: i64 = 146_097;

    let date = NaiveDate::from_epoch_days(days.rem_euclid(CYCLE_DAYS) as i32).unwrap_or_default();
    let year = i64::from(date.year()) + 400 * days.div_euclid(CYCLE_DAYS);
    match year {
        ..0 => out.push(b'-'),
        0..10_000 => {}
        10_000.. => out.push(b'+'),
    }
    padded(year.unsigned_abs(), 4, out);
    out.push(b'-');
    padded(date.month().into(), 2, out);
    out.push(b'-');
    padded(date.day().into(), 2, out);
}

/// The time so long after midnight.
pub(super) fn time(value: i64, unit: TimeUnit, out: &mut Vec<u8>) {
    if value < 0 {
        out.push(b'-');
    }
    let seconds = (value / per_second(unit)).unsigned_abs();
    padded(seconds / 3600, 2, out);
    out.push(b':');
    padded(seconds / 60 % 60, 2, out);
    out.push(b':');
    padded(seconds % 60, 2, out);
    fraction(value, unit, out);
}

/// The date and time so long after 1970 began.
pub(super) fn timestamp(value: i64, unit: TimeUnit, out: &mut Vec<u8>) {
    let day = DAY_SECONDS * per_second(unit);
    date(value.div_euclid(day), out);
    out.push(b'T');
    time(value.rem_euclid(day), unit, out);
}

/// A span such as `P1M2DT3.5S`, in which each part has its own sign.
pub(super) fn span(months: i32, days: i32, rest: i64, unit: TimeUnit, out: &mut Vec<u8>) {
    let mut digits = itoa::Buffer::new();
    out.push(b'P');
    for (count, letter) in [(months, b'M'), (days, b'D')] {
        if count != 0 {
            out.extend_from_slice(digits.format(count).as_bytes());
            out.push(letter);
        }
    }
    if rest != 0 || (months, days) == (0, 0) {
        out.extend_from_slice(if rest < 0 { b"T-" } else { b"T" });
        padded((rest / per_second(unit)).unsigned_abs(), 1, out);
        fraction(rest, unit, out);
        out.push(b'S');
    }
}

/// The part of `value` below a second, in as many groups of three digits as it needs.
fn fraction(value: i64, unit: TimeUnit, out: &mut Vec<u8>) {
    let nanos = (value % per_second(unit) * (SECOND_NANOS / per_second(unit))).unsigned_abs();
    let (digits, width) = match nanos {
        0 => return,
        _ if nanos.is_multiple_of(1_000_000) => (nanos / 1_000_000, 3),
        _ if nanos.is_multiple_of(1_000) => (nanos / 1_000, 6),
        _ => (nanos, 9),
    };
    out.push(b'.');
    padded(digits, width, out);
}

#[inline]
fn padded(number: u64, width: usize, out: &mut Vec<u8>) {
    if width == 2 && number < 100 {
        return out.extend_from_slice(&[b'0' + number as u8 / 10, b'0' + number as u8 % 10]);
    }
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(number).as_bytes();
    out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
    out.extend_from_slice(digits);
}
