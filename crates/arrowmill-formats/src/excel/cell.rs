//! One cell's value, and how it is spelled as text.

use std::fmt::Write;

use chrono::{DateTime, NaiveDate};

pub(super) const MICROS_PER_DAY: i64 = 86_400_000_000;
/// Every whole number up to this is a float.
const EXACT_IN_FLOAT: u64 = 1 << 53;

/// Where some text lies in its grid.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Span {
    pub start: u32,
    pub end: u32,
}

/// What a cell holds. Times are microseconds, and days are counted from 1970.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Cell {
    Integer(i64),
    Float(f64),
    Flag(bool),
    Date(i32),
    Timestamp(i64),
    Time(i64),
    Duration(i64),
    /// One of the workbook's shared strings.
    Shared(u32),
    Text(Span),
    /// A whole number that its format pads with zeros, as it is shown.
    Code(Span),
    /// An error such as `#DIV/0!`, or a date that does not exist.
    Error(Span),
    /// A formula that was saved without its value.
    Uncalculated,
}

impl Cell {
    /// A number, which is an integer if it is whole.
    #[inline]
    pub fn number(value: f64) -> Self {
        let whole = value as i64;
        if whole.unsigned_abs() <= EXACT_IN_FLOAT {
            return if whole as f64 == value { Self::Integer(whole) } else { Self::Float(value) };
        }
        // The shortest digits are the ones that were typed; the float's exact value is not.
        value.to_string().parse().map_or(Self::Float(value), Self::Integer)
    }

    #[inline]
    pub fn is_text(self) -> bool {
        matches!(self, Self::Shared(_) | Self::Text(_))
    }

    /// Appends the spelling of a cell that has no text of its own.
    pub fn spell(self, out: &mut String) {
        // Writing to a string cannot fail.
        let _ = match self {
            Self::Integer(number) => out.write_str(itoa::Buffer::new().format(number)),
            Self::Float(number) => out.write_str(ryu::Buffer::new().format(number)),
            Self::Flag(flag) => write!(out, "{flag}"),
            Self::Date(day) => {
                NaiveDate::from_epoch_days(day).map_or(Ok(()), |day| write!(out, "{day}"))
            }
            Self::Timestamp(micros) => DateTime::from_timestamp_micros(micros)
                .map_or(Ok(()), |moment| write!(out, "{}", moment.naive_utc())),
            Self::Time(micros) | Self::Duration(micros) => spell_clock(micros, out),
            _ => Ok(()),
        };
    }
}

/// Whether a float gives back the same digits.
#[inline]
pub(super) fn survives_as_float(number: i64) -> bool {
    number.unsigned_abs() <= EXACT_IN_FLOAT || Cell::number(number as f64) == Cell::Integer(number)
}

fn spell_clock(micros: i64, out: &mut String) -> std::fmt::Result {
    let sign = if micros < 0 { "-" } else { "" };
    let (seconds, fraction) =
        (micros.unsigned_abs() / 1_000_000, micros.unsigned_abs() % 1_000_000);
    write!(out, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    match fraction {
        0 => Ok(()),
        _ if fraction.is_multiple_of(1000) => write!(out, ".{:03}", fraction / 1000),
        _ => write!(out, ".{fraction:06}"),
    }
}

/// A column's letters, such as `AB`. Columns are counted from 0.
pub(super) fn letters(column: usize) -> String {
    let before = if column < 26 { String::new() } else { letters(column / 26 - 1) };
    format!("{before}{}", char::from(b'A' + (column % 26) as u8))
}
