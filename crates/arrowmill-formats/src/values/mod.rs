//! What text means: guessing a column's type from its cells, and converting cells to arrays.
//!
//! A reader checks the options into [`Rules`], gathers [`Evidence`] for each column, settles that
//! into a [`Typing`], and has the typing convert each chunk's cells. All of it works a column at a
//! time, over any iterator of [`Cell`]s.
//!
//! Arrow's own parsers will not do: they round decimals, cut times, take leading zeros for numbers,
//! and cannot say which value failed.

mod amount;
mod convert;
mod evidence;
mod exact;
mod fast;
mod number;
mod options;
mod rules;
mod sql_types;
mod temporal;
#[cfg(test)]
mod tests;
mod typing;

pub use self::convert::{Converted, Fault};
pub use self::evidence::Evidence;
pub use self::options::{DecimalMark, Types, ValueOptions};
pub use self::rules::{Rules, Syntax};
pub use self::sql_types::{parse_sql_type, sql_type_name};
pub use self::typing::{Coverage, Typing};

/// The text of one value, however its format stores it. `&str` is one.
pub trait Cell<'a>: Copy {
    /// The text.
    fn text(self) -> &'a str;

    /// The length of the text, which may be known without slicing it.
    #[inline]
    fn byte_len(self) -> usize {
        self.text().len()
    }

    /// The first eight bytes, little-endian. Those past the end of the text may hold anything, so a
    /// cell that lies inside a larger buffer can do this with one load.
    #[inline]
    fn head(self) -> u64 {
        let bytes = self.text().as_bytes();
        match bytes.first_chunk() {
            Some(head) => u64::from_le_bytes(*head),
            None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        }
    }
}

impl<'a> Cell<'a> for &'a str {
    #[inline]
    fn text(self) -> &'a str {
        self
    }
}

/// Whether `value` is spelled as a date or a time of day.
pub(crate) fn is_moment(value: &str, rules: &Rules) -> bool {
    temporal::Moment::parse(value, rules.date_format()).is_some()
        || temporal::time_of_day(value).is_some()
}

/// A value without the spaces that pad it. Only text keeps them.
fn unpadded(text: &str) -> &str {
    text.trim_matches(' ')
}

/// Whether an Arrow time zone is a name for UTC.
pub(crate) fn is_utc(zone: &str) -> bool {
    matches!(zone, "UTC" | "Etc/UTC" | "+00:00" | "Z")
}
