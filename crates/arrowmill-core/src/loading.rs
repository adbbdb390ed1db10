//! Drives the sinks: feeds each its batches, then commits them all or none.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Error, Notice, Place, Result};
use async_trait::async_trait;
use tokio::time::{timeout, timeout_at};

use crate::batching::Batcher;
use crate::ends::{Mailbox, SinkResult};
use crate::events::Span;
use crate::failure::Outcome;
use crate::feed::{Feed, Subscription};
use crate::job::Output;
use crate::rejects::also;
use crate::steps::{Keeper, Standing};
use crate::{
    Batch, Commit, Context, Delegation, EventKind, Guarantee, Load, Positions, Rows, SinkContext,
    Token,
};

/// A server that has gone silent must not keep a failed run alive.
const ABORT_PATIENCE: Duration = Duration::from_secs(30);

/// One sink, from `begin` to `commit` or `abort`.
pub(crate) struct Loading {
    load: Box<dyn Load>,
    input: Subscription,
    batcher: Batcher,
    context: Context,
    guarantee: Guarantee,
    pub(crate) is_rehearsal: bool,
    has_written: bool,
    commit: Commit,
    keeper: Keeper,
    positions: Option<Arc<Positions>>,
    /// The load, and then the commit.
    span: Span,
}

/// How a load starts.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    Begin,
    /// The sink is only checked, and the rows go nowhere.
    Check,
    /// On an executor, as a writer of the load that gave this brief.
    Join(&'a Token),
    /// On an executor, for a sink that the client has only checked.
    Discard,
}

/// Stands in for a sink in a dry run.
struct Discard;

#[async_trait]
impl Load for Discard {
    async fn write(&mut self, _rows: Rows) -> Result<()> {
        Ok(())
    }
}

impl Loading {
    pub(crate) async fn begin(
        output: &Output,
        schema: SchemaRef,
        input: Subscription,
        context: Context,
        standing: Option<&Standing>,
        start: Start<'_>,
    ) -> Result<Self> {
        let is_rehearsal = matches!(start, Start::Check | Start::Discard);
        let standing = standing.filter(|standing| standing.is_incremental());
        let is_incremental = standing.is_some();
        let is_endless = standing.is_some_and(|standing| standing.is_endless);
        let keeper = standing.map_or(Keeper::Run, |standing| standing.keeper.clone());
        let revision =
            standing.filter(|_| matches!(keeper, Keeper::Sink)).map(|it| it.stored.revision());
        let memory = context.attempt.budget.sink;
        // Joining a batch's parts holds it twice for a moment.
        let batch_memory = if output.batch == Batch::default() { 0 } else { memory / 4 };
        let memory = memory - 2 * batch_memory;
        let has_batch_size = output.batch.most_rows().or(output.batch.most_bytes()).is_some();
        let lent = SinkContext {
            context: context.clone(),
            memory,
            has_batch_size,
            revision,
            is_incremental,
            is_endless,
        };
        let mut span = Span::start(
            &context,
            |sink| EventKind::LoadStarted { sink, is_dry: is_rehearsal },
            |sink, error| EventKind::LoadFailed { sink, error },
        );
        context.events().heard().await;
        let discard = || Box::new(Discard) as Box<dyn Load>;
        let load = match start {
            Start::Begin => output.sink.begin(schema, &lent).await,
            Start::Check => output.sink.check(schema, &lent).await.map(|()| discard()),
            Start::Join(brief) => output.sink.join(brief, schema, &lent).await,
            Start::Discard => Ok(discard()),
        };
        Ok(Self {
            load: load
                .map_err(|error| context.under_sink(error))
                .inspect_err(|it| span.fail(it))?,
            input,
            batcher: Batcher::new(output.batch, batch_memory),
            guarantee: if is_rehearsal { Guarantee::Atomic } else { output.sink.guarantee() },
            context,
            is_rehearsal,
            has_written: false,
            commit: Commit::default(),
            keeper,
            positions: None,
            span,
        })
    }

    /// Writes every row of the input, and finishes.
    pub(crate) async fn fill(&mut self) -> Outcome<()> {
        let outcome = self.write_all().await;
        self.end_span(outcome.as_ref().err().map(|failure| &failure.error));
        outcome
    }

    fn end_span(&mut self, error: Option<&Error>) {
        let rows = self.context.counters.good_rows_of_step();
        self.span.end(error, |sink| EventKind::LoadEnded { sink, rows });
    }

    pub(crate) async fn delegate(&mut self) -> Result<Option<Delegation>> {
        self.load.delegate().await.map_err(|error| self.context.under_sink(error))
    }

    /// Stands in for [`fill`](Self::fill) when others have written the rows.
    pub(crate) fn accept(&mut self, receipts: Vec<Token>) {
        self.commit.receipts = receipts;
        self.end_span(None);
    }

    pub(crate) fn take_receipts(&mut self) -> Vec<Token> {
        std::mem::take(&mut self.commit.receipts)
    }

    /// Takes the rows from another feed of the same schema, and gives that feed.
    pub(crate) fn detach(&mut self) -> Arc<Feed> {
        let feed = self.context.attempt.feed(self.input.schema().clone());
        self.input = feed.subscribe_to_all();
        feed
    }

    async fn write_all(&mut self) -> Outcome<()> {
        while !self.load.is_satisfied() {
            let next = match self.batcher.deadline() {
                Some(deadline) if deadline <= tokio::time::Instant::now() => None,
                Some(deadline) => timeout_at(deadline, self.input.next()).await.ok(),
                None => Some(self.input.next().await),
            };
            match next.transpose()? {
                Some(Some(mut rows)) => {
                    while let Some(batch) = self.batcher.fill(&mut rows)? {
                        self.write(batch).await?;
                    }
                }
                Some(None) => break,
                None => self.flush().await?,
            }
        }
        self.input.close();
        self.flush().await?;
        let receipt = self.load.finish().await.map_err(|error| self.context.under_sink(error))?;
        self.commit.receipts.push(receipt);
        Ok(())
    }

    /// Sets the positions that are committed with the rows.
    pub(crate) fn advance_to(&mut self, positions: Arc<Positions>) {
        self.commit.positions =
            matches!(self.keeper, Keeper::Sink).then(|| Positions::clone(&positions));
        self.positions = Some(positions);
    }

    pub(crate) async fn prepare(&mut self) -> Result<()> {
        if !self.is_rehearsal {
            self.span = Span::start(
                &self.context,
                |sink| EventKind::CommitStarted { sink },
                |sink, error| EventKind::CommitFailed { sink, error },
            );
            self.context.events().heard().await;
        }
        self.prepare_load().await.inspect_err(|error| self.span.fail(error))
    }

    async fn prepare_load(&mut self) -> Result<()> {
        self.load.prepare(&self.commit).await.map_err(|error| self.context.under_sink(error))?;
        if let Some(mailbox) = self.context.mailbox() {
            let delivered = mailbox.deliver_refusals(self.context.attempt.rejects.is_kept());
            delivered.await.map_err(|error| self.context.under_sink(error))?;
        }
        Ok(())
    }

    pub(crate) fn is_satisfied(&self) -> bool {
        self.load.is_satisfied()
    }

    /// Whether an abort would leave no trace.
    pub(crate) fn can_roll_back(&self) -> bool {
        let has_handed_out = self.context.mailbox().is_some_and(Mailbox::catches)
            && self.context.counters.rejected.load(Relaxed) > 0;
        (self.guarantee == Guarantee::Atomic && !has_handed_out) || !self.has_written
    }

    async fn flush(&mut self) -> Result<()> {
        match self.batcher.flush()? {
            Some(batch) => self.write(batch).await,
            None => Ok(()),
        }
    }

    async fn write(&mut self, rows: Rows) -> Result<()> {
        if self.load.is_satisfied() {
            return Ok(());
        }
        if let Some(mailbox) = self.context.mailbox() {
            mailbox.room().await;
        }
        if !self.context.events().takes_batches() {
            return self.hand_over(rows).await;
        }
        let (batch, failed) = (rows.batch().clone(), rows.batch().clone());
        let mut span = Span::start(
            &self.context,
            |sink| EventKind::BatchLoading { sink, batch: batch.clone() },
            |sink, error| EventKind::BatchFailed { sink, batch: failed, error },
        );
        let written = self.hand_over(rows).await;
        span.end(written.as_ref().err(), |sink| EventKind::BatchLoaded { sink, batch });
        written?;
        self.context.events().heard().await;
        Ok(())
    }

    async fn hand_over(&mut self, rows: Rows) -> Result<()> {
        self.context.events().heard().await;
        self.has_written = true;
        self.context.counters.rows.fetch_add(rows.len() as u64, Relaxed);
        self.load.write(rows).await.map_err(|error| self.context.under_sink(error))
    }

    async fn abort(mut self) {
        let aborting = async {
            // A write to a pipe may never return, and has nothing to clean up.
            if self.guarantee == Guarantee::Atomic {
                self.context.wait_for_blocking_calls().await;
            }
            self.load.abort().await
        };
        let result = timeout(ABORT_PATIENCE, aborting).await;
        self.context.mailbox().inspect(|mailbox| mailbox.post(SinkResult::Aborted, 0));
        if let Err(error) = result.unwrap_or_else(|_| Err(Error::failed("it did not answer"))) {
            let message = format!("sink `{}` could not clean up: {error}", self.context.stage);
            self.context.warn(Notice::new(message, Place::default()));
        }
    }
}

/// How far a series of commits came before one failed.
pub(crate) struct BrokenOff {
    pub(crate) error: Error,
    pub(crate) committed: usize,
    /// Whether the others left no trace.
    pub(crate) is_clean: bool,
}

/// Commits prepared sinks one by one. If one fails, it and the rest are aborted.
pub(crate) async fn commit_all(loadings: Vec<Loading>) -> Result<(), BrokenOff> {
    let mut committed = Vec::new();
    let mut loadings = loadings.into_iter();
    while let Some(mut loading) = loadings.next() {
        let context = loading.context.clone();
        let (error, failed) = match loading.load.commit(&loading.commit).await {
            Err(error) => {
                loading.span.fail(&error);
                (error, Some(loading))
            }
            Ok(()) => {
                if loading.is_rehearsal {
                    committed.push(None);
                    continue;
                }
                // No listener is waited for here, as the sinks are to commit close together.
                let rows = context.counters.commit();
                loading.span.end(None, |sink| EventKind::Committed { sink, rows });
                context.mailbox().inspect(|it| it.post_commit(context.counters.good_rows()));
                committed.push(Some(context.stage.clone()));
                let Keeper::File(file) = &loading.keeper else { continue };
                match file.put(loading.positions.as_deref(), &context).await {
                    Ok(()) => continue,
                    Err(error) => (also(error, "The next run will repeat these rows."), None),
                }
            }
        };
        let is_recorded = failed.is_some();
        let rest: Vec<_> = failed.into_iter().chain(loadings).collect();
        let is_clean = is_recorded && rest.iter().all(Loading::can_roll_back);
        abort_all(rest).await;
        let names: Vec<_> = committed.iter().flatten().cloned().collect();
        let error = match (context.under_sink(error), names.join("`, `").as_str()) {
            (error, "") => error,
            (error, names) => {
                also(error, &format!("These sinks had already committed: `{names}`."))
            }
        };
        return Err(BrokenOff { error, committed: committed.len(), is_clean });
    }
    Ok(())
}

pub(crate) async fn abort_all(loadings: impl IntoIterator<Item = Loading>) {
    futures::future::join_all(loadings.into_iter().map(Loading::abort)).await;
}
