//! The options of delimited text.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// How to read delimited text. Whatever is not set is detected for each file.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[setters(generate_delegates(ty = "crate::ReadOptions", field = "delimited"))]
#[non_exhaustive]
pub struct DelimitedOptions {
    /// The character between the fields of a CSV file; `\t` or `tab` for a tab. By default it is
    /// whichever of `,`, `;`, tab and `|` splits the first rows evenly.
    #[setters(into)]
    pub(crate) delimiter: Option<String>,
    /// The character that encloses a CSV field and is doubled inside it, or `none`. By default `"`.
    #[setters(into)]
    pub(crate) quote: Option<String>,
    /// Whether the first row of a CSV file names the columns. By default it does, unless it looks
    /// like the rows below it. Without a header, the names are `column_1`, `column_2` and so on.
    pub(crate) header: Option<bool>,
    /// How many lines to pass over at the start of each CSV file, before the header.
    pub(crate) skip: Option<u64>,
}

impl DelimitedOptions {
    pub(super) fn check(&self) -> Result<Given> {
        let delimiter = match self.delimiter.as_deref() {
            None => None,
            Some("\\t" | "tab") => Some(b'\t'),
            Some(text) => Some(character("delimiter", text)?),
        };
        let quote = match self.quote.as_deref() {
            None => Some(b'"'),
            Some("" | "none") => None,
            Some(text) => Some(character("quote", text)?),
        };
        if delimiter.is_some() && delimiter == quote {
            return Err(Error::invalid("the delimiter and the quote are the same character")
                .with_help("Change one of them, or set `quote=none`.")
                .under("delimiter"));
        }
        Ok(Given { delimiter, quote, header: self.header, skip: self.skip.unwrap_or(0) })
    }
}

/// [`DelimitedOptions`] that were checked.
#[derive(Debug, Clone, Copy)]
pub(super) struct Given {
    pub delimiter: Option<u8>,
    pub quote: Option<u8>,
    pub header: Option<bool>,
    pub skip: u64,
}

fn character(option: &str, text: &str) -> Result<u8> {
    match *text.as_bytes() {
        [byte] if !matches!(byte, b'\r' | b'\n') => Ok(byte),
        _ => Err(Error::invalid(format!("{text:?} cannot be the {option}"))
            .with_help("Give one ASCII character that is not a line end.")
            .under(option)),
    }
}
