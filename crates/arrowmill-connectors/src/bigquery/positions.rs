//! Jobs' positions, in a small table beside the one that they load.
//!
//! BigQuery cancels one of two transactions that update the same table, but lets both insert. So a
//! job's row is made beforehand and a commit only updates it. For the same reason each loaded table
//! has a table of positions of its own: loads of different tables then never clash.

use arrowmill_core::{Positions, SinkContext};
use arrowmill_formats::{Error, Result};

use super::connect::TableId;
use super::jobs::Jobs;
use super::sql::{atomic, text};
use super::types::Column;
use crate::relational::write::{Fate, POSITIONS_TABLE};

/// Longer positions go as a parameter, since a script has at most 1 MB of text. Shorter ones do not,
/// since bqemulator's scripts take no parameters.
const LONGEST_LITERAL: usize = 256 << 10;

/// The row of one job. Two runs that start at once may each make one, and both are then updated.
pub(super) struct Slot<'a> {
    pub(super) jobs: &'a Jobs,
    pub(super) target: &'a TableId,
    pub(super) job: &'a str,
}

/// What a slot holds.
#[derive(Default)]
pub(super) struct Stored {
    /// None if there is no row.
    revision: Option<i64>,
    /// The default if the target has been deleted since.
    pub(super) positions: Positions,
}

impl Slot<'_> {
    fn table(&self) -> TableId {
        self.target.sibling(format!("{POSITIONS_TABLE}_{}", self.target.table))
    }

    pub(super) async fn read(&self) -> Result<Stored> {
        let (api, table) = (&self.jobs.api, self.table());
        if api.table(&table).await?.is_none() {
            return Ok(Stored::default());
        }
        let select = format!(
            "SELECT revision, positions, table_created FROM {} WHERE job = @job \
             ORDER BY revision DESC LIMIT 1",
            table.sql()
        );
        let row = self.jobs.first_row(&select, &[("job", self.job)]).await?;
        let Some([revision, json, created]) = row.as_deref() else { return Ok(Stored::default()) };
        let revision =
            revision.parse().map_err(|_| Error::failed(format!("{table} is damaged")))?;
        let target = api.table(self.target).await?;
        let then = Some(created.as_str()).filter(|created| !created.is_empty());
        let applies = match Fate::of(then, target.as_ref().map(|target| target.created())) {
            _ if revision == 0 => false,
            Fate::Kept => true,
            Fate::Replaced if target.as_ref().is_some_and(|it| it.json["numRows"] != "0") => {
                return Err(Error::failed(format!(
                    "{} has been replaced since the job {:?} loaded it, and holds rows",
                    self.target, self.job
                ))
                .with_help(format!(
                    "To load everything again, reset the job's positions. To go on, set \
                     table_created to '' in {table}."
                )));
            }
            Fate::Replaced | Fate::Dropped => false,
        };
        let positions =
            if applies { Positions::from_json(json.as_bytes())? } else { Positions::default() };
        Ok(Stored { revision: Some(revision), positions })
    }

    pub(super) async fn reset(&self) -> Result<()> {
        let table = self.table();
        if self.jobs.api.table(&table).await?.is_some() {
            let delete = format!("DELETE FROM {} WHERE job = @job", table.sql());
            self.jobs.run(&delete, &[("job", self.job)]).await?;
        }
        Ok(())
    }

    /// Makes sure of the job's row, and gives the revision in it.
    pub(super) async fn claim(&self, context: &SinkContext) -> Result<i64> {
        let stored = self.read().await?;
        context.confirm_revision(stored.positions.revision())?;
        if stored.revision.is_none() {
            let (table, string) = (self.table(), |name| Column::new(name, "STRING"));
            let revision = Column::new("revision", "INTEGER");
            let columns = [string("job"), revision, string("positions"), string("table_created")];
            self.jobs.api.create(&table, &columns, None).await?;
            let insert = format!("INSERT INTO {} (job, revision) VALUES (@job, 0)", table.sql());
            self.jobs.run(&insert, &[("job", self.job)]).await?;
        }
        Ok(stored.revision.unwrap_or(0))
    }

    /// Stores `new` and makes the `changes` in one transaction, if the revision is still `claimed`.
    pub(super) async fn commit(
        &self,
        claimed: i64,
        new: &Positions,
        changes: &[String],
    ) -> Result<()> {
        let target = self.jobs.api.table(self.target).await?;
        let created = text(target.as_ref().map_or("", |target| target.created()));
        let (table, job, json) = (self.table().sql(), text(self.job), new.to_json());
        let (positions, parameter) = match json.len() > LONGEST_LITERAL {
            true => ("@positions".to_owned(), Some(("positions", json.as_str()))),
            false => (text(&json), None),
        };
        let own = [
            format!(
                "SELECT IF(MAX(revision) = {claimed}, 1, ERROR('another run of this job has \
                 committed first')) FROM {table} WHERE job = {job}"
            ),
            format!(
                "UPDATE {table} SET revision = {}, positions = {positions}, table_created = \
                 {created} WHERE job = {job}",
                new.revision()
            ),
        ];
        self.jobs.run(&atomic(&[&own, changes].concat()), parameter.as_slice()).await.map(drop)
    }
}
