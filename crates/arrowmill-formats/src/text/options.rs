//! The options that all text formats share.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{ByteSize, Error, Result};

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
}

impl TextOptions {
    pub(super) fn record_limit(&self) -> Result<usize> {
        match self.max_record_size.unwrap_or(DEFAULT_MAX_RECORD_SIZE).bytes() {
            0 => Err(Error::invalid("`max_record_size` cannot be 0").under("max_record_size")),
            limit => Ok(limit),
        }
    }
}
