//! The position of a source of files: which ones were loaded, and in what state.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::Token;
use arrowmill_formats::{Detected, Error, Result, schema_from_text, schema_to_text};
use serde::{Deserialize, Serialize};

use super::precedent::blank_columns;

/// The version of the stored form.
const FORMAT: u32 = 1;

/// Where a file is, the same however the location was spelled.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Key {
    /// An absolute path without links, or a URL.
    pub(super) folder: String,
    pub(super) name: String,
}

/// The state in which a file was loaded. It is stored as `size:modified:hash`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(super) struct Mark {
    pub(super) size: u64,
    /// Nanoseconds since 1970.
    pub(super) modified: u64,
    /// Of a file's bytes, or of an object's ETag.
    pub(super) hash: u64,
}

/// It is sorted and holds no clock, so equal progress gives equal tokens.
#[derive(Debug, Clone, Hash, Serialize, Deserialize)]
pub(super) struct Ledger {
    format: u32,
    /// By folder and then by name.
    files: BTreeMap<String, BTreeMap<String, Mark>>,
    /// An Arrow stream without rows, in Base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    schema: Option<String>,
    /// Those of its columns that have had no values yet.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    blank: Vec<String>,
}

impl Ledger {
    pub(super) fn of(position: Option<&Token>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let Some(token) = position else {
            return Ok(Self {
                format: FORMAT,
                files: BTreeMap::new(),
                schema: None,
                blank: Vec::new(),
            });
        };
        match token.get::<Head>() {
            Ok(Head { format }) if format > FORMAT => Err(Error::failed(format!(
                "the stored list of files has format {format}, and this release knows only {FORMAT}"
            ))
            .with_help("Run the job with the release that stored it, or a later one.")),
            _ => token.get().map_err(|error| {
                error.with_help(
                    "If it is another job's, give this one its own name with --name. Or start anew \
                     with `arrowmill position --reset`, which loads all again.",
                )
            }),
        }
    }

    pub(super) fn get(&self, key: &Key) -> Option<Mark> {
        self.files.get(&key.folder)?.get(&key.name).copied()
    }

    pub(super) fn insert(&mut self, key: &Key, mark: Mark) {
        self.files.entry(key.folder.clone()).or_default().insert(key.name.clone(), mark);
    }

    pub(super) fn remove(&mut self, key: &Key) {
        let Some(folder) = self.files.get_mut(&key.folder) else { return };
        folder.remove(&key.name);
        if folder.is_empty() {
            self.files.remove(&key.folder);
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (Key, Mark)> {
        self.files.iter().flat_map(|(folder, files)| {
            files.iter().map(|(name, it)| (Key { folder: folder.clone(), name: name.clone() }, *it))
        })
    }

    /// Stands for the whole of it, within one run.
    pub(super) fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }

    /// The columns that the source last had, if they were kept.
    pub(super) fn schema(&self) -> Option<SchemaRef> {
        schema_from_text(self.schema.as_ref()?).ok()
    }

    pub(super) fn was_blank(&self, column: &str) -> bool {
        self.blank.iter().any(|blank| blank == column)
    }

    pub(super) fn keep_schema(&mut self, schema: &Schema, detected: &[Detected]) -> Result<()> {
        let (earlier, mut blank) = (self.schema(), blank_columns(detected));
        let is_known = |name: &str| earlier.as_ref().is_some_and(|it| it.index_of(name).is_ok());
        blank.retain(|name| self.was_blank(name) || !is_known(name));
        self.blank = blank;
        self.schema = Some(schema_to_text(schema)?);
        Ok(())
    }
}

impl From<Mark> for String {
    fn from(Mark { size, modified, hash }: Mark) -> Self {
        format!("{size}:{modified}:{hash:x}")
    }
}

impl TryFrom<String> for Mark {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mut parts = text.splitn(3, ':');
        let mut next = |radix| {
            let number = parts.next().and_then(|part| u64::from_str_radix(part, radix).ok());
            number.ok_or_else(|| format!("{text:?} is not a file's size, time and hash"))
        };
        Ok(Self { size: next(10)?, modified: next(10)?, hash: next(16)? })
    }
}
