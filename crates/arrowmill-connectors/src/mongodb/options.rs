//! The options of the MongoDB source and sink.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use arrowmill_formats::{Error, Interval, Result, Types};
use derive_setters::Setters;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Retry;
use crate::builders::column_type_setter;
use crate::relational::cursor::CursorOptions;

/// Which collection is meant, and how its server is reached.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into, generate_private = true)]
#[setters(generate_delegates(ty = "MongoSourceOptions", field = "access"))]
#[setters(generate_delegates(ty = "MongoSinkOptions", field = "access"))]
#[allow(clippy::duplicated_attributes, reason = "the delegates differ in their types")]
pub(super) struct Access {
    /// The collection. A dot is a part of its name.
    pub(super) table: Option<String>,
    /// The database, instead of the one in the URL. The user still logs in to the URL's.
    pub(super) database: Option<String>,
    /// The longest wait for one answer of the server. The default is 10 minutes.
    pub(super) timeout: Option<Interval>,
    /// The longest wait for a server that can be used. The default is the URL's
    /// `serverSelectionTimeoutMS`, or else 30s.
    pub(super) connect_timeout: Option<Interval>,
    /// A PEM file of the authorities to trust, instead of Mozilla's. It turns TLS on.
    pub(super) ca_file: Option<PathBuf>,
    /// A PEM file with the certificate to show to the server, and its unencrypted key. It turns TLS
    /// on.
    pub(super) cert_file: Option<PathBuf>,
}

impl Access {
    pub(super) fn start_paths_at(&mut self, folder: &Path) {
        for path in [&mut self.ca_file, &mut self.cert_file].into_iter().flatten() {
            *path = folder.join(&*path);
        }
    }
}

/// Which documents are read from a MongoDB collection.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into)]
pub struct MongoSourceOptions {
    #[serde(flatten)]
    #[setters(skip)]
    pub(super) access: Access,
    /// Text in Extended JSON: a filter such as `{"total": {"$gt": 5}}`, or a list of the stages of
    /// an aggregation pipeline.
    pub(super) query: Option<String>,
    /// The fields that a filter gives, as text such as `{"_id": 0, "name": 1}`.
    pub(super) projection: Option<String>,
    /// The order of a filter's documents, as text such as `{"day": -1}`.
    pub(super) sort: Option<String>,
    /// SQL types by column name, such as `types.total=decimal(10,2)`, or one for every column.
    /// `json` gives canonical Extended JSON, which a MongoDB sink turns back into the same value.
    pub(super) types: Option<Types>,
    /// How many documents the columns are guessed from, or 0 for all. The default is 10,000.
    #[setters(into = false)]
    pub(super) sample: Option<u32>,
    #[serde(flatten)]
    #[setters(skip)]
    pub(super) cursor: CursorOptions,
}

column_type_setter!(MongoSourceOptions);

impl MongoSourceOptions {
    /// A field that grows, such as `updated_at`. Each run then reads only what it has not loaded.
    pub fn cursor(mut self, column: impl Into<String>) -> Self {
        self.cursor.cursor = Some(column.into());
        self
    }

    /// How far behind the cursor's last value to look for late writes, such as `5m`.
    pub fn overlap(mut self, overlap: impl Into<String>) -> Self {
        self.cursor.overlap = Some(overlap.into());
        self
    }
}

/// What a load does to a MongoDB collection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MongoMode {
    /// Each row is inserted.
    #[default]
    Append,
    /// The rows take the place of all documents, at once. Indexes and validation rules stay.
    Replace,
    /// A row changes the document that has its key, or else becomes one.
    Upsert,
    /// A row changes the document that has its key, or else is a bad row.
    Update,
}

/// How rows are written to a MongoDB collection.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into)]
pub struct MongoSinkOptions {
    #[serde(flatten)]
    #[setters(skip)]
    pub(super) access: Access,
    /// What is done with a row: `append` (the default), `replace`, `upsert` or `update`.
    pub(super) mode: MongoMode,
    /// The columns that identify a document in an upsert or an update. The default is `_id`.
    #[setters(skip)]
    pub(super) key: Vec<String>,
    /// Update operators by column name, such as `operators.visits=inc`. Other columns get `set`.
    #[setters(skip)]
    pub(super) operators: IndexMap<String, String>,
    /// A column that holds a row's own update, such as `{"$inc": {"visits": 1}}`. Where it is not
    /// NULL, it is applied instead of the other columns.
    pub(super) update_column: Option<String>,
    /// In an upsert or an update, a column of the input that is not stored. Where it is true, `1`,
    /// `yes` or the like, the document with that key is deleted.
    pub(super) delete_flag: Option<String>,
    /// What a column is stored as, such as `bson._id=objectId`: `objectId`, `uuid`, `decimal`,
    /// `string`, or `json` for the value that its Extended JSON spells.
    #[setters(skip)]
    pub(super) bson: IndexMap<String, String>,
    /// Whether a NULL leaves its field out, instead of storing null. By default, only the NULLs of
    /// a MongoDB source do.
    pub(super) omit_nulls: Option<bool>,
    /// How many commands may be under way at once. The default is 4. The rows of one key keep
    /// their order.
    #[setters(skip)]
    pub(super) concurrency: Option<NonZeroUsize>,
    /// How often a command is tried, where a second try can do no harm.
    pub(super) retry: Retry,
}

impl MongoSinkOptions {
    /// The columns that identify a document in an upsert or an update. The default is `_id`.
    pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.key = columns.into_iter().map(Into::into).collect();
        self
    }

    /// Applies a column with an update operator, such as `inc`, instead of `set`.
    pub fn operator(mut self, column: impl Into<String>, operator: impl Into<String>) -> Self {
        self.operators.insert(column.into(), operator.into());
        self
    }

    /// Stores a column as `objectId`, `uuid`, `decimal`, `string` or `json`.
    pub fn bson(mut self, column: impl Into<String>, bson_type: impl Into<String>) -> Self {
        self.bson.insert(column.into(), bson_type.into());
        self
    }

    /// How many commands may be under way at once. The default is 4.
    pub fn concurrency(mut self, commands: usize) -> Self {
        self.concurrency = NonZeroUsize::new(commands.max(1));
        self
    }

    pub(super) fn is_keyed(&self) -> bool {
        matches!(self.mode, MongoMode::Upsert | MongoMode::Update)
    }

    /// Refuses options that the mode has no use for.
    pub(super) fn check(&self) -> Result<()> {
        let given = [
            ("key", !self.key.is_empty()),
            ("operators", !self.operators.is_empty()),
            ("update_column", self.update_column.is_some()),
            ("delete_flag", self.delete_flag.is_some()),
        ];
        match given.into_iter().find(|(_, is_given)| *is_given && !self.is_keyed()) {
            Some((name, _)) => {
                Err(Error::invalid(format!("`{name}` applies only to an upsert or an update"))
                    .with_help(format!("Set mode=upsert, or leave `{name}` out."))
                    .under(name))
            }
            None => Ok(()),
        }
    }
}
