//! Reading one value, in any spelling, into a type that holds it exactly.

use arrow::datatypes::i256;

use super::evidence::flag;
use super::number::{Number, non_finite};
use super::temporal::{Day, Moment, Order, in_units, time_of_day};
use super::typing::{DATE_HELP, DECIMAL_HELP};
use super::{DecimalMark, Syntax, Typing, sql_type_name};
use crate::{Error, ErrorKind, Place, quoted};

/// Why a value has no place in its column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Misfit {
    /// It is not that kind of value.
    Spelling,
    /// It would be rounded or cut, or is out of range.
    Inexact,
    /// It depends on a decimal mark that the column has not settled.
    UnsettledMark,
    /// It depends on an order of day and month that the column has not settled.
    UnsettledOrder,
    /// It has another decimal mark than the column.
    OtherMark,
    /// It has another order than the column, or no century.
    OtherDate,
    /// It has no zone, and the column's is not UTC.
    NoZone,
}

type Read<T> = Result<T, Misfit>;

impl Typing {
    pub(super) fn misfit(&self, kind: ErrorKind, value: &str, misfit: Misfit) -> Error {
        let (column, sql_type) = (&self.column, sql_type_name(self.data_type()));
        let retype = format!("Correct it, or give `types.{column}` a type that holds it.");
        let (cause, help) = match misfit {
            Misfit::Spelling => (
                format!("is not a valid {sql_type}"),
                &*format!("Correct it, list it in `nulls`, or set `types.{column}=text`."),
            ),
            Misfit::Inexact => (format!("does not fit {sql_type} exactly"), &*retype),
            Misfit::UnsettledMark => {
                ("depends on the decimal mark, which is not known".to_owned(), DECIMAL_HELP)
            }
            Misfit::UnsettledOrder => {
                ("depends on the order of day and month, which is not known".to_owned(), DATE_HELP)
            }
            Misfit::OtherMark => {
                ("has another decimal mark than its column".to_owned(), DECIMAL_HELP)
            }
            Misfit::OtherDate => (format!("cannot be read as a {sql_type} here"), DATE_HELP),
            Misfit::NoZone => ("has no zone, and its column is not in UTC".to_owned(), &*retype),
        };
        Error::new(kind, format!("{} {cause}", quoted(value)))
            .with_help(help)
            .at(Place::default().column(column))
    }

    pub(super) fn read_flag(value: &str) -> Read<bool> {
        let among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(value));
        flag(value)
            .or_else(|| among(["1", "t", "y", "yes", "on"]).then_some(true))
            .or_else(|| among(["0", "f", "n", "no", "off"]).then_some(false))
            .ok_or(Misfit::Spelling)
    }

    fn read_number<'a>(&self, value: &'a str) -> Read<Number<'a>> {
        let parse = |mark| Number::parse(value, mark);
        if let Some(mark) = self.guess.mark {
            return parse(mark).ok_or_else(|| {
                let other = parse(DecimalMark::Point).or(parse(DecimalMark::Comma));
                other.map_or(Misfit::Spelling, |_| Misfit::OtherMark)
            });
        }
        let points_in_doubt = self.rules.syntax == Syntax::CommaLikely && value.contains('.');
        match (parse(DecimalMark::Point), parse(DecimalMark::Comma)) {
            (None, None) => Err(Misfit::Spelling),
            (Some(number), None) => Ok(number),
            (Some(number), Some(_)) if !points_in_doubt && !value.contains(',') => Ok(number),
            (_, Some(_)) => Err(Misfit::UnsettledMark),
        }
    }

    pub(super) fn read_decimal(&self, value: &str, precision: u8, scale: i8) -> Read<i256> {
        self.read_number(value)?.scaled(precision, scale).ok_or(Misfit::Inexact)
    }

    pub(super) fn read_integer<T: TryFrom<i128>>(&self, value: &str) -> Read<T> {
        let wide = self.read_decimal(value, 20, 0)?.as_i128();
        wide.try_into().map_err(|_| Misfit::Inexact)
    }

    pub(super) fn read_float64(&self, value: &str) -> Read<f64> {
        if let Some(float) = non_finite(value) {
            return Ok(float);
        }
        let number = self.read_number(value)?;
        let is_exact = |float: &f64| !number.exceeds_float64() || number.survives_as(*float);
        number.float(value).filter(is_exact).ok_or(Misfit::Inexact)
    }

    pub(super) fn read_float32(&self, value: &str) -> Read<f32> {
        if let Some(float) = non_finite(value) {
            return Ok(float as f32);
        }
        let number = self.read_number(value)?;
        let is_exact = |float: &f32| {
            number.significant_digits() <= f32::DIGITS as usize && float.is_normal()
                || number.survives_as(f64::from(*float))
        };
        number.float(value).filter(is_exact).ok_or(Misfit::Inexact)
    }

    pub(super) fn read_time(value: &str, per_second: i64) -> Read<i64> {
        in_units(time_of_day(value).ok_or(Misfit::Spelling)?, per_second).ok_or(Misfit::Inexact)
    }

    fn read_moment(&self, value: &str) -> Read<(i32, Moment)> {
        let moment = Moment::parse(value, self.rules.date_format()).ok_or(Misfit::Spelling)?;
        let day = match (moment.day, self.guess.order) {
            (Day::Known(day), _) => Some(day),
            (Day::NoCentury, _) => None,
            (Day::ByOrder { day_first, .. }, Some(Order::DayFirst)) => day_first,
            (Day::ByOrder { month_first, .. }, Some(Order::MonthFirst)) => month_first,
            (Day::ByOrder { day_first, month_first }, None) if day_first == month_first => {
                day_first
            }
            (Day::ByOrder { .. }, None) => return Err(Misfit::UnsettledOrder),
        };
        Ok((day.ok_or(Misfit::OtherDate)?, moment))
    }

    pub(super) fn read_date(&self, value: &str) -> Read<i32> {
        let (day, moment) = self.read_moment(value)?;
        let is_whole_day = moment.time.unwrap_or(0) == 0 && moment.offset.unwrap_or(0) == 0;
        is_whole_day.then_some(day).ok_or(Misfit::Inexact)
    }

    pub(super) fn read_timestamp(&self, value: &str, per_second: i64, utc: bool) -> Read<i64> {
        let (day, moment) = self.read_moment(value)?;
        if !utc && moment.offset.is_none() {
            return Err(Misfit::NoZone);
        }
        moment.since_epoch(day, per_second).ok_or(Misfit::Inexact)
    }
}

/// Appends a value's bytes: those that `\x` and hexadecimal digits spell, else its own.
pub(super) fn read_binary(value: &str, bytes: &mut Vec<u8>) {
    let is_hex = |hex: &&str| {
        hex.len().is_multiple_of(2) && hex.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    match value.strip_prefix("\\x").filter(is_hex) {
        Some(hex) => bytes.extend(
            (0..hex.len())
                .step_by(2)
                .filter_map(|at| u8::from_str_radix(&hex[at..at + 2], 16).ok()),
        ),
        None => bytes.extend_from_slice(value.as_bytes()),
    }
}
