//! The table that holds jobs' positions, in the schema of the tables that they load.
//!
//! A row also holds its table's `object_id`, which tells it from a later table of the same name.

use arrowmill_core::Positions;
use arrowmill_formats::{Error, Result};

use super::catalog::Table;
use super::connect::{Session, get, get_text, literal, quote};
use super::types::EXACT;
use crate::relational::write::{Fate, POSITIONS_TABLE as TABLE};

/// The row of one job and one table.
pub(super) struct Slot<'a> {
    pub(super) target: &'a Table,
    pub(super) job: &'a str,
}

impl Slot<'_> {
    /// The positions of the rows that the target holds: none if it was dropped since.
    pub(super) async fn read(&self, session: &mut Session) -> Result<Positions> {
        if !self.has_table(session).await? {
            return Ok(Positions::default());
        }
        let select =
            format!("SELECT positions, table_id FROM {} WHERE {}", self.table(), self.row());
        let rows = session.query(&select).await?;
        let Some(row) = rows.first() else { return Ok(Positions::default()) };
        let any_row = format!("SELECT TOP 1 1 FROM {}", self.target.sql());
        match Fate::of(get::<i32>(row, 1)?, self.target.id) {
            Fate::Kept => Positions::from_json(get_text(row, 0)?.as_bytes()),
            Fate::Replaced if session.number(&any_row).await?.is_some() => {
                let (label, job, table) = (self.target.label(), self.job, self.table());
                Err(Error::failed(format!(
                    "{label} has rows, but is a later table than the one that the job `{job}` loaded"
                ))
                .with_help(format!(
                    "To go on from the stored position, set `table_id` to NULL in {table}. To load \
                     everything again, use `arrowmill position --reset`."
                )))
            }
            Fate::Replaced | Fate::Dropped => Ok(Positions::default()),
        }
    }

    /// Creates the table of positions. In a load's transaction, it would block the job's other sinks.
    pub(super) async fn make_room(&self, session: &mut Session) -> Result<()> {
        if self.has_table(session).await? {
            return Ok(());
        }
        let create = format!(
            "CREATE TABLE {} (job nvarchar(300) COLLATE {EXACT} NOT NULL, \
             table_name nvarchar(128) COLLATE {EXACT} NOT NULL, table_id int NULL, \
             positions nvarchar(max) NOT NULL, PRIMARY KEY (job, table_name))",
            self.table()
        );
        match session.run(&create).await {
            Err(error) if !self.has_table(session).await? => Err(error),
            _ => Ok(()),
        }
    }

    /// Waits until no other run of the job is loading the table, and keeps it so until the commit.
    pub(super) async fn take_turn(&self, session: &mut Session) -> Result<()> {
        session.take_turn(&format!("{} for the job `{}`", self.target.label(), self.job)).await
    }

    /// Stores them in the load's transaction.
    pub(super) async fn write(&self, session: &mut Session, positions: &Positions) -> Result<()> {
        let (table, job, name) = (self.table(), literal(self.job), literal(&self.target.name));
        let id = format!("OBJECT_ID({})", literal(&self.target.sql()));
        let json = literal(&positions.to_json());
        session.run(&format!("DELETE FROM {table} WHERE {}", self.row())).await?;
        let columns = "job, table_name, table_id, positions";
        session
            .run(&format!("INSERT INTO {table} ({columns}) VALUES ({job}, {name}, {id}, {json})"))
            .await
    }

    /// Removes the row, after any load that is running.
    pub(super) async fn reset(&self, session: &mut Session) -> Result<()> {
        if !self.has_table(session).await? {
            return Ok(());
        }
        session.run("BEGIN TRANSACTION").await?;
        self.take_turn(session).await?;
        session.run(&format!("DELETE FROM {} WHERE {}", self.table(), self.row())).await?;
        session.run("COMMIT TRANSACTION").await
    }

    fn table(&self) -> String {
        format!("{}.{TABLE}", quote(&self.target.schema))
    }

    fn row(&self) -> String {
        format!("job = {} AND table_name = {}", literal(self.job), literal(&self.target.name))
    }

    async fn has_table(&self, session: &mut Session) -> Result<bool> {
        let find = format!("SELECT OBJECT_ID({})", literal(&self.table()));
        Ok(session.number(&find).await?.is_some())
    }
}
