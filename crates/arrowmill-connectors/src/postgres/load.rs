//! One load: one transaction, fed by encoders that run ahead of the connection.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::Schema;
use arrowmill_core::{Commit, Load, Mode, Rows, SinkContext, Token};
use arrowmill_formats::{Error, Notice, Place, Result};
use async_trait::async_trait;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio_postgres::types::Type;

use super::catalog::{self, Location};
use super::connect::Session;
use super::encode::{self, Values};
use super::piece::Piece;
use super::plan::Plan;
use super::positions::Slot;
use super::sender::{Copier, Destination};
use super::stage::{self, Stage};
use super::watch::Watch;
use super::{refusal, statements};
use crate::columns::Misfits;
use crate::relational::TableName;
use crate::relational::write::WriteOptions;

/// About how much is encoded by one task.
const PIECE_BYTES: usize = 1 << 20;

/// At a stricter level the commit itself could fail. The check makes the server notice that we
/// were killed even while it waits for a lock; it needs version 14 and does not work on Windows.
pub(super) const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SELECT set_config('client_connection_check_interval', '1s', true)
    WHERE current_setting('client_connection_check_interval', true) = '0' AND version() ~ 'linux'";

pub(super) struct PostgresLoad {
    session: Arc<Session>,
    context: SinkContext,
    /// The table as the load found it.
    target: Location,
    watch: Watch,
    options: WriteOptions,
    /// With none there are no columns to write, or the load was aborted.
    writer: Option<Writer>,
}

struct Writer {
    session: Arc<Session>,
    context: SinkContext,
    plan: Arc<Plan>,
    stage: Option<Arc<Stage>>,
    copier: Copier,
    encoding: VecDeque<BoxFuture<'static, Result<Piece>>>,
    piece_bytes: usize,
    rows_given: u64,
}

impl PostgresLoad {
    pub(super) async fn begin(
        session: Session,
        name: &TableName,
        schema: &Schema,
        options: &WriteOptions,
        context: &SinkContext,
    ) -> Result<Self> {
        let session = Arc::new(session);
        let job = context.job_name();
        let expected = match context.stores_positions() {
            true => Some(catalog::locate(&session, name).await?),
            false => None,
        };
        let slot = expected.as_ref().map(|target| Slot { session: &session, target, job });
        if let Some(slot) = &slot {
            slot.make_room().await?;
        }
        session.run(BEGIN).await?;
        let watch = Watch::new(&session, context).await?;
        let start = async {
            // First, since a run that waits must hold no lock on the table.
            if let Some(slot) = &slot {
                slot.take_turn().await?;
            }
            statements::run(&session, "before", &options.before).await?;
            let location = lock(&session, name, options.chosen_mode()).await?;
            let target = location.clone();
            if slot.is_some() {
                Slot { session: &session, target: &target, job }.confirm(context).await?;
            }
            let plan = Plan::new(&session, location, schema, options, context).await?;
            plan.check_privileges(&session).await?;
            let mut statements = plan.preparations();
            statements.push("SET CONSTRAINTS ALL DEFERRED".to_owned());
            session.run(&statements.join("; ")).await?;
            if !plan.filled.is_empty() {
                return Ok((target, Some(Writer::new(&session, plan, context).await?)));
            }
            if plan.location.oid.is_none() {
                let label = plan.location.label();
                let message = format!("{label} was not created, since the input has no columns");
                context.warn(Notice::new(message, Place::default()));
            }
            Ok::<_, Error>((target, None))
        };
        match watch.over(start).await {
            Ok((target, writer)) => Ok(Self {
                session,
                context: context.clone(),
                target,
                watch,
                options: options.clone(),
                writer,
            }),
            Err(error) => {
                session.roll_back().await;
                Err(error)
            }
        }
    }
}

/// Finds the table and keeps it as it is, since values are encoded for the types it has now.
async fn lock(session: &Session, name: &TableName, mode: Mode) -> Result<Location> {
    let mut location = catalog::locate(session, name).await?;
    if location.oid.is_none() {
        // Of two runs that would create it, the second waits and then finds it.
        let turn = "SELECT pg_advisory_xact_lock(hashtext('arrowmill'), hashtext($1))";
        session.query(turn, &[(&location.sql(), Type::TEXT)]).await?;
        location = catalog::locate(session, name).await?;
    }
    match location.oid {
        None => return Ok(location),
        Some(_) if mode == Mode::Replace && location.is_stored => {
            session.run(&format!("LOCK {} IN EXCLUSIVE MODE", location.sql())).await?;
        }
        // Parsing a query locks its table, and unlike LOCK it needs no privilege.
        Some(_) => drop(session.prepare(&format!("SELECT FROM {}", location.sql())).await?),
    }
    // Another table may have taken its name while we waited.
    catalog::locate(session, name).await
}

impl Writer {
    async fn new(session: &Arc<Session>, plan: Plan, context: &SinkContext) -> Result<Self> {
        let destination = if plan.is_staged() {
            Stage::create(session, &plan).await?
        } else {
            let names = plan.filled.iter().map(|filled| &filled.column.name);
            Destination {
                sql: plan.location.sql(),
                name: plan.location.table.clone(),
                columns: names.map(|name| (name.clone(), name.clone())).collect(),
                can_freeze: plan.can_freeze(),
                checks_late: plan.table.has_after_triggers,
            }
        };
        // Half is for the copier. A piece being encoded is there as a batch, as cells and as rows.
        let half = context.memory() / 2;
        Ok(Self {
            session: Arc::clone(session),
            context: context.clone(),
            stage: plan.is_staged().then(Arc::default),
            plan: Arc::new(plan),
            copier: Copier::new(session, destination, context, half).await?,
            encoding: VecDeque::new(),
            piece_bytes: (half / (4 * pieces_ahead(context))).min(PIECE_BYTES),
            rows_given: 0,
        })
    }

    async fn write(&mut self, rows: Rows) -> Result<()> {
        let columns = rows.batch().columns().iter();
        let size: usize = columns.map(|column| encode::rough_size(column)).sum();
        let pieces = size.div_ceil(self.piece_bytes.max(1));
        let rows_each = rows.len().div_ceil(pieces.max(1)).max(1);
        for start in (0..rows.len()).step_by(rows_each) {
            if self.encoding.len() >= pieces_ahead(&self.context) {
                self.send_oldest().await?;
            }
            let rows = rows.slice(start, rows_each.min(rows.len() - start));
            let (plan, stage, first) =
                (Arc::clone(&self.plan), self.stage.clone(), self.rows_given);
            self.rows_given += rows.len() as u64;
            let work = move || encode_piece(rows, &plan, stage.as_deref(), first);
            self.encoding.push_back(self.context.compute(work).boxed());
        }
        Ok(())
    }

    async fn send_oldest(&mut self) -> Result<()> {
        let Some(piece) = self.encoding.pop_front() else { return Ok(()) };
        let mut piece = piece.await?;
        piece.reject_misfits(&self.context)?;
        self.copier.send(piece).await
    }

    async fn finish(&mut self) -> Result<()> {
        while !self.encoding.is_empty() {
            self.send_oldest().await?;
        }
        self.copier.flush().await?;
        let (mut taken, mut stored) = (self.copier.taken, self.copier.stored);
        if let Some(stage) = &self.stage {
            let merge = stage.merge(&self.session, &self.plan, &self.context, self.rows_given);
            let (inserted, refused) = merge.await?;
            (taken, stored) = (taken.saturating_sub(refused), inserted);
        }
        if stored < taken && !self.plan.is_upsert {
            self.context.warn(refusal::skipped(&self.plan.location.label(), taken - stored));
        }
        Ok(())
    }
}

/// One connection reads no faster than a few threads encode.
fn pieces_ahead(context: &SinkContext) -> usize {
    context.workers().threads().min(4) + 1
}

pub(super) fn encode_piece(
    rows: Rows,
    plan: &Plan,
    stage: Option<&Stage>,
    first_number: u64,
) -> Result<Piece> {
    let values = plan.filled.iter().map(|filled| Values {
        name: &filled.column.name,
        array: rows.batch().column(filled.source),
        to: &filled.column.pg_type,
        is_key: filled.is_key,
    });
    let mut misfits = Misfits::default();
    let mut arrays: Vec<ArrayRef> =
        stage.into_iter().flat_map(|stage| stage.origins(&rows, first_number)).collect();
    if let Some(flag) = &plan.flag {
        arrays.push(Arc::new(BooleanArray::from(flag.read(rows.batch(), &mut misfits)?)));
    }
    let types = stage::extra_columns(plan);
    let extra = arrays.iter().zip(&types);
    let extra = extra.map(|(array, (name, to))| Values { name, array, to, is_key: false });
    let encoded = encode::rows(&values.chain(extra).collect::<Vec<_>>(), rows.len(), misfits)?;
    Ok(Piece::new(rows, encoded))
}

#[async_trait]
impl Load for PostgresLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let no_columns = || Error::failed("the rows have no column that the table can take");
        self.watch.over(self.writer.as_mut().ok_or_else(no_columns)?.write(rows)).await
    }

    async fn finish(&mut self) -> Result<Token> {
        let Self { session, context, target, watch, options, writer } = self;
        let finish = async {
            let deletes = &options.deletes;
            let is_empty = writer.as_ref().is_none_or(|writer| writer.rows_given == 0);
            let empties_table = deletes.delete_missing
                && is_empty
                && target.oid.is_some()
                && session.holds(&format!("SELECT EXISTS (SELECT FROM {})", target.sql())).await?;
            deletes.check_input(empties_table, context)?;
            if let Some(writer) = writer {
                writer.finish().await?;
            }
            // The merge may have refused rows too.
            deletes.check_input(false, context)?;
            if !options.after.is_empty() {
                // A table with checks pending cannot be altered or indexed.
                session.run("SET CONSTRAINTS ALL IMMEDIATE").await?;
            }
            statements::run(session, "after", &options.after).await
        };
        watch.over(finish).await?;
        Ok(Token::default())
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        if let Some(positions) = &commit.positions {
            let job = self.context.job_name();
            let slot = Slot { session: &self.session, target: &self.target, job };
            self.watch.over(slot.write(positions)).await?;
        }
        self.watch.over(self.session.run("SET CONSTRAINTS ALL IMMEDIATE")).await
    }

    async fn commit(&mut self, commit: &Commit) -> Result<()> {
        self.session.client.batch_execute("COMMIT").await.map_err(|error| {
            let failure = self.session.failure(&error);
            if error.as_db_error().is_some_and(|error| error.severity() == "ERROR") {
                return failure;
            }
            failure.with_help(match commit.positions {
                Some(_) => "Run the job again: its position shows whether the commit happened.",
                None => "The commit may have happened: look at the table before a new run.",
            })
        })?;
        if commit.positions.is_some() {
            Session::keep_as_spare(Arc::clone(&self.session), &self.context);
        }
        Ok(())
    }

    async fn abort(&mut self) -> Result<()> {
        // This ends a running COPY, behind which the rollback would wait.
        self.writer = None;
        self.session.roll_back().await;
        Ok(())
    }
}
