//! Warnings that can be added up across chunks and files.

use std::fmt;

use crate::Place;

/// Something that was done to the data, or guessed about it, that the user should know.
///
/// The engine adds up the notices of one source or sink that have the same message, and keeps the
/// first place. So a message holds no count, file name or line of its own.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// What happened, then the option that would help.
    pub message: String,
    /// Where it first happened.
    pub place: Place,
    /// How often it happened.
    pub count: u64,
    /// What `count` counts, in the singular. With none, it counts files.
    pub unit: Option<&'static str>,
    /// Whether it takes back an earlier notice that is like it, which later rows proved needless.
    #[doc(hidden)]
    pub is_withdrawal: bool,
}

impl Notice {
    /// A notice about a file, a column or the job as a whole.
    pub fn new(message: impl Into<String>, place: Place) -> Self {
        Self { message: message.into(), place, count: 1, unit: None, is_withdrawal: false }
    }

    /// Makes it a notice about `count` things, such as `"row"`s or `"value"`s.
    pub fn counting(mut self, count: u64, unit: &'static str) -> Self {
        self.count = count;
        self.unit = Some(unit);
        self
    }

    /// Whether `other` is one more occurrence of this notice.
    #[doc(hidden)]
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.message, self.unit, &self.place.column)
            == (&other.message, other.unit, &other.place.column)
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { message, place, count, unit, .. } = self;
        match (count, unit, place.to_string().as_str()) {
            (1, None, "") => f.write_str(message),
            (1, None, place) => write!(f, "{place}: {message}"),
            (1, Some(unit), "") => write!(f, "1 {unit}: {message}"),
            (1, Some(unit), place) => write!(f, "1 {unit}, at {place}: {message}"),
            (_, unit, "") => write!(f, "{count} {}s: {message}", unit.unwrap_or("file")),
            (_, unit, place) => {
                write!(f, "{count} {}s, first at {place}: {message}", unit.unwrap_or("file"))
            }
        }
    }
}
