//! The options of the BigQuery sink.

use std::path::PathBuf;

use arrowmill_core::{Mode, NewColumns, Secret};
use arrowmill_formats::{Error, Interval, Result};
use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Retry;
use crate::builders::upsert_setters;
use crate::keys::DeleteOptions;

/// How rows are written to a BigQuery table.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, into, generate_private = true)]
#[non_exhaustive]
pub struct BigQuerySinkOptions {
    /// The table, as `name` or `dataset.name`, unless the URL names it. It is created if it is
    /// missing.
    pub(super) table: Option<String>,
    /// What happens to the rows that the table holds: `append` (the default), `replace` or `upsert`.
    pub(super) mode: Option<Mode>,
    /// The columns that identify a row in an upsert. By default, the table's primary key.
    #[setters(skip)]
    pub(super) key: Vec<String>,
    /// What to do with a column that the table lacks: `fail` (the default), `add` or `ignore`.
    pub(super) new_columns: NewColumns,
    #[serde(flatten)]
    #[setters(skip)]
    pub(super) deletes: DeleteOptions,
    /// A JSON file with a service account's key or an authorized user. By default, the one that
    /// `GOOGLE_APPLICATION_CREDENTIALS` names, else gcloud's, else the metadata server is asked.
    pub(super) credentials: Option<PathBuf>,
    /// An OAuth access token to use instead of credentials. It is not renewed.
    pub(super) access_token: Option<Secret>,
    /// Another server than Google's, such as `http://localhost:9050`. By default,
    /// `BIGQUERY_EMULATOR_HOST`. With either, only credentials that are named are used.
    pub(super) endpoint: Option<Secret>,
    /// Tries again after a lost connection, a timeout, a rate limit or a fault of the service.
    pub(super) retry: Retry,
    /// How long one request may go unanswered. The default is 60s. A job may take longer.
    pub(super) timeout: Option<Interval>,
    /// A PEM file of certificate authorities to trust besides the system's.
    pub(super) ca_file: Option<PathBuf>,
}

upsert_setters!(BigQuerySinkOptions);

impl BigQuerySinkOptions {
    pub(super) fn chosen_mode(&self) -> Mode {
        self.mode.unwrap_or(Mode::Append)
    }

    /// Refuses options that do not go together.
    pub(super) fn check(&self) -> Result<()> {
        if self.credentials.is_some() && self.access_token.is_some() {
            return Err(Error::invalid("`access_token` and `credentials` exclude each other")
                .under("access_token"));
        }
        self.deletes.check_with_key(&self.key, self.chosen_mode() == Mode::Upsert)
    }
}
