//! What a load will do, worked out without changing anything.

use std::collections::HashMap;

use arrow::datatypes::{Field, Schema};
use arrowmill_core::{Context, Mode, SinkContext};
use arrowmill_formats::{Error, Notice, Place, Result};
use tokio_postgres::types::Type;

use super::catalog::{self, Column, Location, Table};
use super::connect::{Session, get};
use super::encode;
use super::names::{NAME_BYTES, list, quote, shorten};
use super::replace::{self, Clearing};
use super::types::PgType;
use crate::keys::DeleteFlag;
use crate::relational::write::{self, TableColumn, Target, WriteOptions};

pub(super) type Filled = write::Filled<Column>;

impl TableColumn for Column {
    fn for_field(field: &Field) -> Result<Self> {
        if field.name().is_empty() || field.name().contains('\0') {
            return Err(Error::failed(format!("{:?} cannot name a column", field.name()))
                .with_help("Rename it in SQL."));
        }
        Ok(Self {
            name: field.name().clone(),
            pg_type: PgType::for_new_column(field),
            collate: String::new(),
            is_required: false,
            is_generated: false,
            is_always_identity: false,
        })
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

    fn fixed_as(&self) -> Option<&'static str> {
        self.is_always_identity.then_some("GENERATED ALWAYS")
    }

    fn kept_name(name: &str) -> &str {
        shorten(name)
    }
}

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) location: Location,
    /// Without columns, if it is missing.
    pub(super) table: Table,
    pub(super) filled: Vec<Filled>,
    pub(super) is_upsert: bool,
    pub(super) clearing: Option<Clearing>,
    pub(super) flag: Option<DeleteFlag>,
    pub(super) deletes_missing: bool,
}

impl Plan {
    pub(super) async fn new(
        session: &Session,
        location: Location,
        schema: &Schema,
        options: &WriteOptions,
        context: &SinkContext,
    ) -> Result<Self> {
        let table = catalog::describe(session, &location).await?.unwrap_or_default();
        let mode = options.chosen_mode();
        let clearing = match location.oid.filter(|_| mode == Mode::Replace) {
            Some(_) => Some(replace::choose(session, &location, &table).await?),
            None => None,
        };
        // An input without columns has no rows either, and so nothing to match by key.
        let is_upsert = mode == Mode::Upsert && !schema.fields().is_empty();
        options.deletes.check_job(context)?;
        let flag = options.deletes.flag(schema, &options.key)?;
        let target = Target {
            label: location.label(),
            exists: location.oid.is_some(),
            columns: &table.columns,
        };
        let shorten = |stored: Schema| shortened(&stored, &table.columns, context);
        let mut filled = target.fill(schema, flag.as_ref(), options.new_columns, shorten)?;
        if is_upsert {
            target.mark_key(&mut filled, &options.key, &table.primary_key)?;
        } else if !table.has_before_triggers {
            target.check_required(&filled)?;
        }
        for Filled { source, column, .. } in &filled {
            encode::check(schema.field(*source).data_type(), &column.pg_type)
                .map_err(|error| error.at(Place::default().column(&column.name)))?;
        }
        let deletes_missing = options.deletes.delete_missing;
        Ok(Self { location, table, filled, is_upsert, clearing, flag, deletes_missing })
    }

    pub(super) fn key(&self) -> impl Iterator<Item = &str> {
        self.filled.iter().filter(|filled| filled.is_key).map(|filled| &*filled.column.name)
    }

    /// Whether a unique index guards the key.
    pub(super) fn has_unique_key(&self) -> bool {
        let is_key = |columns: &Vec<String>| {
            columns.iter().all(|column| self.key().any(|key| key == column))
                && self.key().all(|key| columns.iter().any(|column| column == key))
        };
        self.location.oid.is_none() || self.table.unique_keys.iter().any(is_key)
    }

    pub(super) fn casts_text(&self) -> bool {
        self.filled.iter().any(|filled| filled.column.pg_type.cast().is_some())
    }

    /// Whether rows go through a staging table.
    pub(super) fn is_staged(&self) -> bool {
        self.is_upsert
            || self.casts_text()
            || self.table.needs_insert
            || self.table.rows_depend
            || self.clearing == Some(Clearing::WithInsert)
    }

    /// Frozen rows show to snapshots older than the load. That harms nobody where such a snapshot
    /// would otherwise find the table empty, which is also where the server allows it.
    pub(super) fn can_freeze(&self) -> bool {
        self.location.oid.is_none()
            || self.table.is_plain && self.clearing == Some(Clearing::Truncate)
    }

    /// The statements that make the table ready for the rows.
    pub(super) fn preparations(&self) -> Vec<String> {
        let table = self.location.sql();
        let mut statements = match self.clearing {
            Some(Clearing::Truncate) => vec![format!("TRUNCATE {table}")],
            Some(Clearing::WithInsert) if !self.filled.is_empty() => Vec::new(),
            // A table with checks pending cannot be altered.
            Some(_) => vec![format!("DELETE FROM {table}; SET CONSTRAINTS ALL IMMEDIATE")],
            None => Vec::new(),
        };
        let new = self.filled.iter().filter(|filled| filled.is_new).map(|filled| &filled.column);
        let mut new: Vec<_> =
            new.map(|c| format!("{} {}", quote(&c.name), c.pg_type.name)).collect();
        match self.location.oid {
            _ if new.is_empty() => {}
            Some(_) => {
                let additions = list(new.iter().map(|column| format!("ADD COLUMN {column}")));
                statements.push(format!("ALTER TABLE {table} {additions}"));
            }
            None => {
                if self.is_upsert {
                    new.push(format!("PRIMARY KEY ({})", list(self.key().map(quote))));
                }
                statements.push(format!("CREATE TABLE {table} ({})", list(new)));
            }
        }
        statements
    }

    /// Fails if the server is read-only, or the user may not do what the load needs.
    pub(super) async fn check_privileges(&self, session: &Session) -> Result<()> {
        const LACKING: &str = "
            SELECT lack FROM (VALUES
                (current_setting('transaction_read_only') = 'on', 'the database is read-only'),
                ($1 IS NULL AND NOT has_schema_privilege($2, 'CREATE'),
                    'permission denied, for lack of CREATE on its schema'),
                (EXISTS (SELECT FROM unnest($3) c WHERE NOT has_column_privilege($1, c, 'INSERT')),
                    'permission denied, for lack of INSERT'),
                (EXISTS (SELECT FROM unnest($4) c WHERE NOT has_column_privilege($1, c, 'UPDATE')),
                    'permission denied, for lack of UPDATE'),
                (EXISTS (SELECT FROM unnest($5) c WHERE NOT has_column_privilege($1, c, 'SELECT')),
                    'permission denied, for lack of SELECT on its key'),
                ($6 AND NOT has_table_privilege($1, 'DELETE'),
                    'permission denied, for lack of DELETE'),
                ($7 AND NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = $1), 'USAGE'),
                    'permission denied, since only its owner can add a column'),
                ($8 AND NOT has_database_privilege(current_database(), 'TEMPORARY'),
                    'permission denied, for lack of TEMPORARY, which the staging table needs')
            ) checks (applies, lack) WHERE applies";

        let old = |wanted: &dyn Fn(&Filled) -> bool| -> Vec<&str> {
            let old = self.filled.iter().filter(|filled| !filled.is_new && wanted(filled));
            old.map(|filled| filled.column.name.as_str()).collect()
        };
        let inserted = old(&|_| true);
        let updated = old(&|filled| self.is_upsert && !filled.is_key);
        let read = old(&|filled| filled.is_key);
        let deletes = self.clearing.is_some_and(|clearing| clearing != Clearing::Truncate)
            || self.flag.is_some()
            || self.deletes_missing;
        let (alters, stages) = (inserted.len() < self.filled.len(), self.is_staged());
        let parameters = [
            (&self.location.oid as _, Type::OID),
            (&self.location.schema as _, Type::TEXT),
            (&inserted as _, Type::TEXT_ARRAY),
            (&updated as _, Type::TEXT_ARRAY),
            (&read as _, Type::TEXT_ARRAY),
            (&deletes as _, Type::BOOL),
            (&alters as _, Type::BOOL),
            (&stages as _, Type::BOOL),
        ];
        match session.query(LACKING, &parameters).await?.first() {
            None => Ok(()),
            Some(row) => {
                let (label, lack) = (self.location.label(), get::<&str>(row, 0)?);
                Err(session.failed(&format!("{label} cannot be written: {lack}")))
            }
        }
    }
}

/// `schema` with its names as the server would keep them.
fn shortened(schema: &Schema, existing: &[Column], context: &Context) -> Result<Schema> {
    let exists = |name: &str| existing.iter().any(|column| column.name == name);
    let mut seen = HashMap::new();
    let shorten = |field: &std::sync::Arc<Field>| {
        let name = field.name().clone();
        // In an encoding other than UTF-8, the server may have kept more.
        let short = if exists(&name) { &name } else { shorten(&name) }.to_owned();
        if let Some(other) = seen.insert(short.clone(), name.clone()).filter(|other| *other != name)
        {
            return Err(Error::failed(format!(
                "the columns {other:?} and {name:?} have the same first {NAME_BYTES} bytes, which \
                 is all that PostgreSQL keeps of a name"
            ))
            .with_help("Rename one of them in SQL."));
        }
        if short != name && !exists(&short) {
            let message = format!("PostgreSQL keeps {NAME_BYTES} bytes of a name, here {short:?}");
            context.warn(Notice::new(message, Place::default().column(name)));
        }
        Ok(Field::clone(field).with_name(short))
    };
    Ok(Schema::new(schema.fields().iter().map(shorten).collect::<Result<Vec<_>>>()?))
}
