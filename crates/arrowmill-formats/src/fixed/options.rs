//! The options of fixed-width text.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How to read fixed-width text.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[setters(generate_delegates(ty = "crate::ReadOptions", field = "fixed"))]
#[non_exhaustive]
pub struct FixedOptions {
    /// Fixed width: the fields, by length (`name:5,code:3`), by first and last position counted
    /// from 1 (`name:1-5,code:8-10`), or by start and length (`code:8+3`). The length `*` is the
    /// rest of the record, and a field named `_` is left out.
    #[setters(into)]
    pub(crate) layout: Option<String>,
    /// Fixed width: what `layout` and `record_length` count. By default characters.
    pub(crate) layout_unit: Option<LayoutUnit>,
    /// Fixed width: the length of a record, in a file that has nothing between them. By default a
    /// file without line ends has records as long as the layout.
    pub(crate) record_length: Option<usize>,
}

/// What the positions in a fixed-width record count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LayoutUnit {
    /// Unicode characters.
    Characters,
    /// Bytes, in the file's own encoding.
    Bytes,
}
