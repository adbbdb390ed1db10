//! The options of text as lines.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How to read text as lines.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[setters(generate_delegates(ty = "crate::ReadOptions", field = "lines"))]
#[non_exhaustive]
pub struct LinesOptions {
    /// Lines: cuts a line of more characters than this into several rows. With
    /// `row_separator=none`, it cuts the whole text, line ends and all.
    pub(crate) max_length: Option<usize>,
}
