//! What a load will do, worked out without changing anything.

use arrow::datatypes::{Field, Schema};
use arrowmill_core::{Mode, SinkContext};
use arrowmill_formats::{Error, Result};

use super::catalog::{Column, Location, Table};
use super::connect::{Session, list, literal, quote};
use super::{encode, types};
use crate::keys::{DeleteFlag, DeleteOptions};
use crate::relational::write::{self, TableColumn, Target, WriteOptions};

pub(super) type Filled = write::Filled<Column>;

impl TableColumn for Column {
    fn for_field(field: &Field) -> Result<Self> {
        let name = field.name();
        let is_odd = |it: char| it == '\0' || it.len_utf8() == 4;
        let is_sized = (1..=64).contains(&name.chars().count());
        if !is_sized || name.ends_with(' ') || name.contains(is_odd) {
            return Err(Error::failed(format!("{name:?} cannot name a column")).with_help(
                "Rename it in SQL: a name has 1 to 64 characters, no emoji and no final space.",
            ));
        }
        Ok(Self::new(name.clone(), types::for_new_column(field, 0), "utf8mb4"))
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn is_generated(&self) -> bool {
        self.is_generated
    }

    fn is_required(&self) -> bool {
        self.is_required
    }
}

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) location: Location,
    table: Table,
    pub(super) filled: Vec<Filled>,
    pub(super) is_upsert: bool,
    pub(super) deletes: DeleteOptions,
    pub(super) flag: Option<DeleteFlag>,
    /// Whether a new table is filled under another name, and renamed once it is committed.
    pub(super) is_hidden: bool,
}

impl Plan {
    pub(super) async fn new(
        session: &mut Session,
        location: Location,
        schema: &Schema,
        options: &WriteOptions,
        context: &SinkContext,
    ) -> Result<Self> {
        options.deletes.check_job(context)?;
        location.check_engine(session).await?;
        let has_columns = !schema.fields().is_empty();
        // The user's statements would look for the table under its own name.
        let has_statements = !options.before.is_empty() || !options.after.is_empty();
        let is_hidden = !location.exists && has_columns && !has_statements;
        // An input without columns has no rows either, and so nothing to match by key.
        let is_upsert = options.chosen_mode() == Mode::Upsert && has_columns;
        let table = location.describe(session).await?;
        let flag = options.deletes.flag(schema, &options.key)?;
        let target =
            Target { label: location.label(), exists: location.exists, columns: &table.columns };
        let mut filled = target.fill(schema, flag.as_ref(), options.new_columns, Ok)?;
        if is_upsert {
            let primary = table.indexes.get("PRIMARY").map(Vec::as_slice).unwrap_or_default();
            let parts = target.mark_key(&mut filled, &options.key, primary)?;
            for filled in filled.iter_mut().filter(|filled| filled.is_key && filled.is_new) {
                let sql = types::for_new_column(schema.field(filled.source), parts);
                filled.column = Column::new(filled.column.name.clone(), sql, "utf8mb4");
            }
        } else if !table.has_triggers {
            target.check_required(&filled)?;
        }
        for Filled { source, column, .. } in &filled {
            encode::check(schema.field(*source).data_type(), column)?;
        }
        let deletes = options.deletes.clone();
        Ok(Self { location, table, filled, is_upsert, deletes, flag, is_hidden })
    }

    /// The server checks privileges as it prepares a statement.
    pub(super) async fn check_privileges(&self, session: &mut Session) -> Result<()> {
        let old = || self.filled.iter().filter(|filled| !filled.is_new);
        let (names, marks) =
            (list(old().map(|it| quote(&it.column.name))), list(old().map(|_| "?".into())));
        if names.is_empty() {
            return Ok(());
        }
        let insert = format!("INSERT INTO {} ({names}) VALUES ({marks})", self.location.sql());
        session.run(format!("PREPARE arrowmill FROM {}", literal(&insert))).await
    }

    /// The table that takes the rows, as SQL spells it.
    pub(super) fn filling(&self) -> String {
        let location = &self.location;
        if self.is_hidden { location.beside(&location.scratch()) } else { location.sql() }
    }

    pub(super) fn key(&self) -> impl Iterator<Item = &Column> {
        self.filled.iter().filter(|filled| filled.is_key).map(|filled| &filled.column)
    }

    /// Whether an index finds the rows of a key.
    pub(super) fn has_key_index(&self) -> bool {
        let serves = |index: &Vec<String>| {
            let mut leading = index.iter().take(self.key().count());
            leading.all(|name| self.key().any(|key| key.name == *name))
        };
        !self.location.exists || self.table.indexes.values().any(serves)
    }
}
