//! The options of file sources and sinks.

use arrowmill_core::{Mode, NewColumns};
use arrowmill_formats::{ReadOptions, WriteOptions};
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

/// How to write a file, a folder or standard output.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[non_exhaustive]
pub struct FileSinkOptions {
    /// What happens to the rows that are already there: `replace` (the default for one file) or
    /// `append` (the default for a folder).
    pub(super) mode: Option<Mode>,
    /// When appending to one CSV file, what to do with a column that it lacks: `fail` (the
    /// default) or `ignore`.
    pub(super) new_columns: Option<NewColumns>,
    /// How to write the bytes.
    #[serde(flatten)]
    pub(super) write: WriteOptions,
}

impl From<WriteOptions> for FileSinkOptions {
    fn from(write: WriteOptions) -> Self {
        Self { write, ..Self::default() }
    }
}
