//! The options of the JSON reader.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// How to read JSON and JSON Lines.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[setters(generate_delegates(ty = "crate::ReadOptions", field = "json"))]
#[non_exhaustive]
pub struct JsonOptions {
    /// How deep the objects and arrays of a JSON record may nest. By default 1000.
    pub(crate) max_depth: Option<usize>,
    /// How many distinct keys a JSON object may have and be a struct. With more it is read as a
    /// map. Of a record's own keys, only the rare ones count. By default 500.
    pub(crate) max_keys: Option<usize>,
}

/// The options, checked and with their defaults.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub(super) depth: usize,
    pub(super) keys: usize,
}

impl JsonOptions {
    pub(super) fn limits(&self) -> Result<Limits> {
        let positive = |option: &str, value| match value {
            0 => Err(Error::invalid(format!("`{option}` cannot be 0")).under(option)),
            value => Ok(value),
        };
        Ok(Limits {
            depth: positive("max_depth", self.max_depth.unwrap_or(1000))?,
            keys: positive("max_keys", self.max_keys.unwrap_or(500))?,
        })
    }
}
