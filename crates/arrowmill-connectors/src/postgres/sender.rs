//! Sends encoded rows through `COPY`, and finds the ones that the server refuses.

use std::error::Error as StdError;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

use arrowmill_core::SinkContext;
use arrowmill_formats::{BadRow, Error, Place, Result};
use bytes::{Bytes, BytesMut};
use futures::SinkExt;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{CopyInSink, Statement};

use super::connect::Session;
use super::encode::{HEADER, TRAILER};
use super::isolate::{self, Outcome, Search, Step};
use super::names::{list, quote};
use super::piece::{Piece, Places};
use super::refusal::Refusal;

/// The driver reports a refusal only when a `COPY` ends, so none runs for longer than this.
const COPY_BYTES: usize = 256 << 20;
/// Holding more rows for a second try would gain no speed.
const HELD_BYTES: usize = 16 << 20;
/// The server copies each message twice before it parses it, which is quicker within its cache.
const MESSAGE_BYTES: usize = 32 << 10;

type CopyIn = Pin<Box<CopyInSink<Bytes>>>;

/// The table that a [`Copier`] fills.
pub(super) struct Destination {
    pub(super) sql: String,
    /// Its bare name, as the server's errors give it.
    pub(super) name: String,
    /// Each column's name there, and in messages.
    pub(super) columns: Vec<(String, String)>,
    pub(super) can_freeze: bool,
    /// Whether a row may be refused after the last one was read, and so without its number.
    pub(super) checks_late: bool,
}

/// What is remembered of the rows in the running `COPY`.
enum Sent {
    /// The rows themselves, so that they can be tried again.
    Rows(Vec<Piece>),
    /// Only where they came from: a refusal ends the run, and the server says which row it was.
    Places(Places),
}

pub(super) struct Copier {
    link: Link,
    running: Option<CopyIn>,
    sent: Sent,
    sent_bytes: usize,
    memory: usize,
    /// Rows that the server did not refuse, and those of them that it stored.
    pub(super) taken: u64,
    pub(super) stored: u64,
}

/// The part of a [`Copier`] that does not change.
struct Link {
    session: Arc<Session>,
    context: SinkContext,
    to: Destination,
    copy: Statement,
}

impl Copier {
    /// It holds up to `memory` bytes.
    pub(super) async fn new(
        session: &Arc<Session>,
        to: Destination,
        context: &SinkContext,
        memory: usize,
    ) -> Result<Self> {
        let holds_rows = context.takes_rejects() || to.checks_late;
        // The server refuses FREEZE under a savepoint.
        let freeze = if to.can_freeze && !holds_rows { ", FREEZE" } else { "" };
        let sql = format!("COPY {} FROM STDIN (FORMAT binary{freeze})", to.with_columns());
        let copy = session.prepare(&sql).await?;
        if holds_rows {
            session.run(isolate::MARK).await?;
        }
        Ok(Self {
            link: Link { session: Arc::clone(session), context: context.clone(), to, copy },
            running: None,
            sent: if holds_rows { Sent::Rows(Vec::new()) } else { Sent::Places(Places::default()) },
            sent_bytes: 0,
            memory: memory.min(HELD_BYTES),
            taken: 0,
            stored: 0,
        })
    }

    pub(super) async fn send(&mut self, piece: Piece) -> Result<()> {
        if piece.len() == 0 {
            return Ok(());
        }
        let copy = match &mut self.running {
            Some(copy) => copy,
            idle => idle.insert(self.link.start().await?),
        };
        self.link.send(copy, piece.bytes(0..piece.len())).await?;
        self.taken += piece.len() as u64;
        self.sent_bytes += piece.size();
        let is_full = match &mut self.sent {
            Sent::Rows(pieces) => {
                pieces.push(piece);
                // The batch is held too, and is about as large as its encoding.
                self.sent_bytes * 2 >= self.memory
            }
            Sent::Places(places) => {
                places.extend(piece.rows());
                self.sent_bytes >= COPY_BYTES || places.size() >= self.memory
            }
        };
        if is_full { self.flush().await } else { Ok(()) }
    }

    /// Ends the running `COPY`, and deals with what the server refuses of it.
    pub(super) async fn flush(&mut self) -> Result<()> {
        let Some(copy) = self.running.take() else { return Ok(()) };
        let (link, outcome) = (&self.link, end(copy).await);
        self.sent_bytes = 0;
        match &mut self.sent {
            Sent::Places(places) => {
                let places = std::mem::take(places);
                self.stored += outcome.map_err(|error| link.fatal(error, &places))?;
            }
            Sent::Rows(pieces) => {
                let (stored, refused) = link.single_out(&std::mem::take(pieces), outcome).await?;
                self.stored += stored;
                self.taken -= refused;
            }
        }
        Ok(())
    }
}

impl Link {
    async fn start(&self) -> Result<CopyIn> {
        let start = async {
            let mut copy = Box::pin(self.session.client.copy_in(&self.copy).await?);
            copy.feed(Bytes::from_static(HEADER)).await.map(|()| copy)
        };
        start.await.map_err(|error| self.session.failure(&error))
    }

    async fn send(&self, copy: &mut CopyIn, mut rows: Bytes) -> Result<()> {
        while !rows.is_empty() {
            let message = rows.split_to(rows.len().min(MESSAGE_BYTES));
            copy.feed(message).await.map_err(|error| self.session.failure(&error))?;
        }
        Ok(())
    }

    /// The error that ends a run which takes no rejects.
    fn fatal(&self, error: tokio_postgres::Error, places: &Places) -> Error {
        let refusal = match Refusal::new(&self.session, error, false) {
            Ok(refusal) => refusal,
            Err(error) => return error,
        };
        let place = refusal.row_of_copy(&self.to.name).map(|row| places.of(row));
        let error = self.explain(&refusal).at(place.unwrap_or_default());
        let rejected = self.context.reject(BadRow::new(error.clone(), None));
        rejected.err().unwrap_or(error)
    }

    fn explain(&self, refusal: &Refusal) -> Error {
        let sent = refusal.column_of_copy(&self.to.name);
        match self.to.columns.iter().find(|(name, _)| Some(name.as_str()) == sent) {
            Some((_, shown)) => refusal.error().at(Place::default().column(shown)),
            None => refusal.error(),
        }
    }

    /// Gets the good rows in, given what came of sending all. Counts those stored and refused.
    async fn single_out(&self, pieces: &[Piece], first: Outcome) -> Result<(u64, u64)> {
        let session = &*self.session;
        let mut search = Search::new(0..pieces.iter().map(|piece| piece.len() as u64).sum());
        let mut first = Some(first);
        let mut insert = None;
        let mut named = None;
        let (mut stored, mut refused) = (0, 0);
        while let Some(step) = search.next_step() {
            match step {
                Step::Together(rows) => {
                    let outcome = match first.take() {
                        Some(outcome) => outcome,
                        None => self.copy_again(pieces, &rows).await?,
                    };
                    match isolate::settle(session, outcome).await? {
                        Ok(count) => {
                            stored += count;
                            search.passed(&rows);
                        }
                        Err(error) => {
                            let refusal = Refusal::new(session, error, false)?;
                            let culprit = refusal.row_of_copy(&self.to.name);
                            if culprit.is_none() && refused == 0 {
                                let empty = self.copy_again(pieces, &(0..0)).await?;
                                isolate::rule_out_statement(session, empty).await?;
                            }
                            search.failed(&rows, culprit);
                            named = culprit.map(|row| (rows.start + row, self.explain(&refusal)));
                        }
                    }
                }
                Step::Singly(rows) => {
                    let insert = match &insert {
                        Some(insert) => insert,
                        None => &*insert.insert(session.prepare(&self.to.insert()).await?),
                    };
                    let refused_before = refused;
                    for (number, piece, row, outcome) in self.singly(insert, pieces, &rows).await? {
                        let error = match outcome {
                            Ok(count) => {
                                stored += count;
                                continue;
                            }
                            Err(error) => Refusal::new(session, error, false)?.error(),
                        };
                        // Only COPY says in which column it was.
                        let known = named.take_if(|(named, _)| *named == number);
                        let place = known.map(|(_, error)| error.place().clone());
                        self.context
                            .reject(piece.bad_row(row, error.at(place.unwrap_or_default())))?;
                        refused += 1;
                    }
                    search.tried_singly(&rows, refused - refused_before);
                }
            }
        }
        Ok((stored, refused))
    }

    /// Inserts each row alone. Gives its number, its piece, its row there, and what came of it.
    async fn singly<'a>(
        &self,
        insert: &Statement,
        pieces: &'a [Piece],
        rows: &Range<u64>,
    ) -> Result<Vec<(u64, &'a Piece, usize, Outcome)>> {
        let (mut singles, mut runs) = (Vec::new(), Vec::new());
        for (piece, rows) in parts(pieces, rows) {
            for row in rows {
                let fields: Vec<_> = piece.fields(row).map(Field).collect();
                runs.push(self.session.client.execute_raw(insert, fields));
                singles.push((piece, row));
            }
        }
        let outcomes = isolate::settle_each(&self.session, runs.into_iter()).await?;
        let all = rows.clone().zip(singles).zip(outcomes);
        Ok(all.map(|((number, (piece, row)), outcome)| (number, piece, row, outcome)).collect())
    }

    async fn copy_again(&self, pieces: &[Piece], rows: &Range<u64>) -> Result<Outcome> {
        let mut copy = self.start().await?;
        for (piece, rows) in parts(pieces, rows) {
            self.send(&mut copy, piece.bytes(rows)).await?;
        }
        Ok(end(copy).await)
    }
}

impl Destination {
    fn with_columns(&self) -> String {
        format!("{} ({})", self.sql, list(self.columns.iter().map(|(name, _)| quote(name))))
    }

    /// Does for one row what `COPY` does.
    fn insert(&self) -> String {
        let values = list((1..=self.columns.len()).map(|number| format!("${number}")));
        format!("INSERT INTO {} OVERRIDING SYSTEM VALUE VALUES ({values})", self.with_columns())
    }
}

async fn end(mut copy: CopyIn) -> Outcome {
    copy.feed(Bytes::from_static(TRAILER)).await?;
    copy.as_mut().finish().await
}

/// The pieces that `rows`, counted across all of them, lie in, and the rows of each.
fn parts<'a>(pieces: &'a [Piece], rows: &Range<u64>) -> Vec<(&'a Piece, Range<usize>)> {
    let (mut start, mut end) = (rows.start as usize, rows.end as usize);
    let mut parts = Vec::new();
    for piece in pieces {
        if start < end.min(piece.len()) {
            parts.push((piece, start..end.min(piece.len())));
        }
        (start, end) = (start.saturating_sub(piece.len()), end.saturating_sub(piece.len()));
    }
    parts
}

/// A value that is encoded already.
#[derive(Debug)]
struct Field<'a>(Option<&'a [u8]>);

impl ToSql for Field<'_> {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn StdError + Sync + Send>> {
        out.extend_from_slice(self.0.unwrap_or_default());
        Ok(if self.0.is_some() { IsNull::No } else { IsNull::Yes })
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
