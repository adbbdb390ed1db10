//! One load: one connection, and one transaction on it.

use std::sync::Arc;

use arrow::datatypes::Schema;
use arrowmill_core::{Commit, Load, Mode, Rows, SinkContext, Token};
use arrowmill_formats::{Error, Notice, Place, Result};
use async_trait::async_trait;

use super::catalog::Table;
use super::connect::{Session, failure};
use super::plan::Plan;
use super::positions::Slot;
use super::sender::Writer;
use super::{stage, statements};
use crate::relational::write::WriteOptions;

/// No sink commits until all have finished, so a wait for another sink's lock would never end.
pub(super) const BEGIN: &str = "SET LOCK_TIMEOUT 300000; BEGIN TRANSACTION";

pub(super) struct MssqlLoad {
    /// `None` after an abort.
    session: Option<Session>,
    context: SinkContext,
    options: WriteOptions,
    plan: Arc<Plan>,
    writer: Writer,
    has_rows: bool,
}

impl MssqlLoad {
    pub(super) async fn begin(
        mut session: Session,
        schema: &Schema,
        options: &WriteOptions,
        context: &SinkContext,
    ) -> Result<Self> {
        let (name, job) = (options.checked_table()?, context.job_name());
        options.deletes.check_job(context)?;
        let target = &Table::find(&mut session, &name).await?;
        let slot = context.stores_positions().then_some(Slot { target, job });
        if let Some(slot) = &slot {
            slot.make_room(&mut session).await?;
        }
        session.run(BEGIN).await?;
        if let Some(slot) = &slot {
            slot.take_turn(&mut session).await?;
        }
        // Of two runs that would create it, the second waits and then finds it.
        if target.id.is_none() || options.chosen_mode() == Mode::Replace {
            session.take_turn(&target.label()).await?;
        }
        if slot.is_some() {
            let target = &Table::find(&mut session, &name).await?;
            context.confirm_revision(Slot { target, job }.read(&mut session).await?.revision())?;
        }
        statements::run(&mut session, &options.before, "before").await?;
        let plan = Arc::new(Plan::new(Table::find(&mut session, &name).await?, schema, options)?);
        for statement in plan.preparations() {
            session.run(&statement).await?;
        }
        let notes_keys = options.deletes.delete_missing && !plan.filled.is_empty();
        if notes_keys {
            session.run(&stage::create_seen(&plan)).await?;
        }
        let warn = |what| {
            context.warn(Notice::new(format!("{} {what}", plan.table.label()), Place::default()))
        };
        if plan.table.id.is_none() && plan.filled.is_empty() {
            warn("was not created, since the input has no columns");
        }
        if plan.table.drops_duplicates && plan.mode != Mode::Upsert {
            warn("has an index with IGNORE_DUP_KEY, so it drops rows whose key it has already");
        }
        let writer = Writer::new(Arc::clone(&plan), notes_keys, context);
        let (context, options) = (context.clone(), options.clone());
        Ok(Self { session: Some(session), context, options, plan, writer, has_rows: false })
    }
}

pub(super) fn alive(session: &mut Option<Session>) -> Result<&mut Session> {
    session.as_mut().ok_or_else(|| Error::failed("the load was aborted"))
}

#[async_trait]
impl Load for MssqlLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        if self.plan.filled.is_empty() {
            return Err(Error::failed("the rows have no column that the table can take"));
        }
        self.has_rows = true;
        self.writer.write(alive(&mut self.session)?, rows).await
    }

    async fn finish(&mut self) -> Result<Token> {
        self.writer.flush(alive(&mut self.session)?).await?;
        Ok(Token::default())
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        let (session, deletes) = (alive(&mut self.session)?, &self.options.deletes);
        deletes.check_input(!self.has_rows && self.plan.table.id.is_some(), &self.context)?;
        if deletes.delete_missing && self.has_rows {
            session.run(&stage::delete_missing(&self.plan)).await?;
        }
        statements::run(session, &self.options.after, "after").await?;
        if let Some(positions) = &commit.positions {
            let slot = Slot { target: &self.plan.table, job: self.context.job_name() };
            slot.write(session, positions).await?;
        }
        match session.is_in_transaction().await? {
            true => Ok(()),
            false => Err(Error::failed(format!("{} ended the transaction", session.settings))),
        }
    }

    async fn commit(&mut self, commit: &Commit) -> Result<()> {
        let session = alive(&mut self.session)?;
        session.try_run("COMMIT TRANSACTION").await.map_err(|error| {
            failure(&session.settings, &error).with_help(match commit.positions {
                Some(_) => "Run the job again: its position shows whether the commit happened.",
                None => "The commit may have happened: look at the table before a new run.",
            })
        })
    }

    async fn abort(&mut self) -> Result<()> {
        // A request may be half sent, so only closing the connection is sure to roll back.
        self.session = None;
        Ok(())
    }
}
