//! The table that holds jobs' positions, in the schema of the tables that they load.
//!
//! A row also holds its table as a `regclass`, which tells a table from a later one of the same
//! name and, unlike a plain OID, survives a dump and restore.

use arrowmill_core::{Positions, SinkContext};
use arrowmill_formats::{Error, Result};
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{Oid, ToSql, Type};

use super::catalog::Location;
use super::connect::{Session, cause, get};
use super::names::quote;
use crate::relational::write::{Fate, POSITIONS_TABLE as TABLE};

/// The row of one job and one table.
pub(super) struct Slot<'a> {
    pub(super) session: &'a Session,
    pub(super) target: &'a Location,
    pub(super) job: &'a str,
}

impl Slot<'_> {
    /// The positions of the rows that the target holds: none if it was dropped since.
    pub(super) async fn read(&self) -> Result<Positions> {
        if !self.has_table().await? {
            return Ok(Positions::default());
        }
        let select = format!(
            "SELECT positions, table_id::oid FROM {} WHERE job = $1 AND table_name = $2",
            self.table()
        );
        let rows = self.query(&select, &[]).await?;
        let Some(row) = rows.first() else { return Ok(Positions::default()) };
        match Fate::of(get::<Option<Oid>>(row, 1)?, self.target.oid) {
            Fate::Kept => Positions::from_json(get::<&str>(row, 0)?.as_bytes()),
            Fate::Replaced if self.has_rows().await? => Err(self.replaced()),
            Fate::Replaced | Fate::Dropped => Ok(Positions::default()),
        }
    }

    /// Fails unless the user could store positions, and changes nothing.
    pub(super) async fn check_privileges(&self) -> Result<()> {
        const IS_ALLOWED: &str = "
            SELECT CASE WHEN to_regclass($1) IS NULL THEN has_schema_privilege($2, 'CREATE')
                ELSE has_table_privilege($1, 'INSERT') AND has_table_privilege($1, 'UPDATE') END";
        let parameters = [(&self.table() as _, Type::TEXT), (&self.target.schema as _, Type::TEXT)];
        let rows = self.session.query(IS_ALLOWED, &parameters).await?;
        match rows.first().map_or(Ok(false), |row| get(row, 0))? {
            true => Ok(()),
            false => Err(self.denied("permission denied")),
        }
    }

    /// Creates the table of positions, outside any transaction: in a load's own, a second sink of
    /// the job would wait for it for ever.
    pub(super) async fn make_room(&self) -> Result<()> {
        self.check_privileges().await?;
        if self.has_table().await? {
            return Ok(());
        }
        let create = format!(
            "CREATE TABLE IF NOT EXISTS {} (job text, table_name text, table_id regclass, \
             positions text NOT NULL, PRIMARY KEY (job, table_name))",
            self.table()
        );
        match self.session.client.batch_execute(&create).await {
            // Of two that create it at once, the second fails when the first has succeeded.
            Err(error) if !self.has_table().await? => Err(self.failure(&error)),
            _ => Ok(()),
        }
    }

    /// Waits until no other run of the job is loading the table, and keeps it so until the commit.
    pub(super) async fn take_turn(&self) -> Result<()> {
        const LOCK: &str = "SELECT pg_advisory_xact_lock(hashtext('arrowmill job'), hashtext($1))";
        // A table that is missing may yet be created in another letter case.
        let name = format!("{} {}", self.target.sql().to_lowercase(), self.job);
        self.session.query(LOCK, &[(&name, Type::TEXT)]).await.map(drop)
    }

    /// Fails if the stored positions are not those that the load starts from.
    pub(super) async fn confirm(&self, context: &SinkContext) -> Result<()> {
        context.confirm_revision(self.read().await?.revision())
    }

    /// Stores them in the load's transaction.
    pub(super) async fn write(&self, positions: &Positions) -> Result<()> {
        let table = self.table();
        if self.target.oid.is_none() {
            // These jobs' rows went with an earlier table, which would not show once this has some.
            let void = format!(
                "UPDATE {table} SET table_id = NULL, positions = $3
                WHERE job <> $1 AND table_name = $2 AND table_id <> to_regclass($4)"
            );
            self.query(&void, &[&Positions::default().to_json(), &self.target.sql()]).await?;
        }
        let upsert = format!(
            "INSERT INTO {table} (job, table_name, positions, table_id)
            VALUES ($1, $2, $3, to_regclass($4)) ON CONFLICT (job, table_name)
            DO UPDATE SET positions = excluded.positions, table_id = excluded.table_id"
        );
        self.query(&upsert, &[&positions.to_json(), &self.target.sql()]).await.map(drop)
    }

    /// Removes the row, after any load that is running.
    pub(super) async fn reset(&self) -> Result<()> {
        if !self.has_table().await? {
            return Ok(());
        }
        self.session.run("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
        self.take_turn().await?;
        let delete = format!("DELETE FROM {} WHERE job = $1 AND table_name = $2", self.table());
        self.query(&delete, &[]).await?;
        self.session.run("COMMIT").await
    }

    fn table(&self) -> String {
        format!("{}.{TABLE}", quote(&self.target.schema))
    }

    async fn has_table(&self) -> Result<bool> {
        const FIND: &str = "
            SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE n.nspname = $1 AND c.relname = $2";
        let parameters = [(&self.target.schema as _, Type::TEXT), (&TABLE as _, Type::TEXT)];
        Ok(!self.session.query(FIND, &parameters).await?.is_empty())
    }

    async fn has_rows(&self) -> Result<bool> {
        self.session.holds(&format!("SELECT EXISTS (SELECT FROM {})", self.target.sql())).await
    }

    /// `$1` is the job, `$2` the target's name, and `more` follow.
    async fn query(&self, sql: &str, more: &[&String]) -> Result<Vec<Row>> {
        let mut parameters: Vec<(&(dyn ToSql + Sync), _)> =
            vec![(&self.job, Type::TEXT), (&self.target.table, Type::TEXT)];
        parameters.extend(more.iter().map(|text| (*text as _, Type::TEXT)));
        let rows = self.session.client.query_typed(sql, &parameters).await;
        rows.map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &tokio_postgres::Error) -> Error {
        match error.code() {
            Some(&SqlState::INSUFFICIENT_PRIVILEGE) => self.denied(&cause(error)),
            _ => self.session.failure(error),
        }
    }

    fn denied(&self, cause: &str) -> Error {
        let schema = &self.target.schema;
        let message = format!("the job's position cannot be kept in {schema}.{TABLE}: {cause}");
        self.session.failed(&message).with_help(
            "Grant SELECT, INSERT, UPDATE and DELETE on that table, or CREATE on the schema if it \
             is not there yet.",
        )
    }

    fn replaced(&self) -> Error {
        let (label, job) = (self.target.label(), self.job);
        Error::failed(format!(
            "{label} is not the table that the job `{job}` loaded: it was made anew, and has rows"
        ))
        .with_help(format!(
            "If those include the job's rows, set `table_id` to NULL in the job's row of {}. If \
             not, use `arrowmill position --reset`, and the next run loads everything.",
            self.table()
        ))
    }
}
