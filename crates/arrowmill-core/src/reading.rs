//! Drives one source: decodes its chunks in parallel, accounts for them in order, and feeds them on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Chunk, Decoded, Error, InputMark, Place, Result};
use futures::stream::{self, FuturesOrdered};
use futures::{FutureExt, Stream, StreamExt};

use crate::events::Inputs;
use crate::feed::Feed;
use crate::rows::{relabel, same_types};
use crate::{Context, Rows, Scan, Table};

/// Enough that no thread runs out of work while the one that hands it out waits for a core.
const TASKS_A_THREAD: usize = 3;

/// Reads `table` into `feed` until it ends or every reader has left. If it `may_end_early`, it also
/// ends at the job's limit and when the job is told to finish.
pub(crate) async fn read(
    table: Arc<dyn Table>,
    feed: &Feed,
    context: &Context,
    may_end_early: bool,
) -> Result<()> {
    let (scan, limit) = scan_for(feed, context, may_end_early);
    let schema = Arc::new(table.schema().project(&scan.columns)?);
    let may_drop_rows = may_end_early && table.profile().rereadable;
    let ledger = Ledger { context, schema, rows_left: limit.unwrap_or(u64::MAX), may_drop_rows };
    let mut inputs = Inputs::start(context);
    let result = tokio::select! {
        biased;
        () = feed.abandoned() => Ok(()),
        result = decode_in_order(&*table, &scan, feed, ledger, &mut inputs, may_end_early) => result,
    };
    inputs.end(result.as_ref().err());
    result
}

/// What to ask the source for, and the job's limit if it applies.
pub(crate) fn scan_for(feed: &Feed, context: &Context, may_end_early: bool) -> (Scan, Option<u64>) {
    let mut scan = feed.demand();
    let limit = context.attempt.settings.limit.filter(|_| may_end_early);
    if limit.is_some() {
        // The limit counts the source's own rows, whatever SQL would let it skip.
        scan.filters = None;
    }
    // A source's limit counts bad rows too, which must not take the place of good ones.
    let limits = scan.limit.into_iter().chain(limit.and_then(|rows| usize::try_from(rows).ok()));
    scan.limit = limits.min().filter(|_| !context.attempt.rejects.is_kept());
    (scan, limit)
}

async fn decode_in_order(
    table: &dyn Table,
    scan: &Scan,
    feed: &Feed,
    mut ledger: Ledger<'_>,
    inputs: &mut Inputs<'_>,
    may_end_early: bool,
) -> Result<()> {
    let context = ledger.context;
    let most_tasks = TASKS_A_THREAD * context.workers().threads();
    let budget = context.attempt.budget;

    context.events().heard().await;
    let splits = stream::iter(table.splits(scan).await?);
    let mut chunks = splits.flat_map(|split| table.read(&split, scan)).fuse();
    let mut is_exhausted = false;
    let mut decoding = FuturesOrdered::new();
    let mut decoding_bytes = 0;
    while ledger.rows_left > 0 {
        let has_room = decoding.is_empty()
            || (decoding.len() < most_tasks && decoding_bytes < budget.read_ahead);
        tokio::select! {
            biased;
            () = context.attempt.monitor.finishing.cancelled(), if may_end_early && !is_exhausted => {
                is_exhausted = true;
            }
            group = next_group(&mut chunks, budget.chunk / 2), if has_room && !is_exhausted => {
                // An error waits its turn behind the chunks that came before it.
                is_exhausted = !matches!(group.last(), Some(Ok(_)));
                let bytes: usize = group.iter().flatten().map(Chunk::bytes).sum();
                let decode = |chunk: Result<Chunk>| chunk?.decode();
                let work = context.compute(move || Ok(group.into_iter().map(decode).collect()));
                decoding.push_back(work.map(move |decoded| (bytes, decoded)));
                decoding_bytes += bytes;
            }
            Some((bytes, decoded)) = decoding.next() => {
                decoding_bytes -= bytes;
                let (rows, outcome) = ledger.enter_all(decoded?, inputs).await;
                for rows in Rows::join_if_possible(rows) {
                    feed.send(rows, &scan.columns).await?;
                }
                outcome?;
            }
            else => break,
        }
    }
    Ok(())
}

/// The next chunk, and after a small one those that are ready too, up to `bytes`: passing rows
/// between threads costs more than decoding a few. It is empty at the end.
async fn next_group(
    chunks: &mut (impl Stream<Item = Result<Chunk>> + Unpin),
    bytes: usize,
) -> Vec<Result<Chunk>> {
    const LEAST_CHUNK_BYTES: usize = 1 << 10;

    let (mut group, mut held) = (Vec::new(), 0);
    let mut next = chunks.next().await;
    while let Some(chunk) = next {
        held += chunk.as_ref().map_or(bytes, |chunk| chunk.bytes().max(LEAST_CHUNK_BYTES));
        group.push(chunk);
        next = if held < bytes { chunks.next().now_or_never().flatten() } else { None };
    }
    group
}

/// Accounts for every row of a source.
struct Ledger<'a> {
    context: &'a Context,
    schema: SchemaRef,
    rows_left: u64,
    may_drop_rows: bool,
}

enum Entry {
    Rows(Rows),
    Mark(InputMark),
}

impl Ledger<'_> {
    /// The rows up to the limit or the first failure, and that failure.
    async fn enter_all(
        &mut self,
        group: Vec<Result<Decoded>>,
        inputs: &mut Inputs<'_>,
    ) -> (Vec<Rows>, Result<()>) {
        let mut all = Vec::new();
        for decoded in group {
            if self.has_had_enough() {
                break;
            }
            match decoded.and_then(|decoded| self.enter_any(decoded)) {
                Ok(Entry::Mark(mark)) => inputs.pass_mark(mark).await,
                Ok(Entry::Rows(rows)) => {
                    inputs.pass_rows(rows.batch()).await;
                    all.push(rows);
                }
                Err(error) => return (all, Err(error)),
            }
        }
        (all, Ok(()))
    }

    /// What was read ahead is left out after a finish, if the source can give it again. So a
    /// listener that finishes the job at the end of a file gets no row of the next.
    fn has_had_enough(&mut self) -> bool {
        if self.may_drop_rows && self.context.attempt.monitor.finishing.is_cancelled() {
            self.rows_left = 0;
        }
        self.rows_left == 0
    }

    fn enter_any(&mut self, mut decoded: Decoded) -> Result<Entry> {
        let Some(mark) = decoded.mark.take() else { return self.enter(decoded).map(Entry::Rows) };
        decoded.notices.into_iter().for_each(|notice| self.context.warn(notice));
        Ok(Entry::Mark(mark))
    }

    fn enter(&mut self, decoded: Decoded) -> Result<Rows> {
        let Decoded { batch, file, lines, bad_rows, notices, .. } = decoded;
        if !same_types(batch.schema_ref(), &self.schema) {
            return Err(Error::failed(format!(
                "the source gave rows of ({}), not of the scan's columns ({})",
                batch.schema(),
                self.schema
            )));
        }
        let kept = usize::try_from(self.rows_left).unwrap_or(usize::MAX).min(batch.num_rows());
        self.rows_left -= kept as u64;
        let last_line =
            kept.checked_sub(1).and_then(|row| lines.of(row)).filter(|_| self.rows_left == 0);
        let was_reached =
            |place: &Place| last_line.zip(place.line).is_none_or(|(last, line)| line <= last);

        let counted = &self.context.counters.rows;
        counted.fetch_add(kept as u64, Relaxed);
        for notice in notices.into_iter().filter(|notice| was_reached(&notice.place)) {
            self.context.warn(notice);
        }
        for row in bad_rows.into_iter().filter(|row| was_reached(row.place())) {
            counted.fetch_add(1, Relaxed);
            self.context.reject_row(row)?;
        }
        Ok(Rows::located(relabel(&batch.slice(0, kept), &self.schema)?, file, lines))
    }
}
