//! What a column's cells have shown, and the type that follows from it.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use super::amount::Amount;
use super::number::{Number, non_finite};
use super::temporal::{Day, Moment, NANOS_PER_SECOND, Order, time_of_day};
use super::{Cell, DecimalMark, Rules, Syntax, fast, unpadded};

/// A set of things that some value has shown.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Facts(u32);

impl Facts {
    fn add(&mut self, fact: u32, holds: bool) {
        self.0 |= if holds { fact } else { 0 };
    }

    fn any(self, facts: u32) -> bool {
        self.0 & facts != 0
    }

    fn all(self, facts: u32) -> bool {
        self.0 & facts == facts
    }
}

// Facts about a column.
const VALUE: u32 = 1;
const NOT_FLAG: u32 = 1 << 1;
const NOT_TIME: u32 = 1 << 2;
const NOT_DATE: u32 = 1 << 3;
const NEEDS_ORDER: u32 = 1 << 4;
const NOT_DAY_FIRST: u32 = 1 << 5;
const NOT_MONTH_FIRST: u32 = 1 << 6;
const NO_CENTURY: u32 = 1 << 7;
const TIME_OF_DAY: u32 = 1 << 8;
const ZONED: u32 = 1 << 9;
const UNZONED: u32 = 1 << 10;
const NANOS: u32 = 1 << 11;
const BEYOND_NANOS: u32 = 1 << 12;
const FINE_TIME: u32 = 1 << 13;
/// A value that is not a number, even one with a currency, and does not stand in for one.
const NOT_AMOUNT: u32 = 1 << 14;
const AMOUNT: u32 = 1 << 15;
/// A value that is no plain number, but has its place among them.
const DRESSED: u32 = 1 << 16;

// Facts about a column when it is read with one decimal mark.
const NOT_NUMBER: u32 = 1;
const FINITE: u32 = 1 << 1;
const FRACTION: u32 = 1 << 2;
/// A spelling that only a float has: an exponent, NaN or an infinity.
const FLOAT: u32 = 1 << 3;
/// A spelling that only a number has.
const SURELY_NUMBER: u32 = 1 << 4;
const BARE_EXPONENT: u32 = 1 << 5;
/// `5.` or `123 456`, which alone are more likely an ordinal and a code.
const ODD_SPELLING: u32 = 1 << 6;
const POINT_GROUPS: u32 = 1 << 7;
const COMMA_GROUPS: u32 = 1 << 8;
const BEYOND_INT64: u32 = 1 << 9;
const BEYOND_FLOAT64: u32 = 1 << 10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Numbers {
    facts: Facts,
    whole_digits: u8,
    scale: u8,
}

/// What some cells of a column have shown about its type. It is a few bytes, and
/// [`merge`](Self::merge) is associative, so it does not matter where a survey was cut.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    facts: Facts,
    with_point: Numbers,
    with_comma: Numbers,
    /// What the first value that can be read in one way only has shown. A declared type goes by
    /// that, since a value that does not fit it must not change how the others are read.
    pub(super) first_mark: Option<DecimalMark>,
    pub(super) first_order: Option<Order>,
}

/// Why a column that looks like numbers or dates stays text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Doubt {
    Order,
    MixedOrders,
    Century,
    MixedZones,
    Mark,
    Exponent,
    Dressed,
}

/// The type that some evidence points to, and how to read values into it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Guess {
    pub data_type: DataType,
    pub mark: Option<DecimalMark>,
    pub order: Option<Order>,
    pub doubt: Option<Doubt>,
}

impl Guess {
    pub fn of(data_type: DataType) -> Self {
        Self { data_type, mark: None, order: None, doubt: None }
    }

    fn text(doubt: Option<Doubt>) -> Self {
        Self { doubt, ..Self::of(DataType::Utf8) }
    }
}

/// `true` or `false`, in any letter case.
#[inline]
pub(super) fn flag(text: &str) -> Option<bool> {
    let is_true = text.eq_ignore_ascii_case("true");
    (is_true || text.eq_ignore_ascii_case("false")).then_some(is_true)
}

impl Evidence {
    /// Takes in the next cells of the column. `None` is NULL.
    pub fn observe<'a, C: Cell<'a>>(
        &mut self,
        cells: impl IntoIterator<Item = Option<C>>,
        rules: &Rules,
    ) {
        let has_options = rules.date_format().is_some() || !rules.nulls().is_empty();
        let mut seen = [false; fast::SHAPES];
        let mut is_text = false;
        for cell in cells.into_iter().flatten() {
            if !has_options {
                let is_word = cell.text().as_bytes().first().is_some_and(|&byte| byte > b'9');
                if is_text && is_word
                    || fast::shape(cell)
                        .is_some_and(|shape| std::mem::replace(&mut seen[shape], true))
                {
                    continue;
                }
            }
            self.observe_one(cell.text(), rules);
            is_text = self.facts.all(NOT_FLAG | NOT_TIME | NOT_DATE | NOT_AMOUNT)
                && self.with_point.facts.any(NOT_NUMBER)
                && self.with_comma.facts.any(NOT_NUMBER);
        }
    }

    /// Takes in the next value of the column.
    pub fn observe_one(&mut self, text: &str, rules: &Rules) {
        let value = unpadded(text);
        if rules.is_missing(value) || rules.nulls().iter().any(|null| null == text) {
            return;
        }
        self.facts.add(VALUE, true);
        if !self.facts.any(NOT_FLAG) {
            self.facts.add(NOT_FLAG, rules.syntax == Syntax::Strings || flag(value).is_none());
        }
        // 3:16 may be a score or a verse.
        let time = time_of_day(value).filter(|_| value.len() > 4);
        self.facts.add(NOT_TIME, time.is_none());
        self.facts.add(FINE_TIME, time.is_some_and(|nanos| nanos % 1000 != 0));
        self.observe_number(value, rules);
        if rules.syntax == Syntax::Numbers {
            self.facts.add(NOT_DATE, true);
        } else {
            self.observe_moment(value, rules);
        }
        self.forget_ruled_out();
    }

    /// Takes in what the cells after these have shown.
    pub fn merge(&mut self, later: &Self) {
        self.facts.0 |= later.facts.0;
        self.with_point.merge(later.with_point);
        self.with_comma.merge(later.with_comma);
        self.first_mark = self.first_mark.or(later.first_mark);
        self.first_order = self.first_order.or(later.first_order);
        self.forget_ruled_out();
    }

    /// Keeps equal what differs only in facts about dates, once the column is no dates.
    fn forget_ruled_out(&mut self) {
        if self.facts.any(NOT_DATE) {
            let amounts = NOT_AMOUNT | AMOUNT | DRESSED;
            self.facts.0 &= VALUE | NOT_FLAG | NOT_TIME | NOT_DATE | FINE_TIME | amounts;
        }
        if self.facts.any(NOT_AMOUNT) {
            self.facts.0 &= !(AMOUNT | DRESSED);
        }
    }

    /// Whether any cell was neither NULL nor a marker for a missing value.
    pub fn has_values(&self) -> bool {
        self.facts.any(VALUE)
    }

    fn observe_number(&mut self, value: &str, rules: &Rules) {
        let read = |mark| {
            Number::parse(value, mark).filter(|_| rules.decimal().is_none_or(|only| only == mark))
        };
        let (point, comma) = (read(DecimalMark::Point), read(DecimalMark::Comma));
        if !self.facts.any(NOT_AMOUNT) {
            self.facts.0 |= match point.or(comma) {
                _ if rules.syntax == Syntax::Strings => NOT_AMOUNT,
                Some(number) if number.code_like => NOT_AMOUNT,
                Some(_) => AMOUNT,
                None => match Amount::of(value) {
                    Some(Amount::Dressed) => AMOUNT | DRESSED,
                    Some(Amount::StandIn) => DRESSED,
                    None => NOT_AMOUNT,
                },
            };
        }
        self.with_point.observe(value, point, rules);
        self.with_comma.observe(value, comma, rules);
        self.first_mark = self.first_mark.or(match (point, comma) {
            (Some(_), None) => Some(DecimalMark::Point),
            (None, Some(number)) if number.fraction.is_some() => Some(DecimalMark::Comma),
            _ => None,
        });
    }

    fn observe_moment(&mut self, value: &str, rules: &Rules) {
        let facts = &mut self.facts;
        let Some(moment) = Moment::parse(value, rules.date_format()) else {
            return facts.add(NOT_DATE, true);
        };
        let days = match moment.day {
            Day::Known(day) => [Some(day), None],
            Day::NoCentury => [None, None],
            Day::ByOrder { day_first, month_first } => {
                facts.add(NEEDS_ORDER, true);
                facts.add(NOT_DAY_FIRST, day_first.is_none());
                facts.add(NOT_MONTH_FIRST, month_first.is_none());
                self.first_order = self.first_order.or(match (day_first, month_first) {
                    (_, None) => Some(Order::DayFirst),
                    (None, _) => Some(Order::MonthFirst),
                    _ => None,
                });
                [day_first, month_first]
            }
        };
        let beyond_nanos = |day| moment.since_epoch(day, NANOS_PER_SECOND).is_none();
        facts.add(NO_CENTURY, moment.day == Day::NoCentury);
        facts.add(TIME_OF_DAY, moment.time.is_some());
        facts.add(if moment.offset.is_some() { ZONED } else { UNZONED }, true);
        facts.add(NANOS, moment.time.is_some_and(|nanos| nanos % 1000 != 0));
        facts.add(BEYOND_NANOS, days.into_iter().flatten().any(beyond_nanos));
    }

    /// The readings that no value has ruled out yet: flags, times, dates in each order, and numbers
    /// with each mark. With none left, the column is text for good.
    pub(super) fn readings(&self) -> [bool; 6] {
        let facts = self.facts;
        let dates = !facts.all(ZONED | UNZONED) && !facts.all(NANOS | BEYOND_NANOS);
        [
            !facts.any(NOT_FLAG),
            !facts.any(NOT_TIME),
            dates && !facts.any(NOT_DATE | NO_CENTURY | NOT_DAY_FIRST),
            dates && !facts.any(NOT_DATE | NO_CENTURY | NOT_MONTH_FIRST),
            self.with_point.is_possible(),
            self.with_comma.is_possible(),
        ]
    }

    pub(super) fn guess(&self, rules: &Rules) -> Guess {
        let facts = self.facts;
        let unit =
            |fine| if facts.any(fine) { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
        if !facts.any(VALUE) {
            Guess::text(None)
        } else if !facts.any(NOT_FLAG) {
            Guess::of(DataType::Boolean)
        } else if !facts.any(NOT_TIME) {
            Guess::of(DataType::Time64(unit(FINE_TIME)))
        } else if !facts.any(NOT_DATE) {
            self.guess_dates(unit(NANOS))
        } else {
            self.guess_numbers(rules)
        }
    }

    fn guess_dates(&self, unit: TimeUnit) -> Guess {
        let facts = self.facts;
        let doubts = [
            (facts.any(NO_CENTURY), Doubt::Century),
            (facts.all(NOT_DAY_FIRST | NOT_MONTH_FIRST), Doubt::MixedOrders),
            (facts.all(ZONED | UNZONED), Doubt::MixedZones),
            (facts.any(NEEDS_ORDER) && self.first_order.is_none(), Doubt::Order),
        ];
        let doubt = doubts.into_iter().find_map(|(holds, doubt)| holds.then_some(doubt));
        if doubt.is_some() || facts.all(NANOS | BEYOND_NANOS) {
            return Guess::text(doubt);
        }
        let data_type = if facts.any(TIME_OF_DAY) {
            DataType::Timestamp(unit, facts.any(ZONED).then(|| "UTC".into()))
        } else {
            DataType::Date32
        };
        Guess { order: self.first_order, ..Guess::of(data_type) }
    }

    fn guess_numbers(&self, rules: &Rules) -> Guess {
        let (point, comma) = (self.with_point, self.with_comma);
        let could_be_comma = point.facts.any(COMMA_GROUPS)
            || comma.facts.any(POINT_GROUPS) && rules.syntax == Syntax::CommaLikely;
        match (point.facts.any(NOT_NUMBER), comma.facts.any(NOT_NUMBER), rules.decimal()) {
            (true, true, _) => {
                Guess::text(self.facts.all(AMOUNT | DRESSED).then_some(Doubt::Dressed))
            }
            (_, _, Some(DecimalMark::Comma)) | (true, false, _) => comma.guess(DecimalMark::Comma),
            (false, false, None) if could_be_comma => Guess::text(Some(Doubt::Mark)),
            (false, ..) => point.guess(DecimalMark::Point),
        }
    }
}

impl Numbers {
    fn observe(&mut self, value: &str, number: Option<Number>, rules: &Rules) {
        let facts = &mut self.facts;
        if facts.any(NOT_NUMBER) {
            return;
        }
        let is_number = rules.syntax != Syntax::Strings
            && match number {
                None => non_finite(value).is_some(),
                Some(number) if number.code_like => false,
                Some(number) => {
                    let size = number.whole_digits + number.scale();
                    let is_modest = size < 100 && number.exponent.is_none_or(|e| e.abs() < 200);
                    is_modest || number.float::<f64>(value).is_some()
                }
            };
        if !is_number {
            return self.merge(Self { facts: Facts(NOT_NUMBER), ..Self::default() });
        }
        let Some(number) = number else { return facts.add(FLOAT, true) };
        let has_fraction = number.scale() > 0;
        let in_doubt = rules.decimal().is_none();
        facts.add(FINITE, true);
        facts.add(FRACTION, number.fraction.is_some());
        facts.add(FLOAT, number.exponent.is_some());
        facts.add(
            SURELY_NUMBER,
            has_fraction || number.signed_exponent || rules.syntax == Syntax::Numbers,
        );
        facts.add(BARE_EXPONENT, number.exponent.is_some());
        facts.add(ODD_SPELLING, number.fraction.is_some() && !has_fraction);
        match number.group {
            None => {}
            Some(b',') => facts.add(COMMA_GROUPS, true),
            Some(b'.') => facts.add(POINT_GROUPS, in_doubt),
            Some(_) => facts.add(ODD_SPELLING, in_doubt),
        }
        facts.add(BEYOND_INT64, number.exceeds_int64());
        facts.add(BEYOND_FLOAT64, number.exceeds_float64());
        let capped = |count: usize| count.try_into().unwrap_or(u8::MAX);
        self.whole_digits = self.whole_digits.max(capped(number.whole_digits));
        self.scale = self.scale.max(capped(number.scale()));
    }

    fn merge(&mut self, other: Self) {
        self.facts.0 |= other.facts.0;
        self.whole_digits = self.whole_digits.max(other.whole_digits);
        self.scale = self.scale.max(other.scale);
        if self.facts.any(NOT_NUMBER) {
            *self = Self { facts: Facts(NOT_NUMBER), ..Self::default() };
        }
    }

    fn fits_decimal(self) -> bool {
        !self.facts.any(FLOAT)
            && self.whole_digits.saturating_add(self.scale) <= DECIMAL128_MAX_PRECISION
    }

    fn is_possible(self) -> bool {
        !self.facts.any(NOT_NUMBER) && (!self.facts.any(BEYOND_FLOAT64) || self.fits_decimal())
    }

    fn guess(self, mark: DecimalMark) -> Guess {
        let facts = self.facts;
        if !self.is_possible() || !facts.any(FINITE) {
            return Guess::text(None);
        }
        if facts.any(POINT_GROUPS | BARE_EXPONENT | ODD_SPELLING) && !facts.any(SURELY_NUMBER) {
            let doubt = facts.any(BARE_EXPONENT).then_some(Doubt::Exponent);
            return Guess::text(facts.any(POINT_GROUPS).then_some(Doubt::Mark).or(doubt));
        }
        let data_type = if !facts.any(FRACTION | FLOAT | BEYOND_INT64) {
            DataType::Int64
        } else if facts.any(BEYOND_FLOAT64) {
            DataType::Decimal128(DECIMAL128_MAX_PRECISION, self.scale as i8)
        } else {
            DataType::Float64
        };
        Guess { mark: Some(mark), ..Guess::of(data_type) }
    }
}
