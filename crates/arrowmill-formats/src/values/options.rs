//! The options that say what text means.

use derive_setters::Setters;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ReadOptions;

/// How text becomes numbers, dates and NULLs. Whatever is not set is settled by each whole column.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into, generate_private = true)]
#[setters(generate_delegates(ty = "ReadOptions", field = "values"))]
#[non_exhaustive]
pub struct ValueOptions {
    /// SQL types by column name, such as `types.total=decimal(10,2)`, or `text` to read every
    /// column as text. The name `*` stands for all other columns. A value that does not fit its
    /// declared type is a bad row.
    pub(crate) types: Option<Types>,
    /// How dates are spelled, as a strftime pattern such as `%d/%m/%Y` or `%m/%d/%y %H:%M`.
    pub(crate) date_format: Option<String>,
    /// The decimal mark, `.` or `,`. The other one, spaces and apostrophes then group thousands.
    pub(crate) decimal: Option<DecimalMark>,
    /// The values that mean NULL, in every column. By default `NA`, `N/A`, `NULL` and `#N/A` do, but
    /// only in a column that is otherwise numbers, dates or flags.
    #[setters(skip)]
    pub(crate) nulls: Option<Vec<String>>,
}

impl ReadOptions {
    /// Declares one column's SQL type, such as `decimal(10,2)`.
    pub fn column_type(mut self, column: impl Into<String>, sql_type: impl Into<String>) -> Self {
        let mut types = self.values.types.take().map(Types::into_map).unwrap_or_default();
        types.insert(column.into(), sql_type.into());
        self.values.types = Some(Types::ByColumn(types));
        self
    }

    /// The values that mean NULL, in every column.
    pub fn nulls(mut self, nulls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.values.nulls = Some(nulls.into_iter().map(Into::into).collect());
        self
    }
}

/// Declared SQL types.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected `text`, or SQL types by column name")]
#[non_exhaustive]
pub enum Types {
    /// One type for every column, usually `text`.
    All(String),
    /// A type for each named column.
    ByColumn(IndexMap<String, String>),
}

impl Types {
    /// The name that stands for every column that is not named.
    pub(crate) const OTHERS: &str = "*";

    pub(super) fn into_map(self) -> IndexMap<String, String> {
        match self {
            Self::All(sql_type) => IndexMap::from([(Self::OTHERS.to_owned(), sql_type)]),
            Self::ByColumn(types) => types,
        }
    }
}

impl From<&str> for Types {
    fn from(sql_type: &str) -> Self {
        Self::All(sql_type.to_owned())
    }
}

/// What stands between a number's whole part and its fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum DecimalMark {
    /// As in 1,234.5.
    #[serde(rename = ".")]
    Point,
    /// As in 1.234,5.
    #[serde(rename = ",")]
    Comma,
}

impl DecimalMark {
    pub(super) fn byte(self) -> u8 {
        match self {
            Self::Point => b'.',
            Self::Comma => b',',
        }
    }
}
