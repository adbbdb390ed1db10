//! Day counts and ISO 8601 text to dates, times and durations.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, Timelike};

use super::cell::{Cell, MICROS_PER_DAY};
use super::shown::Shown;

/// More days than lie between any two dates that have four-digit years.
const MOST_DAYS: f64 = 3_700_000.0;
/// The years 1 to 9999, in days from 1970.
const DAYS: std::ops::RangeInclusive<i64> = -719_162..=2_932_896;
/// A time of day with fewer days than this before it is a sum of hours, not a moment in 1900.
const LONGEST_SUM: i64 = 366;

/// The day that a workbook counts from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Epoch {
    #[default]
    Of1900,
    Of1904,
}

impl Epoch {
    pub fn new(is_1904: bool) -> Self {
        if is_1904 { Self::Of1904 } else { Self::Of1900 }
    }

    /// What a count of days means in a cell that is `shown` as a date or a time. A count that no
    /// date has stays a number. The error is a day that only spreadsheets have.
    #[inline]
    pub fn read(self, serial: f64, shown: &Shown) -> Result<Cell, &'static str> {
        if !(-MOST_DAYS..MOST_DAYS).contains(&serial) {
            return Ok(Cell::number(serial));
        }
        // Spreadsheets keep milliseconds; what is finer is the float's error.
        let micros = (serial * 86_400_000.0).round() as i64 * 1000;
        let (days, time) = (micros.div_euclid(MICROS_PER_DAY), micros.rem_euclid(MICROS_PER_DAY));
        let zero = match (shown, self, days) {
            (Shown::Duration, ..) => return Ok(Cell::Duration(micros)),
            (Shown::Time | Shown::Moment, _, 0) => return Ok(Cell::Time(time)),
            (Shown::Time, _, ..LONGEST_SUM) => return Ok(Cell::Duration(micros)),
            (_, Self::Of1904, _) => -24_107,
            (_, _, 0) if time != 0 => return Ok(Cell::Time(time)),
            (_, _, 0) => return Err("1900-01-00"),
            // The 1900 system takes that year for a leap year.
            (_, _, 1..60) => -25_568,
            (_, _, 60) => return Err("1900-02-29"),
            _ => -25_569,
        };
        let day = zero + days;
        Ok(match shown {
            _ if !DAYS.contains(&day) => Cell::number(serial),
            Shown::Date | Shown::Moment if time == 0 => Cell::Date(day as i32),
            _ => Cell::Timestamp(day * MICROS_PER_DAY + time),
        })
    }
}

/// A date, a time or both, as strict xlsx files and ods files store them.
pub(super) fn iso_moment(text: &str, shown: &Shown) -> Option<Cell> {
    let text = text.strip_suffix('Z').unwrap_or(text);
    let clock = |time: NaiveTime| {
        let seconds = i64::from(time.num_seconds_from_midnight());
        seconds * 1_000_000 + i64::from((time.nanosecond() + 500) / 1000)
    };
    let (day, time) = match (text.parse::<NaiveDateTime>(), text.parse::<NaiveDate>()) {
        (Ok(moment), _) => (moment.date(), Some(clock(moment.time()))),
        (_, Ok(day)) => (day, None),
        _ => return text.parse().ok().map(|time| from_clock(clock(time))),
    };
    let day = day.to_epoch_days();
    DAYS.contains(&day.into()).then(|| match (time, shown) {
        (None, _) | (Some(0), Shown::Date) => Cell::Date(day),
        (Some(time), _) => Cell::Timestamp(i64::from(day) * MICROS_PER_DAY + time),
    })
}

/// A length of time such as `PT12H30M05S`, which is how ods files store times of day too.
pub(super) fn iso_duration(text: &str) -> Option<Cell> {
    let (sign, text) = text.strip_prefix('-').map_or((1.0, text), |text| (-1.0, text));
    let text = text.strip_prefix('P')?;
    let (days, clock) = text.split_once('T').unwrap_or((text, ""));
    let mut seconds = 0.0;
    for (mut rest, units) in
        [(days, &[('D', 86_400.0)][..]), (clock, &[('H', 3600.0), ('M', 60.0), ('S', 1.0)])]
    {
        for (unit, size) in units {
            if let Some((count, after)) = rest.split_once(*unit) {
                seconds += count.parse::<f64>().ok()? * size;
                rest = after;
            }
        }
        if !rest.is_empty() {
            return None;
        }
    }
    (seconds.abs() < MOST_DAYS * 86_400.0)
        .then(|| from_clock((sign * seconds * 1000.0).round() as i64 * 1000))
}

fn from_clock(micros: i64) -> Cell {
    if (0..MICROS_PER_DAY).contains(&micros) { Cell::Time(micros) } else { Cell::Duration(micros) }
}
