//! Sends rows in bulk inserts of bounded size, and singles out those that the server refuses.
//!
//! Each bulk insert follows a savepoint, and its rows stay in memory until the server has taken
//! them. If it refuses one, they are staged and applied by halves until the row stands alone.

use std::collections::VecDeque;
use std::sync::Arc;

use arrowmill_core::{Mode, Rows, SinkContext};
use arrowmill_formats::{Error, Place, Result, batch_bytes};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tiberius::error::Error as DriverError;
use tiberius::{SqlBulkCopyOption, SqlBulkCopyOptions, TokenRow};

use super::connect::{Session, cause, failure, get, quote, within};
use super::encode::Cell;
use super::piece::Piece;
use super::plan::Plan;
use super::stage::{self, STAGE};
use crate::columns::Misfits;

/// About how much one bulk insert holds in memory.
const BULK_BYTES: usize = 16 << 20;
const PIECES_A_BULK: usize = 4;
const SAVE: &str = "SAVE TRANSACTION arrowmill";
const UNDO: &str = "ROLLBACK TRANSACTION arrowmill";

type Encoding = BoxFuture<'static, Result<(Piece, Misfits)>>;

pub(super) struct Writer {
    plan: Arc<Plan>,
    context: SinkContext,
    notes_keys: bool,
    is_direct: bool,
    has_stage: bool,
    /// Never locked: the mutex only makes the writer `Sync`.
    encoding: Mutex<VecDeque<Encoding>>,
    /// The size of what is being encoded.
    bytes: usize,
}

impl Writer {
    /// With `notes_keys`, the keys are kept for [`stage::delete_missing`].
    pub(super) fn new(plan: Arc<Plan>, notes_keys: bool, context: &SinkContext) -> Self {
        let is_direct = plan.mode != Mode::Upsert
            && !plan.table.is_view
            && plan.filled.iter().all(|filled| stage::is_direct(&filled.column.sql_type));
        let (context, encoding) = (context.clone(), Mutex::default());
        Self { plan, context, notes_keys, is_direct, has_stage: false, encoding, bytes: 0 }
    }

    pub(super) async fn write(&mut self, session: &mut Session, rows: Rows) -> Result<()> {
        let most = BULK_BYTES.min(self.context.memory() / 2).max(PIECES_A_BULK);
        let cells = rows.len() * self.plan.filled.len() * size_of::<Cell>();
        let row_bytes = (2 * batch_bytes(rows.batch()) + cells).div_ceil(rows.len().max(1)).max(1);
        let rows_each = (most / PIECES_A_BULK / row_bytes).max(1);
        for start in (0..rows.len()).step_by(rows_each) {
            let rows = rows.slice(start, rows_each.min(rows.len() - start));
            self.bytes += rows.len() * row_bytes;
            let plan = Arc::clone(&self.plan);
            self.encoding
                .get_mut()
                .push_back(self.context.compute(move || Piece::encode(rows, &plan)).boxed());
            if self.bytes >= most {
                self.flush(session).await?;
            }
        }
        match self.context.has_batch_size() {
            true => self.flush(session).await,
            false => Ok(()),
        }
    }

    pub(super) async fn flush(&mut self, session: &mut Session) -> Result<()> {
        let mut pieces = Vec::new();
        self.bytes = 0;
        while let Some(encoded) = self.encoding.get_mut().pop_front() {
            let (piece, misfits) = encoded.await?;
            misfits.reject(&piece.rows, &self.context)?;
            pieces.push(piece);
        }
        let rows = pieces.iter().flat_map(|piece| piece.good.iter().map(move |row| (piece, *row)));
        let rows: Vec<_> = rows.collect();
        if rows.is_empty() {
            return Ok(());
        }
        let is_direct = self.is_direct && pieces.iter().all(|piece| piece.is_direct(&self.plan));
        if is_direct && self.send_direct(session, &rows).await? {
            return Ok(());
        }
        self.send_staged(session, &rows).await
    }

    /// Whether the table took all the rows. If not, it took none.
    async fn send_direct(
        &mut self,
        session: &mut Session,
        rows: &[(&Piece, usize)],
    ) -> Result<bool> {
        use SqlBulkCopyOption::*;

        let names: Vec<_> = self.plan.filled.iter().map(|it| quote(&it.column.name)).collect();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let options = CheckConstraints | FireTriggers | KeepNulls | KeepIdentity;
        let values = |at: usize| rows.get(at).map(|(piece, row)| piece.direct_row(*row));
        session.run(SAVE).await?;
        match bulk(session, &self.plan.table.sql(), &names, options, values).await {
            Ok(()) => return Ok(true),
            // The driver balks at some names and collations.
            Err(DriverError::BulkInput(_) | DriverError::Encoding(_)) => {
                self.is_direct = false;
                session.run(UNDO).await?;
            }
            // The server may refuse the bulk insert as such, as for lack of ALTER.
            Err(error @ DriverError::Server(_)) => {
                self.is_direct = is_about_a_row(&error);
                self.undo(session, &error).await?;
            }
            Err(error) => return Err(failure(&session.settings, &error)),
        }
        Ok(false)
    }

    async fn send_staged(&mut self, session: &mut Session, rows: &[(&Piece, usize)]) -> Result<()> {
        match std::mem::replace(&mut self.has_stage, true) {
            true => session.run(&format!("TRUNCATE TABLE {STAGE}")).await?,
            false => session.run(&stage::create(&self.plan)).await?,
        }
        let values =
            |n: usize| rows.get(n).map(|(piece, row)| piece.staged_row(*row, n, &self.plan));
        let sent = bulk(session, STAGE, &["*"], SqlBulkCopyOption::KeepNulls.into(), values).await;
        sent.map_err(|error| failure(&session.settings, &error))?;
        self.reject_unparsed(session, rows).await?;
        self.allow_identity(session, "ON").await?;
        let mut ranges = Vec::from_iter(std::iter::once(0..rows.len()));
        while let Some(range) = ranges.pop() {
            // Apart, since a batch that does not compile would set no savepoint.
            session.run(SAVE).await?;
            let Err(error) = session.try_run(&stage::apply(&self.plan, &range)).await else {
                continue;
            };
            if !is_about_a_row(&error) {
                return Err(failure(&session.settings, &error));
            }
            self.undo(session, &error).await?;
            match range.len() / 2 {
                0 => self.reject(rows[range.start], self.refusal(&error))?,
                half => {
                    let middle = range.start + half;
                    ranges.extend([middle..range.end, range.start..middle]);
                }
            }
        }
        self.allow_identity(session, "OFF").await?;
        if self.notes_keys { session.run(&stage::note_seen(&self.plan)).await } else { Ok(()) }
    }

    async fn allow_identity(&self, session: &mut Session, state: &str) -> Result<()> {
        if !self.plan.fills_identity() {
            return Ok(());
        }
        session.run(&format!("SET IDENTITY_INSERT {} {state}", self.plan.table.sql())).await
    }

    async fn reject_unparsed(&self, session: &mut Session, rows: &[(&Piece, usize)]) -> Result<()> {
        for (at, filled) in self.plan.filled.iter().enumerate() {
            let column = &filled.column;
            let Some(select) = stage::unparsed(at, &column.sql_type) else { continue };
            let found = session.query(&select).await?;
            for number in &found {
                let number = get::<i32>(number, 0)?.and_then(|n| usize::try_from(n).ok());
                let Some(row) = number.and_then(|n| rows.get(n)) else { continue };
                let error =
                    Error::failed(format!("the text is not valid {}", column.sql_type.name));
                self.reject(*row, error.at(Place::default().column(&column.name)))?;
            }
            if !found.is_empty() {
                let select = select.trim_end_matches(" ORDER BY n");
                session.run(&format!("DELETE FROM {STAGE} WHERE n IN ({select})")).await?;
            }
        }
        Ok(())
    }

    /// Goes back to the savepoint, unless `error` has ended the transaction.
    async fn undo(&self, session: &mut Session, error: &DriverError) -> Result<()> {
        if session.is_in_transaction().await.unwrap_or(false) {
            return session.run(UNDO).await;
        }
        Err(failure(&session.settings, error).with_help(
            "The server ended the transaction, as it does when a trigger throws or rolls back, so \
             no row could be singled out. Nothing was written.",
        ))
    }

    fn refusal(&self, error: &DriverError) -> Error {
        let (label, cause) = (self.plan.table.label(), cause(error));
        let mut names = self.plan.filled.iter().map(|filled| &filled.column.name);
        let named = names.find(|name| cause.contains(&format!("column '{name}'")));
        let place = named.map(|name| Place::default().column(name)).unwrap_or_default();
        Error::failed(format!("{label} refused the row: {cause}")).at(place)
    }

    fn reject(&self, (piece, row): (&Piece, usize), error: Error) -> Result<()> {
        self.context.reject(piece.rows.bad_row(row, error))
    }
}

/// One bulk insert of the rows that `row` gives for 0, 1 and so on.
async fn bulk<'a>(
    session: &mut Session,
    table: &str,
    columns: &[&str],
    options: SqlBulkCopyOptions,
    row: impl Fn(usize) -> Option<TokenRow<'a>>,
) -> tiberius::Result<()> {
    let client = &mut session.client;
    let work = async move {
        let mut request = client.bulk_insert_with_options(table, columns, options, &[]).await?;
        let (mut sent, mut at) = (Ok(()), 0);
        while let (Ok(()), Some(values)) = (&sent, row(at)) {
            (sent, at) = (request.send(values).await, at + 1);
        }
        if matches!(sent, Err(DriverError::Io { .. })) {
            return sent;
        }
        // After a row that it cannot encode too, or the message would stay unfinished.
        sent.and(request.finalize().await.map(drop))
    };
    within(session.settings.timeout, Box::pin(work)).await
}

/// Whether the values of a row can be the cause, rather than the table or the server.
fn is_about_a_row(error: &DriverError) -> bool {
    const NULL_OR_CONSTRAINT: [u32; 4] = [233, 515, 547, 550];
    const DUPLICATE: [u32; 3] = [2601, 2627, 8672];
    const TOO_LARGE: [u32; 4] = [511, 1946, 2628, 8152];
    const IN_A_COMPUTED_COLUMN: [u32; 4] = [220, 232, 8115, 8134];
    const BLOCKED_BY_POLICY: u32 = 33_504;
    const FIRST_OF_THE_USERS: u32 = 50_000;

    let known = [&NULL_OR_CONSTRAINT[..], &DUPLICATE, &TOO_LARGE, &IN_A_COMPUTED_COLUMN].concat();
    let is_known = |code| known.contains(&code) || code == BLOCKED_BY_POLICY;
    error.code().is_some_and(|code| is_known(code) || code >= FIRST_OF_THE_USERS)
}
