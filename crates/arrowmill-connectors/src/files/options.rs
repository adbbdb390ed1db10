//! The options of file sources and sinks.

use arrowmill_core::{Mode, NewColumns};
use arrowmill_formats::{ReadOptions, WriteOptions, choices_without};
use derive_setters::Setters;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

/// How to read a file, a folder, a glob or standard input.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(generate_private = true)]
#[non_exhaustive]
pub struct FileSourceOptions {
    /// Read only these, instead of the whole folder that is the location: files, folders or globs,
    /// each relative to it or absolute. One that matches nothing is an error.
    #[setters(skip)]
    pub(super) files: Option<Vec<String>>,
    /// Read only the files whose name holds a match of this regular expression. If it has a `/`, it
    /// is matched against the path beneath the location.
    #[setters(strip_option, into)]
    pub(super) file_pattern: Option<String>,
    /// How to read the bytes.
    #[serde(flatten)]
    pub(super) read: ReadOptions,
}

impl FileSourceOptions {
    /// Reads only these files, folders or globs, each absolute or relative to the location.
    pub fn files(mut self, files: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.files = Some(files.into_iter().map(Into::into).collect());
        self
    }
}

impl From<ReadOptions> for FileSourceOptions {
    fn from(read: ReadOptions) -> Self {
        Self { read, ..Self::default() }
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
    #[schemars(schema_with = "mode_without_upsert")]
    pub(super) mode: Option<Mode>,
    /// When appending to one CSV file, what to do with a column that it lacks: `fail` (the
    /// default) or `ignore`.
    pub(super) new_columns: Option<NewColumns>,
    /// How to write the bytes.
    #[serde(flatten)]
    pub(super) write: WriteOptions,
}

/// The modes of a sink that has no keys to match rows by.
pub(crate) fn mode_without_upsert(generator: &mut SchemaGenerator) -> Schema {
    choices_without(generator, &[Mode::Upsert])
}

impl From<WriteOptions> for FileSinkOptions {
    fn from(write: WriteOptions) -> Self {
        Self { write, ..Self::default() }
    }
}
