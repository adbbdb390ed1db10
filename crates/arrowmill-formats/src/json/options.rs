//! The options of the JSON reader.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// How to read JSON, JSON Lines and XML.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[setters(generate_delegates(ty = "crate::ReadOptions", field = "json"))]
#[non_exhaustive]
pub struct JsonOptions {
    /// Where the records are in JSON or XML, such as `data.rows`. `*` stands for any key, index or
    /// element, `"a.b"` is a key with a dot, `/.../` is a regular expression and `$` is the root. An
    /// XML path starts at the root element. By default it is the one obvious place.
    #[setters(into)]
    pub(crate) path: Option<String>,
    /// How deep the objects, arrays or elements of a record may nest. By default 1000.
    pub(crate) max_depth: Option<usize>,
    /// How many distinct keys a JSON object may have and be a struct. With more it is read as a
    /// map. Of a record's own keys, only the rare ones count. By default 500.
    pub(crate) max_keys: Option<usize>,
}

/// The options, checked and with their defaults.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) depth: usize,
    pub(crate) keys: usize,
}

impl JsonOptions {
    pub(crate) fn limits(&self) -> Result<Limits> {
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
