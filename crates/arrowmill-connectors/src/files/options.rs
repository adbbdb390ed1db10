//! The options of file sources and sinks.

use arrowmill_formats::ReadOptions;
use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How to read a file, a folder, a glob or standard input.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(generate_private = true)]
#[non_exhaustive]
pub struct FileSourceOptions {
    /// How to read the bytes.
    #[serde(flatten)]
    pub(super) read: ReadOptions,
}

impl From<ReadOptions> for FileSourceOptions {
    fn from(read: ReadOptions) -> Self {
        Self { read }
    }
}
