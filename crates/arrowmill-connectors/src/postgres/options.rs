//! The options of the PostgreSQL sink.

use arrowmill_core::{Mode, NewColumns};
use arrowmill_formats::{Error, Result};
use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::names::TableName;

/// How rows are written to a PostgreSQL table.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option)]
pub struct PostgresSinkOptions {
    /// The table, as `name` or `schema.name`; it is created if it is missing. Put a name that holds
    /// a dot in double quotes.
    #[setters(into)]
    pub(super) table: Option<String>,
    /// What happens to the rows that the table holds: `append` (the default), `replace` or `upsert`.
    pub(super) mode: Option<Mode>,
    /// The columns that identify a row in an upsert. By default, the table's primary key.
    #[setters(skip)]
    pub(super) key: Vec<String>,
    /// What to do with a column that the table lacks: `fail` (the default), `add` or `ignore`.
    pub(super) new_columns: NewColumns,
}

impl PostgresSinkOptions {
    /// The columns that identify a row in an upsert. By default, the table's primary key.
    pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.key = columns.into_iter().map(Into::into).collect();
        self
    }

    pub(super) fn chosen_mode(&self) -> Mode {
        self.mode.unwrap_or(Mode::Append)
    }

    /// Refuses options that cannot be right whatever the server holds, and gives the table's name.
    pub(super) fn checked_table(&self) -> Result<TableName> {
        if !self.key.is_empty() && self.chosen_mode() != Mode::Upsert {
            return Err(Error::invalid("`key` applies only to an upsert")
                .with_help("Set mode=upsert, or leave `key` out.")
                .under("key"));
        }
        let table = self.table.as_deref().ok_or_else(|| {
            Error::invalid("a PostgreSQL sink needs the option `table`")
                .with_help("Name the table to write, as in table=orders.")
        })?;
        TableName::parse(table).map_err(|error| error.under("table"))
    }
}
