//! The options of a file source. Each format keeps its own group, flattened into one set of keys.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Compression, Format};

/// How to read files. Whatever is not set is detected.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The files' format. By default it comes from the name or the content.
    pub(crate) format: Option<Format>,
    /// The codec of the whole file. By default it comes from the content.
    pub(crate) compression: Option<Compression>,
    /// Adds the column `_raw`, which holds each row as it stands in the file.
    pub(crate) raw: bool,
    #[serde(flatten)]
    #[setters(skip)]
    pub(crate) text: crate::TextOptions,
    #[serde(flatten)]
    #[setters(skip)]
    pub(crate) json: crate::JsonOptions,
    #[serde(flatten)]
    #[setters(skip)]
    pub(crate) values: crate::ValueOptions,
    #[serde(flatten)]
    #[setters(skip)]
    pub(crate) delimited: crate::DelimitedOptions,
}

impl ReadOptions {
    /// Whether readers must fill [`Decoded::raw`](crate::Decoded).
    pub(crate) fn keeps_raw(&self) -> bool {
        self.raw
    }
}
