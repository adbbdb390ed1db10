//! The options of the Elasticsearch source and sink.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use arrowmill_core::{Mode, NewColumns, Secret};
use arrowmill_formats::{ByteSize, Error, Interval, Result, Types};
use derive_setters::Setters;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Retry;
use crate::builders::column_type_setter;
use crate::http::HttpAuth;
use crate::keys::DeleteOptions;

/// How to reach an index.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into, generate_private = true)]
#[allow(clippy::duplicated_attributes, reason = "two structs have a field of this name")]
#[setters(generate_delegates(ty = "ElasticsearchSourceOptions", field = "access"))]
#[setters(generate_delegates(ty = "ElasticsearchSinkOptions", field = "access"))]
pub(super) struct Access {
    /// The index, alias or data stream, unless the URL names it. A source also takes a pattern or
    /// a comma-separated list.
    pub(super) table: Option<String>,
    /// Credentials. A user and a password may also stand in the URL.
    pub(super) auth: HttpAuth,
    /// An API key, either encoded or as `id:key`.
    pub(super) api_key: Option<Secret>,
    /// Tries again after a lost connection, a timeout, or a refusal for load.
    pub(super) retry: Retry,
    /// How long the server may stay silent, connecting included. The default is 60s.
    pub(super) timeout: Option<Interval>,
    /// A PEM file of certificate authorities to trust besides the system's.
    pub(super) ca_file: Option<PathBuf>,
}

impl Access {
    pub(super) fn start_paths_at(&mut self, folder: &Path) {
        self.ca_file = self.ca_file.take().map(|file| folder.join(file));
    }
}

/// How to read from Elasticsearch or OpenSearch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into, generate_private = true)]
#[non_exhaustive]
pub struct ElasticsearchSourceOptions {
    #[serde(flatten)]
    #[setters(skip)]
    pub(super) access: Access,
    /// JSON text in the query DSL: one clause, such as `{"term": {"city": "Oslo"}}`, or an object
    /// with `query`, `sort`, `_source` and `runtime_mappings`. By default, every document.
    pub(super) query: Option<String>,
    /// Which of `_index`, `_routing`, `_version`, `_seq_no` and `_primary_term` become columns, as
    /// `_id` always does.
    pub(super) meta: Vec<HitField>,
    /// Gives each document as JSON text in one column, `_source`, so that a copy is exact.
    pub(super) raw: bool,
    /// How to get from one page to the next. By default `pit` where the server does that well.
    pub(super) paging: Option<SearchPaging>,
    /// The documents in a page. By default 1000 in a scroll, and else about 4 MiB of them.
    pub(super) page_size: Option<NonZeroUsize>,
    /// How long the server keeps the search open between two pages. The default is 5m.
    pub(super) keep_alive: Option<Interval>,
    /// SQL types by field, such as `types.total=decimal(10,2)`, or `text` for all.
    pub(super) types: Option<Types>,
    /// How many distinct keys an object may have and be a struct. By default 500.
    #[setters(into = false)]
    pub(super) max_keys: Option<usize>,
}

column_type_setter!(ElasticsearchSourceOptions);

impl ElasticsearchSourceOptions {
    pub(super) fn declared_types(&self) -> IndexMap<String, String> {
        match &self.types {
            Some(Types::All(all)) => IndexMap::from([("*".to_owned(), all.clone())]),
            Some(Types::ByColumn(types)) => types.clone(),
            _ => IndexMap::new(),
        }
    }
}

/// What the server knows of a document besides its id and its fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum HitField {
    /// The index that holds it.
    #[serde(rename = "_index")]
    Index,
    /// Its routing, if it was given one.
    #[serde(rename = "_routing")]
    Routing,
    /// Its version.
    #[serde(rename = "_version")]
    Version,
    /// The sequence number of its last change.
    #[serde(rename = "_seq_no")]
    SeqNo,
    /// The primary term of its last change.
    #[serde(rename = "_primary_term")]
    PrimaryTerm,
}

/// How a search gets from one page to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SearchPaging {
    /// By a scroll, which every version has.
    Scroll,
    /// By a point in time and `search_after`.
    Pit,
}

/// How to write to Elasticsearch or OpenSearch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into, generate_private = true)]
#[non_exhaustive]
pub struct ElasticsearchSinkOptions {
    #[serde(flatten)]
    #[setters(skip)]
    pub(super) access: Access,
    /// `append` (the default) or `upsert`. An index cannot be replaced in one act.
    pub(super) mode: Option<Mode>,
    /// The bulk action for each row. By default `upsert` in that mode, and else `index`.
    pub(super) action: Option<BulkAction>,
    /// The columns that make a document's `_id`. By default, the column `_id`.
    #[setters(skip)]
    pub(super) key: Vec<String>,
    /// The column that routes a document to its shard. By default `_routing`, if there is one.
    pub(super) routing: Option<String>,
    /// In an upsert, a column of the input that is not stored. Where it is true, `1`, `yes` or the
    /// like, the document with that key is deleted.
    pub(super) delete_flag: Option<String>,
    /// What to do with a column that the index's mapping lacks: `add` (the default here, as an
    /// index adds fields itself), `fail` or `ignore`.
    pub(super) new_columns: Option<NewColumns>,
    /// Lets the index drop a fraction in an integer field, or round a value, without a word.
    pub(super) coerce: bool,
    /// The ingest pipeline that documents pass through.
    pub(super) pipeline: Option<String>,
    /// Whether to refresh at the end, so that searches find the rows at once. By default it does,
    /// unless the job is endless.
    pub(super) refresh: Option<bool>,
    /// The most requests under way at once. The rows of one key stay in order. The default is 4.
    pub(super) concurrency: Option<NonZeroUsize>,
    /// The most bytes in a request, unless one document has more. The default is 5MiB.
    pub(super) max_request_size: Option<ByteSize>,
}

/// What a row asks of the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum BulkAction {
    /// Add the document, in place of any that has its id.
    Index,
    /// Add the document. It is a bad row if its id is taken.
    Create,
    /// Set these fields of a document. It is a bad row if there is none.
    Update,
    /// Set these fields of a document, or add it.
    Upsert,
    /// Delete the document, if it is there.
    Delete,
    /// The row is an action line: a column `index`, `create`, `update` or `delete`, and `body`.
    Custom,
}

impl ElasticsearchSinkOptions {
    /// The columns that make a document's `_id`. By default, the column `_id`.
    #[must_use]
    pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.key = columns.into_iter().map(Into::into).collect();
        self
    }

    pub(super) fn deletes(&self) -> DeleteOptions {
        DeleteOptions { delete_flag: self.delete_flag.clone(), ..DeleteOptions::default() }
    }

    /// Whether every row must name its document.
    pub(super) fn needs_key(&self) -> bool {
        use BulkAction::{Delete, Update, Upsert};
        self.mode == Some(Mode::Upsert) || matches!(self.action, Some(Update | Upsert | Delete))
    }

    /// Refuses options that cannot be right whatever the rows are, and gives the action.
    pub(super) fn checked_action(&self) -> Result<BulkAction> {
        use BulkAction::{Create, Custom, Index, Upsert};

        let refuse = |option: &str, message: String, help: &str| {
            Err(Error::invalid(message).with_help(help).under(option))
        };
        let action = match (self.mode, self.action) {
            (Some(Mode::Replace), _) => {
                let why = "mode=replace is not possible: a failed run would leave half an index";
                let help = "Load a new index and move an alias to it, or set mode=upsert.";
                return refuse("mode", why.to_owned(), help);
            }
            (Some(Mode::Upsert), None) => Upsert,
            (_, None) => Index,
            (None, Some(action))
            | (Some(Mode::Upsert), Some(action @ (Index | Upsert)))
            | (Some(Mode::Append), Some(action @ (Index | Create))) => action,
            _ => {
                let message = "this `action` contradicts the `mode`".to_owned();
                return refuse("action", message, "Leave one of them out.");
            }
        };
        if !self.key.is_empty() && self.action.is_none() && action != Upsert {
            let message = "`key` applies only to an upsert, or with an `action`".to_owned();
            return refuse("key", message, "Set mode=upsert or `action`, or leave `key` out.");
        }
        let of_columns = [
            ("key", !self.key.is_empty()),
            ("routing", self.routing.is_some()),
            ("new_columns", self.new_columns.is_some()),
        ];
        if let Some((name, _)) = of_columns.iter().find(|it| it.1 && action == Custom) {
            let message = format!("`{name}` does not apply to action=custom");
            return refuse(name, message, "Leave it out: each row is sent as it is.");
        }
        if self.max_request_size.is_some_and(|size| size.bytes() == 0) {
            let message = "`max_request_size` cannot be 0".to_owned();
            return refuse("max_request_size", message, "Give a size such as 5MiB.");
        }
        self.deletes().check(action == Upsert || self.mode == Some(Mode::Upsert))?;
        Ok(action)
    }
}
