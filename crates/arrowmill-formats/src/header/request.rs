//! What the options say about the header.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Row;
use crate::{DelimitedOptions, Error, Result, names};

const DEFAULT_MAX_COLUMNS: usize = 20_000;
const DEFAULT_EXTRA_PREFIX: &str = "column_";

/// Whether there is a header, or where it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Header {
    /// Whether the table's first row is one.
    Present(bool),
    /// Its line, counted from 1.
    Line(u64),
    /// The lines of its rows, whose names are joined.
    Lines(Vec<u64>),
}

impl From<bool> for Header {
    fn from(is_present: bool) -> Self {
        Self::Present(is_present)
    }
}

impl From<u64> for Header {
    fn from(line: u64) -> Self {
        Self::Line(line)
    }
}

impl<const N: usize> From<[u64; N]> for Header {
    fn from(lines: [u64; N]) -> Self {
        Self::Lines(lines.to_vec())
    }
}

/// The options about titles, header and names, checked.
#[derive(Debug, Clone)]
pub(crate) struct Request {
    header: Option<Header>,
    /// The lines that the format passes over. With it, no title is looked for.
    pub skip: Option<u64>,
    pub(super) units: Option<bool>,
    pub(super) names: Option<Vec<String>>,
    pub(super) sanitize: bool,
    /// What starts the names of fields past the header, if they are kept.
    pub extra_prefix: Option<String>,
    max_columns: usize,
}

impl Request {
    pub fn new(options: &DelimitedOptions) -> Result<Self> {
        let refuse = |key: &str, why: &str| Err(Error::invalid(why).under(key));
        let keeps_extra = options.keep_extra.unwrap_or(options.extra_prefix.is_some());
        let prefix = options.extra_prefix.as_deref().unwrap_or(DEFAULT_EXTRA_PREFIX);
        let request = Self {
            header: options.header.clone(),
            skip: options.skip,
            units: options.units,
            names: options.names.clone(),
            sanitize: options.sanitize.unwrap_or(false),
            extra_prefix: keeps_extra.then(|| prefix.to_owned()),
            max_columns: options.max_columns.unwrap_or(DEFAULT_MAX_COLUMNS),
        };
        if let Some(lines) = request.header_lines() {
            if lines.first().is_none_or(|&first| first == 0) || !lines.is_sorted_by(|a, b| a < b) {
                return refuse("header", "the lines of `header` count from 1, in ascending order");
            }
            if lines[0] <= request.skip.unwrap_or(0) {
                return refuse("header", "`header` names a line that `skip` passes over");
            }
        }
        if !keeps_extra && options.extra_prefix.is_some() {
            return refuse("extra_prefix", "`extra_prefix` does nothing with `keep_extra=false`");
        }
        if request.units == Some(true) && request.has_header() == Some(false) {
            return refuse("units", "a row of units needs a header above it");
        }
        if request.max_columns == 0 {
            return refuse("max_columns", "`max_columns` cannot be 0");
        }
        if let Some(names) = &request.names
            && (names.is_empty() || super::distinct_names(names.clone()) != *names)
        {
            return refuse("names", "`names` must be names that are distinct and not empty");
        }
        Ok(request)
    }

    /// Whether there is a header, if the options say.
    pub fn has_header(&self) -> Option<bool> {
        self.header.as_ref().map(|header| *header != Header::Present(false))
    }

    /// The lines of the header, in order, if the options give them.
    pub fn header_lines(&self) -> Option<&[u64]> {
        match self.header.as_ref()? {
            Header::Present(_) => None,
            Header::Line(line) => Some(std::slice::from_ref(line)),
            Header::Lines(lines) => Some(lines),
        }
    }

    /// How many lines are known to come before the table.
    pub fn lines_above(&self) -> u64 {
        let before_header = self.header_lines().and_then(|lines| lines.first()?.checked_sub(1));
        before_header.or(self.skip).unwrap_or(0)
    }

    /// The most columns that a table may have.
    pub fn max_columns(&self) -> usize {
        self.max_columns
    }

    /// Refuses a table of more columns than the limit.
    pub fn check_width(&self, width: usize) -> Result<()> {
        let limit = self.max_columns;
        if width <= limit {
            return Ok(());
        }
        Err(Error::failed(format!("there are more columns than the limit of {limit}"))
            .with_help("If the table really is that wide, raise `max_columns`."))
    }

    /// Whether rows above the table are looked for.
    pub fn may_have_titles(&self) -> bool {
        self.is_open() && self.has_header() != Some(false)
    }

    /// The same, for a file whose first row is known to be a header unless the options deny it.
    pub fn expecting_header(&self) -> Self {
        Self { header: self.header.clone().or(Some(true.into())), ..self.clone() }
    }

    /// Whether the place of the header is left to be guessed.
    pub(super) fn is_open(&self) -> bool {
        self.skip.is_none() && self.header_lines().is_none()
    }

    /// Whether `row` holds the given names.
    pub(super) fn is_spelled_by(&self, row: &Row) -> bool {
        self.names.as_ref().is_some_and(|given| {
            (given.iter().enumerate())
                .all(|(column, name)| names::equal_ignoring_case(name, row.text(column)))
        })
    }
}
