//! Numbers that are dressed for reading, such as `£1,234.56`, `(12.00)`, `12.00-` and `5%`.
//!
//! They stay text: a number would lose the currency, and could be read with the wrong sign or scale.

use super::DecimalMark;
use super::number::Number;

const SPREADSHEET_ERRORS: [&str; 6] = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"];

/// How a value that is no plain number could belong in a column of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Amount {
    Dressed,
    /// A dash or a spreadsheet's error.
    StandIn,
}

impl Amount {
    pub fn of(value: &str) -> Option<Self> {
        if matches!(value, "-" | "–") || SPREADSHEET_ERRORS.contains(&value) {
            return Some(Self::StandIn);
        }
        let is_dress = |c: char| "-−()%$£€¥₹₽₩".contains(c) || c.is_whitespace();
        let bare = value.trim_matches(is_dress);
        let is_wide = |c: char| matches!(c, '０'..='９' | '．' | '，' | '－');
        let is_number = |mark| Number::parse(bare, mark).is_some_and(|number| !number.code_like);
        let is_dressed = match bare.chars().next()? {
            first if is_wide(first) => bare.chars().all(is_wide),
            _ => {
                bare.len() < value.len()
                    && [DecimalMark::Point, DecimalMark::Comma].into_iter().any(is_number)
            }
        };
        is_dressed.then_some(Self::Dressed)
    }
}
