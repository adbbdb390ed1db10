//! The spelling of dates and times.

use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{DateTime, NaiveDate, Timelike};
use serde::{Deserialize, Serialize};

use super::number::digits;
use crate::{Error, Result};

pub(super) const NANOS_PER_SECOND: i64 = 1_000_000_000;
pub(super) const SECONDS_PER_DAY: i64 = 86_400;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// Which comes first in a date such as 04/05/2025.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Order {
    DayFirst,
    MonthFirst,
}

/// A day, as far as its own spelling tells. Days are counted from 1970-01-01.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Day {
    Known(i32),
    /// What it is in each order. It is a date in at least one.
    ByOrder {
        day_first: Option<i32>,
        month_first: Option<i32>,
    },
    /// The year has two digits.
    NoCentury,
}

/// A date, perhaps with a time of day and a zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Moment {
    pub day: Day,
    /// Nanoseconds since midnight.
    pub time: Option<i64>,
    /// Seconds ahead of UTC.
    pub offset: Option<i32>,
}

impl Moment {
    pub fn parse(text: &str, format: Option<&DateFormat>) -> Option<Self> {
        let Some(format) = format else { return Self::parse_common(text) };
        format.parse(text).or_else(|| format.adapt(text, Self::parse_common(text)?))
    }

    fn parse_common(text: &str) -> Option<Self> {
        let mut scanner = Scanner(text.as_bytes());
        let day = scanner.day()?;
        if scanner.0.is_empty() {
            return Some(Self { day, time: None, offset: None });
        }
        if !(scanner.eat("T") || scanner.eat(" ") || scanner.eat(", ")) {
            return None;
        }
        let time = scanner.time()?;
        let offset = if scanner.0.is_empty() { None } else { Some(scanner.offset()?) };
        scanner.0.is_empty().then_some(Self { day, time: Some(time), offset })
    }

    /// The time since 1970 in units of which a second has `per_second`, if that is exact.
    pub fn since_epoch(&self, day: i32, per_second: i64) -> Option<i64> {
        let seconds = i64::from(day) * SECONDS_PER_DAY - i64::from(self.offset.unwrap_or(0));
        let time = in_units(self.time.unwrap_or(0), per_second)?;
        (i128::from(seconds) * i128::from(per_second) + i128::from(time)).try_into().ok()
    }
}

/// Nanoseconds in units of which a second has `per_second`, if that is exact.
pub(super) fn in_units(nanos: i64, per_second: i64) -> Option<i64> {
    let unit = NANOS_PER_SECOND / per_second;
    (nanos % unit == 0).then_some(nanos / unit)
}

/// A time of day alone, in nanoseconds since midnight.
pub(super) fn time_of_day(text: &str) -> Option<i64> {
    let mut scanner = Scanner(text.as_bytes());
    scanner.time().filter(|_| scanner.0.is_empty())
}

/// Days since 1970-01-01, if there is such a date. The year has at most four digits.
#[inline]
pub(super) fn epoch_day(year: u32, month: u32, day: u32) -> Option<i32> {
    const LENGTHS: [u8; 13] = [0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    const SINCE_MARCH: [u16; 13] = [0, 306, 337, 0, 31, 61, 92, 122, 153, 184, 214, 245, 275];

    if day.wrapping_sub(1) >= u32::from(*LENGTHS.get(month as usize)?) || year == 0 {
        let leap =
            year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
        if !(leap && year > 0 && month == 2 && day == 29) {
            return None;
        }
    }
    // In years that start in March, the leap day comes last.
    let year = year - u32::from(month <= 2);
    let century = year / 100;
    let days = year * 1461 / 4 - century + century / 4;
    Some((days + u32::from(SINCE_MARCH[month as usize]) + day) as i32 - 719_469)
}

struct Scanner<'a>(&'a [u8]);

impl Scanner<'_> {
    fn eat(&mut self, prefix: &str) -> bool {
        self.0.strip_prefix(prefix.as_bytes()).map(|rest| self.0 = rest).is_some()
    }

    fn expect(&mut self, prefix: &str) -> Option<()> {
        self.eat(prefix).then_some(())
    }

    /// A run of `least` to `most` digits.
    fn number(&mut self, least: usize, most: usize) -> Option<u32> {
        let (run, rest) = digits(self.0);
        (least..=most).contains(&run.len()).then(|| {
            self.0 = rest;
            run.iter().fold(0, |number, digit| number * 10 + u32::from(digit - b'0'))
        })
    }

    fn separator(&mut self) -> Option<&'static str> {
        ["-", "/", ".", " "].into_iter().find(|separator| self.eat(separator))
    }

    /// An English month's name, whole or in three letters.
    fn month_name(&mut self) -> Option<u32> {
        let letters = self.0.iter().take(10).take_while(|byte| byte.is_ascii_alphabetic()).count();
        let (word, rest) = self.0.split_at(letters);
        let month = MONTHS.iter().position(|name| {
            (letters == 3 || letters == name.len() || word.eq_ignore_ascii_case(b"sept"))
                && name
                    .as_bytes()
                    .get(..letters)
                    .is_some_and(|name| name.eq_ignore_ascii_case(word))
        })?;
        self.0 = rest;
        Some(month as u32 + 1)
    }

    fn day(&mut self) -> Option<Day> {
        if let Some(year) = self.number(4, 4) {
            let separator = self.separator().filter(|separator| *separator != " ")?;
            // 2024.1.3 is a version.
            let least = if separator == "." { 2 } else { 1 };
            let month = self.number(least, 2).or_else(|| self.month_name())?;
            self.expect(separator)?;
            return epoch_day(year, month, self.number(least, 2)?).map(Day::Known);
        }
        let Some(first) = self.number(1, 2) else {
            let month = self.month_name()?;
            let separator = self.separator()?;
            let day = self.number(1, 2)?;
            self.eat(",");
            self.expect(separator)?;
            return self.year_of(month, day);
        };
        let separator = self.separator()?;
        let Some(second) = self.number(1, 2) else {
            let month = self.month_name()?;
            self.expect(separator)?;
            return self.year_of(month, first);
        };
        self.expect(separator).filter(|()| separator != " ")?;
        let Some(year) = self.number(4, 4) else {
            // 1.2.10 is a version, and 12-04-56 a code.
            self.number(2, 2).filter(|_| separator == "/")?;
            let date = epoch_day(2000, second, first).or(epoch_day(2000, first, second));
            return date.map(|_| Day::NoCentury);
        };
        let day_first = epoch_day(year, second, first);
        let month_first = epoch_day(year, first, second);
        day_first.or(month_first).map(|_| Day::ByOrder { day_first, month_first })
    }

    fn year_of(&mut self, month: u32, day: u32) -> Option<Day> {
        match self.number(4, 4) {
            Some(year) => epoch_day(year, month, day).map(Day::Known),
            None => self.number(2, 2).and(epoch_day(2000, month, day)).map(|_| Day::NoCentury),
        }
    }

    fn time(&mut self) -> Option<i64> {
        let mut hour = self.number(1, 2)?;
        self.expect(":")?;
        let minute = self.number(2, 2)?;
        let (mut second, mut nanos) = (0, 0);
        if self.eat(":") {
            second = self.number(2, 2)?;
            if self.eat(".") || self.eat(",") {
                let (fraction, rest) = digits(self.0);
                if fraction.is_empty() || fraction.iter().skip(9).any(|&digit| digit != b'0') {
                    return None;
                }
                let padded = fraction.iter().chain(&[b'0'; 9]).take(9);
                nanos = padded.fold(0, |nanos, digit| nanos * 10 + i64::from(digit - b'0'));
                self.0 = rest;
            }
        }
        if let [half @ (b'A' | b'a' | b'P' | b'p'), b'M' | b'm', rest @ ..] =
            self.0.strip_prefix(b" ").unwrap_or(self.0)
        {
            if !(1..=12).contains(&hour) {
                return None;
            }
            hour = hour % 12 + if half.eq_ignore_ascii_case(&b'p') { 12 } else { 0 };
            self.0 = rest;
        }
        (hour < 24 && minute < 60 && second < 60)
            .then(|| i64::from(hour * 3600 + minute * 60 + second) * NANOS_PER_SECOND + nanos)
    }

    fn offset(&mut self) -> Option<i32> {
        let spaced = self.eat(" ");
        if self.eat("Z") || self.eat("z") || self.eat("UTC") || self.eat("GMT") {
            return Some(0);
        }
        let sign = if self.eat("+") { 1 } else { self.expect("-").map(|()| -1)? };
        let (hours, minutes) = match self.number(4, 4) {
            Some(both) => (both / 100, both % 100),
            None => (self.number(2, 2)?, if self.eat(":") { self.number(2, 2)? } else { 0 }),
        };
        // No zone is this far behind: 09:00-17:00 is a span of time.
        let most = if sign < 0 && !spaced { 12 } else { 18 };
        (hours <= most && minutes < 60).then(|| sign * (hours * 3600 + minutes * 60) as i32)
    }
}

/// The `date_format` option, checked.
#[derive(Debug)]
pub(super) struct DateFormat {
    items: Vec<Item<'static>>,
    /// The length of a date in this format, where it is all digits.
    width: usize,
    order: Order,
    year_first: bool,
}

impl DateFormat {
    pub fn new(pattern: &str) -> Result<Self> {
        let wrong = || {
            Error::invalid(format!("{pattern:?} is not a pattern for a whole date"))
                .with_help("Write it as for strftime, such as `%d/%m/%Y` or `%m/%d/%y %H:%M`.")
                .under("date_format")
        };
        let items = StrftimeItems::new(pattern).parse_to_owned().map_err(|_| wrong())?;
        // 2033-11-22 10:00:00, in which each part can be found again.
        let probe = DateTime::from_timestamp(2_016_266_400, 0).ok_or_else(wrong)?;
        let mut shown = String::new();
        probe.format_with_items(items.iter()).write_to(&mut shown).map_err(|_| wrong())?;
        let (day, month) = (shown.find("22"), shown.find("11").or(shown.find("Nov")));
        let order = if day < month { Order::DayFirst } else { Order::MonthFirst };
        let format = Self { items, width: shown.len(), order, year_first: shown.find("33") < day };
        let expected = epoch_day(2033, 11, 22).map(Day::Known);
        if format.parse(&shown).map(|moment| moment.day) != expected {
            return Err(wrong());
        }
        Ok(format)
    }

    fn parse(&self, text: &str) -> Option<Moment> {
        // chrono would read 123456 as 1234-5-6.
        if text.len() != self.width && text.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let mut parsed = Parsed::new();
        chrono::format::parse(&mut parsed, text, self.items.iter()).ok()?;
        // It would also read 25 as the year 25.
        if parsed.year().is_some_and(|year| !(1000..=9999).contains(&year)) {
            return None;
        }
        let offset = parsed.offset();
        let (date, time) = if parsed.hour_mod_12().is_some() || parsed.timestamp().is_some() {
            let moment = parsed.to_naive_datetime_with_offset(offset.unwrap_or(0)).ok()?;
            let seconds = i64::from(moment.num_seconds_from_midnight());
            let nanos = Some(i64::from(moment.nanosecond())).filter(|&n| n < NANOS_PER_SECOND)?;
            (moment.date(), Some(seconds * NANOS_PER_SECOND + nanos))
        } else {
            (parsed.to_naive_date().ok()?, offset.map(|_| 0))
        };
        let day = (date - NaiveDate::default()).num_days().try_into().ok()?;
        Some(Moment { day: Day::Known(day), time, offset })
    }

    /// Reads a date in one of the common spellings with this format's order of day and month.
    fn adapt(&self, text: &str, moment: Moment) -> Option<Moment> {
        let day = match (moment.day, self.year_first, self.order) {
            (Day::ByOrder { day_first, .. }, false, Order::DayFirst) => Day::Known(day_first?),
            (Day::ByOrder { month_first, .. }, false, Order::MonthFirst) => {
                Day::Known(month_first?)
            }
            (_, true, Order::DayFirst) if digits(text.as_bytes()).0.len() == 4 => return None,
            (day, ..) => day,
        };
        Some(Moment { day, ..moment })
    }
}
