//! The options that all text formats share.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::TextLog;
use super::encoding::Charset;
use crate::{ByteSize, Error, Result, quoted};

const DEFAULT_MAX_RECORD_SIZE: ByteSize = ByteSize::mib(64);

/// How to read any text format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into, generate_private = true)]
#[setters(generate_delegates(ty = "crate::ReadOptions", field = "text"))]
#[non_exhaustive]
pub struct TextOptions {
    /// The size of the largest record of a text file. A longer one fails the run. By default 64MiB.
    pub(crate) max_record_size: Option<ByteSize>,
    /// The character encoding, such as `utf-8`, `utf-16le`, `windows-1252` or `shift_jis`. By
    /// default it is detected for each file. A byte order mark overrules it.
    pub(crate) encoding: Option<String>,
    /// The file to read from a zip archive that holds several.
    pub(crate) member: Option<String>,
    /// Set for the readers of one dataset.
    #[serde(skip)]
    #[setters(skip)]
    pub(crate) log: Option<TextLog>,
}

impl TextOptions {
    pub(super) fn charset(&self) -> Result<Option<Charset>> {
        let Some(label) = &self.encoding else { return Ok(None) };
        Charset::named(label).map(Some).ok_or_else(|| {
            Error::invalid(format!("{} is not an encoding that can be read", quoted(label)))
                .with_help(
                    "Give a name such as utf-8, utf-16le, windows-1252, windows-1250, \
                     windows-1251, iso-8859-15, macintosh, gbk, big5, shift_jis or euc-kr.",
                )
                .under("encoding")
        })
    }

    pub(crate) fn record_limit(&self) -> Result<usize> {
        match self.max_record_size.unwrap_or(DEFAULT_MAX_RECORD_SIZE).bytes() {
            0 => Err(Error::invalid("`max_record_size` cannot be 0").under("max_record_size")),
            limit => Ok(limit),
        }
    }
}
