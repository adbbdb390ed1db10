//! The options that make a sink write a script, or execute statements, in place of a load.

use std::path::{Path, PathBuf};

use arrowmill_core::{Guarantee, Mode, NewColumns};
use arrowmill_formats::{ByteSize, Error, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::WriteOptions;
use crate::relational::Dialect;

const MOST_CONNECTIONS: usize = 64;

/// What a sink does in place of loading a table.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct ActionOptions {
    /// A file, or `-` for standard output, to which the load is written as SQL. The database is
    /// only read.
    pub(crate) script: Option<PathBuf>,
    /// The most that one `INSERT` of a script holds, unless one row is larger. By default 1 MiB.
    pub(crate) statement_bytes: Option<ByteSize>,
    /// A text column whose values are executed as SQL, in place of loading a table.
    pub(crate) execute: Option<String>,
    /// How many statements `execute` runs at once. With 1, the default, they are one transaction;
    /// with more, each commits by itself.
    pub(crate) concurrency: Option<usize>,
}

/// What the options ask for.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Action<'a> {
    Load,
    Script { path: &'a Path, statement_bytes: usize },
    Execute { column: &'a str, connections: usize },
}

impl ActionOptions {
    /// Refuses the options that do not go together, and statements that would end the load.
    pub(crate) fn checked(&self, write: &WriteOptions, dialect: Dialect) -> Result<Action<'_>> {
        write.check_statements(dialect)?;
        let (scripts, executes) = (self.script.is_some(), self.execute.is_some());
        refuse(
            "needs `script`",
            [("statement_bytes", self.statement_bytes.is_some() && !scripts)],
        )?;
        refuse("needs `execute`", [("concurrency", self.concurrency.is_some() && !executes)])?;
        let Some(column) = &self.execute else {
            let statement_bytes = self.statement_bytes.unwrap_or(ByteSize::mib(1)).bytes();
            let script = |path| Action::Script { path, statement_bytes };
            return Ok(self.script.as_deref().map_or(Action::Load, script));
        };
        let of_a_load = [
            ("script", scripts),
            ("table", write.table.as_ref().is_some_and(|table| !table.is_empty())),
            ("mode", write.mode.is_some()),
            ("key", !write.key.is_empty()),
            ("new_columns", write.new_columns != NewColumns::default()),
            ("delete_flag", write.deletes.delete_flag.is_some()),
            ("delete_missing", write.deletes.delete_missing),
        ];
        refuse("does not go with `execute`", of_a_load)?;
        let connections = self.concurrency.unwrap_or(1);
        let is_outside = !(1..=MOST_CONNECTIONS).contains(&connections);
        refuse(&format!("must be from 1 to {MOST_CONNECTIONS}"), [("concurrency", is_outside)])?;
        let around = [("before", &write.before), ("after", &write.after)];
        let around = around.map(|(name, list)| (name, connections > 1 && !list.is_empty()));
        refuse("needs one transaction, and so concurrency=1", around)?;
        Ok(Action::Execute { column, connections })
    }

    /// Whether a table is loaded, and so whether positions can be kept beside it.
    pub(crate) fn loads(&self) -> bool {
        self.script.is_none() && self.execute.is_none()
    }

    /// What `Sink::accumulates` answers.
    pub(crate) fn accumulates(&self, write: &WriteOptions) -> bool {
        write.chosen_mode() != Mode::Replace
            && !write.deletes.delete_missing
            && self.script.is_none()
    }

    pub(crate) fn guarantee(&self) -> Guarantee {
        match self.concurrency {
            Some(2..) => Guarantee::Immediate,
            _ => Guarantee::Atomic,
        }
    }
}

fn refuse<const N: usize>(why: &str, options: [(&str, bool); N]) -> Result<()> {
    options.into_iter().find(|(_, is_wrong)| *is_wrong).map_or(Ok(()), |(name, _)| {
        Err(Error::invalid(format!("`{name}` {why}"))
            .with_help(format!("Leave `{name}` out."))
            .under(name))
    })
}

/// Gives the options struct `$options` public setters for the [`ActionOptions`] in its `$field`.
macro_rules! action_setters {
    ($options:ty, $field:ident) => {
        impl $options {
            /// Writes the load as SQL to a file, or to standard output for `-`.
            pub fn script(mut self, path: impl Into<std::path::PathBuf>) -> Self {
                self.$field.script = Some(path.into());
                self
            }

            /// The most that one `INSERT` of a script holds. By default 1 MiB.
            pub fn statement_bytes(mut self, size: impl Into<arrowmill_formats::ByteSize>) -> Self {
                self.$field.statement_bytes = Some(size.into());
                self
            }

            /// Executes the values of a text column as SQL, in place of loading a table.
            pub fn execute(mut self, column: impl Into<String>) -> Self {
                self.$field.execute = Some(column.into());
                self
            }

            /// How many statements run at once. With more than 1, each commits by itself.
            pub fn concurrency(mut self, connections: usize) -> Self {
                self.$field.concurrency = Some(connections);
                self
            }
        }
    };
}
pub(crate) use action_setters;
