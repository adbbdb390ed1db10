//! What a load will do, worked out without changing anything.

use arrow::array::new_empty_array;
use arrow::datatypes::{Field, Schema};
use arrowmill_core::Mode;
use arrowmill_formats::{Error, Place, Result};

use super::catalog::{Column, Table};
use super::connect::quote;
use super::encode;
use super::types::SqlType;
use crate::keys::DeleteFlag;
use crate::relational::write::{self, TableColumn, Target, WriteOptions};

/// The most bytes in the key of a clustered index.
const KEY_BYTES: usize = 900;
/// The most UTF-16 units in a name.
const NAME_UNITS: usize = 128;

pub(super) type Filled = write::Filled<Column>;

impl TableColumn for Column {
    fn for_field(field: &Field) -> Result<Self> {
        let name = field.name();
        if !(1..=NAME_UNITS).contains(&name.encode_utf16().count()) || name.contains('\0') {
            return Err(Error::failed(format!("{name:?} cannot name a column in SQL Server"))
                .with_help(format!("Rename it in SQL, with 1 to {NAME_UNITS} characters.")));
        }
        Ok(Self {
            name: name.clone(),
            sql_type: SqlType::for_new_column(field, None),
            is_nullable: true,
            has_default: false,
            is_identity: false,
            is_generated: false,
            is_primary_key: false,
        })
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn is_generated(&self) -> bool {
        self.is_generated
    }

    fn is_required(&self) -> bool {
        !(self.is_nullable || self.has_default || self.is_identity || self.is_generated)
    }

    fn fixed_as(&self) -> Option<&'static str> {
        self.is_identity.then_some("an identity")
    }
}

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) table: Table,
    pub(super) filled: Vec<Filled>,
    pub(super) mode: Mode,
    pub(super) delete_flag: Option<DeleteFlag>,
}

impl Plan {
    pub(super) fn new(table: Table, schema: &Schema, options: &WriteOptions) -> Result<Self> {
        if !table.is_writable {
            let lack = if table.id.is_some() { "INSERT" } else { "CREATE TABLE" };
            let label = table.label();
            return Err(Error::failed(format!(
                "{label} cannot be written: permission denied, for lack of {lack}"
            )));
        }
        let primary = table.columns.iter().filter(|column| column.is_primary_key);
        let primary: Vec<_> = primary.map(|column| column.name.clone()).collect();
        let key = if options.key.is_empty() { &primary } else { &options.key };
        let (mode, delete_flag) = (options.chosen_mode(), options.deletes.flag(schema, key)?);
        let target =
            Target { label: table.label(), exists: table.id.is_some(), columns: &table.columns };
        let mut filled = target.fill(schema, delete_flag.as_ref(), options.new_columns, Ok)?;
        if mode == Mode::Upsert && !filled.is_empty() {
            let share = Some(KEY_BYTES / target.mark_key(&mut filled, &options.key, &primary)?);
            for filled in filled.iter_mut().filter(|filled| filled.is_key && filled.is_new) {
                filled.column.sql_type =
                    SqlType::for_new_column(schema.field(filled.source), share);
            }
        } else if !table.has_triggers && !table.is_view {
            target.check_required(&filled)?;
        }
        for Filled { source, column, .. } in &filled {
            encode::column(&new_empty_array(schema.field(*source).data_type()), &column.sql_type)
                .map_err(|error| error.at(Place::default().column(&column.name)))?;
        }
        Ok(Self { table, filled, mode, delete_flag })
    }

    pub(super) fn fills_identity(&self) -> bool {
        self.filled.iter().any(|filled| filled.column.is_identity)
    }

    /// The statements that make the table ready for the rows, each a batch of its own.
    pub(super) fn preparations(&self) -> Vec<String> {
        let table = self.table.sql();
        let mut statements = match (self.mode, self.table.id) {
            (Mode::Replace, Some(_)) if self.table.can_truncate => {
                vec![format!("TRUNCATE TABLE {table}")]
            }
            (Mode::Replace, Some(_)) => vec![format!("DELETE FROM {table} WITH (TABLOCKX)")],
            _ => Vec::new(),
        };
        let new = self.filled.iter().filter(|filled| filled.is_new).map(|filled| {
            let null = if filled.is_key && self.table.id.is_none() { "NOT NULL" } else { "NULL" };
            let column = &filled.column;
            format!("{} {} {null}", quote(&column.name), column.sql_type.declaration())
        });
        let mut new: Vec<_> = new.collect();
        match self.table.id {
            _ if new.is_empty() => {}
            Some(_) => statements.push(format!("ALTER TABLE {table} ADD {}", new.join(", "))),
            None => {
                if self.mode == Mode::Upsert {
                    let key = self.filled.iter().filter(|filled| filled.is_key);
                    let key: Vec<_> = key.map(|filled| quote(&filled.column.name)).collect();
                    new.push(format!("PRIMARY KEY ({})", key.join(", ")));
                }
                statements.push(format!("CREATE TABLE {table} ({})", new.join(", ")));
            }
        }
        statements
    }
}
