//! The options that every SQL sink has.

use arrowmill_core::{Mode, NewColumns};
use arrowmill_formats::{Error, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

use super::guard;
use crate::keys::DeleteOptions;
use crate::relational::{Dialect, TableName};

/// How rows are written to a table.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct WriteOptions {
    /// The table, as `name` or `schema.name`; it is created if it is missing. Put a name that holds
    /// a dot in double quotes.
    pub(crate) table: Option<String>,
    /// What happens to the rows that the table holds: `append` (the default), `replace` or `upsert`.
    pub(crate) mode: Option<Mode>,
    /// The columns that identify a row in an upsert. By default, the table's primary key.
    pub(crate) key: Vec<String>,
    /// What to do with a column that the table lacks: `fail` (the default), `add` or `ignore`.
    pub(crate) new_columns: NewColumns,
    #[serde(flatten)]
    pub(crate) deletes: DeleteOptions,
    /// SQL to run before the load, in its transaction: one text, or a list of them.
    #[serde(deserialize_with = "statements")]
    #[schemars(with = "Statements")]
    pub(crate) before: Vec<String>,
    /// SQL to run after the load, in its transaction: one text, or a list of them.
    #[serde(deserialize_with = "statements")]
    #[schemars(with = "Statements")]
    pub(crate) after: Vec<String>,
}

// A plain list would be split at its commas on the command line.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
enum Statements {
    One(String),
    Several(Vec<String>),
}

fn statements<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    Ok(match Statements::deserialize(from)? {
        Statements::One(sql) => vec![sql],
        Statements::Several(list) => list,
    })
}

impl WriteOptions {
    pub(crate) fn chosen_mode(&self) -> Mode {
        self.mode.unwrap_or(Mode::Append)
    }

    /// Refuses options that cannot be right whatever the server holds, and gives the table's name.
    pub(crate) fn checked_table(&self) -> Result<TableName> {
        self.deletes.check_with_key(&self.key, self.chosen_mode() == Mode::Upsert)?;
        let table = self.table.as_deref().ok_or_else(|| {
            Error::invalid("a database sink needs the option `table`")
                .with_help("Name the table to write, as in table=orders.")
        })?;
        TableName::parse(table).map_err(|error| error.under("table"))
    }

    /// Refuses a `before` or an `after` that would end the load's transaction.
    pub(super) fn check_statements(&self, dialect: Dialect) -> Result<()> {
        for (name, list) in [("before", &self.before), ("after", &self.after)] {
            if let Some(why) = list.iter().find_map(|sql| guard::objection(sql, dialect)) {
                return Err(Error::invalid(format!("`{name}` {why}"))
                    .with_help("It runs inside the load's transaction, which the job commits.")
                    .under(name));
            }
        }
        Ok(())
    }
}

/// Gives the options struct `$options` public setters for the [`WriteOptions`] in its `$field`.
macro_rules! write_setters {
    ($options:ty, $field:ident) => {
        impl $options {
            /// The table, as `name` or `schema.name`; it is created if it is missing.
            pub fn table(mut self, name: impl Into<String>) -> Self {
                self.$field.table = Some(name.into());
                self
            }

            /// What happens to the rows that the table holds. By default they stay.
            pub fn mode(mut self, mode: arrowmill_core::Mode) -> Self {
                self.$field.mode = Some(mode);
                self
            }

            /// What to do with a column that the table lacks. By default the run fails.
            pub fn new_columns(mut self, new_columns: arrowmill_core::NewColumns) -> Self {
                self.$field.new_columns = new_columns;
                self
            }

            /// Adds SQL to run before the load, in its transaction.
            pub fn before(mut self, sql: impl Into<String>) -> Self {
                self.$field.before.push(sql.into());
                self
            }

            /// Adds SQL to run after the load, in its transaction.
            pub fn after(mut self, sql: impl Into<String>) -> Self {
                self.$field.after.push(sql.into());
                self
            }
        }
        $crate::builders::upsert_setters!($options, $field);
    };
}
pub(crate) use write_setters;
