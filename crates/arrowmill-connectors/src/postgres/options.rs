//! The options of the PostgreSQL sink.

use arrowmill_formats::Result;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::names::table_name;
use crate::relational::Dialect;
use crate::relational::TableName;
use crate::relational::write::{
    Action, ActionOptions, WriteOptions, action_setters, write_setters,
};

/// How rows are written to a PostgreSQL table.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PostgresSinkOptions {
    #[serde(flatten)]
    pub(super) write: WriteOptions,
    #[serde(flatten)]
    pub(super) action: ActionOptions,
}

write_setters!(PostgresSinkOptions, write);
action_setters!(PostgresSinkOptions, action);

impl PostgresSinkOptions {
    pub(super) fn checked_action(&self) -> Result<Action<'_>> {
        self.action.checked(&self.write, Dialect::Postgres)
    }

    /// Refuses options that cannot be right whatever the server holds, and gives the table's name.
    pub(super) fn checked_table(&self) -> Result<TableName> {
        self.checked_action()?;
        self.write.checked_table()?;
        let table = self.write.table.as_deref().unwrap_or_default();
        table_name(table).map_err(|error| error.under("table"))
    }
}
