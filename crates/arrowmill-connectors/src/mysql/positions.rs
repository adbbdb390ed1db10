//! The table that holds jobs' positions, in the database of the tables that they load.

use arrowmill_core::Positions;
use arrowmill_formats::Result;

use super::catalog::Location;
use super::connect::{Session, literal};
use crate::relational::write::POSITIONS_TABLE as TABLE;

/// The row of one job and one table.
pub(super) struct Slot<'a> {
    pub(super) target: &'a Location,
    pub(super) job: &'a str,
}

impl Slot<'_> {
    /// The positions of the rows that the target holds. There are none if it is missing, or if
    /// they were committed with a new table that never got its name.
    pub(super) async fn read(&self, session: &mut Session) -> Result<Positions> {
        let target = self.target;
        if !target.exists
            || !target.has_beside(session, TABLE).await?
            || target.has_beside(session, &target.scratch()).await?
        {
            return Ok(Positions::default());
        }
        let sql = format!("SELECT positions FROM {} WHERE {}", target.beside(TABLE), self.row());
        match session.rows(&sql).await?.first() {
            Some([json]) => Positions::from_json(json.as_bytes()),
            None => Ok(Positions::default()),
        }
    }

    /// Stores them in the load's transaction.
    pub(super) async fn write(&self, session: &mut Session, positions: &Positions) -> Result<()> {
        let table = self.target.beside(TABLE);
        if !self.target.has_beside(session, TABLE).await? {
            // As late as can be, and in another session, since it commits.
            let create = format!(
                "CREATE TABLE IF NOT EXISTS {table} (table_name varbinary(256), job varbinary(1024), \
                 positions longblob NOT NULL, PRIMARY KEY (table_name, job)) \
                 ENGINE=InnoDB ROW_FORMAT=DYNAMIC"
            );
            Session::open(&session.handle.settings).await?.run(create).await?;
        }
        let (name, job) = (literal(&self.target.table), literal(self.job));
        let json = literal(&positions.to_json());
        session.run(format!("REPLACE INTO {table} VALUES ({name}, {job}, {json})")).await
    }

    pub(super) async fn reset(&self, session: &mut Session) -> Result<()> {
        delete(session, self.target, &self.row()).await
    }

    fn row(&self) -> String {
        format!("table_name = {} AND job = {}", literal(&self.target.table), literal(self.job))
    }
}

/// Forgets every job's position in a table whose rows are gone.
pub(super) async fn void(session: &mut Session, target: &Location) -> Result<()> {
    delete(session, target, &format!("table_name = {}", literal(&target.table))).await
}

async fn delete(session: &mut Session, target: &Location, rows: &str) -> Result<()> {
    let rows = format!("{} WHERE {rows}", target.beside(TABLE));
    if target.has_beside(session, TABLE).await? && session.has_row(&rows).await? {
        session.run(format!("DELETE FROM {rows}")).await?;
    }
    Ok(())
}
