//! What the engine lends to a connector.

use std::fmt;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrowmill_formats::{BadRow, Error, Notice, Result, Survey, Workers};
use tokio::sync::oneshot;
use tokio_util::task::TaskTracker;

use crate::attempt::Attempt;
use crate::ends::Mailbox;
use crate::events::Events;
use crate::monitor::Counters;
use crate::runtime::{joined, stopped};
use crate::{Appetite, Crew, Epoch, Report, Token};

/// The threads, the warnings and the settings of a run. Clones are cheap.
#[derive(Clone)]
pub struct Context {
    pub(crate) attempt: Arc<Attempt>,
    /// The name of the source, transform or sink that this context serves.
    pub(crate) stage: Arc<str>,
    pub(crate) counters: Arc<Counters>,
    blocking_calls: TaskTracker,
}

impl Context {
    pub(crate) fn new(attempt: &Arc<Attempt>, stage: &str, counters: Arc<Counters>) -> Self {
        Self {
            attempt: Arc::clone(attempt),
            stage: stage.into(),
            counters,
            blocking_calls: TaskTracker::new(),
        }
    }

    /// The job's name.
    pub fn job_name(&self) -> &str {
        &self.attempt.settings.name
    }

    /// A number that this attempt's contexts share, and no other running attempt's in the process.
    #[doc(hidden)]
    pub fn attempt_id(&self) -> usize {
        Arc::as_ptr(&self.attempt).addr()
    }

    /// The one value of type `T` that this source or sink has for the whole run, through all its
    /// steps and attempts: a connection, say. It starts as the default.
    pub fn kept<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        self.attempt.kept.upgrade().map_or_else(Arc::default, |kept| kept.get(&self.stage))
    }

    /// Whether the job has an incremental source.
    #[doc(hidden)]
    pub fn has_steps(&self) -> bool {
        self.attempt.settings.has_steps
    }

    /// The folder for scratch files.
    pub fn temp_dir(&self) -> &Path {
        &self.attempt.settings.temp_dir
    }

    /// The compute threads, for synchronous code.
    #[doc(hidden)]
    pub fn workers(&self) -> &Workers {
        self.attempt.runtimes.workers()
    }

    /// Starts `work` on a compute thread at once. It must not block or wait for other work.
    pub fn compute<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        self.workers().run(work, move |result| drop(sender.send(result)));
        async { receiver.await.unwrap_or_else(|_| Err(stopped())) }
    }

    /// Starts `work` on a thread where it may block, at once. It runs to its end even if the future
    /// is dropped; the engine waits for that before it aborts an atomic sink.
    pub fn blocking<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        // The result is dropped inside the tracked call if nobody takes it, as it may own a file.
        let call = move || drop(sender.send(work()));
        let task = self.blocking_calls.spawn_blocking_on(call, self.attempt.runtimes.io());
        async {
            match receiver.await {
                Ok(result) => result,
                Err(_) => joined(task.await).and(Err(stopped())),
            }
        }
    }

    /// Adds a warning to the report. With `strict`, the run fails before it commits.
    pub fn warn(&self, notice: Notice) {
        self.attempt.monitor.warn(&self.stage, notice);
    }

    /// Whether the run is ending early. Long blocking work should look now and then.
    pub fn is_stopping(&self) -> bool {
        self.attempt.ending.is_cancelled()
    }

    pub(crate) fn events(&self) -> &Events {
        &self.attempt.monitor.events
    }

    pub(crate) async fn wait_for_blocking_calls(&self) {
        self.blocking_calls.close();
        self.blocking_calls.wait().await;
    }

    /// Puts an error under the key of the sink that this context serves.
    pub(crate) fn under_sink(&self, error: Error) -> Error {
        error.under(&*self.stage).under("sinks")
    }

    pub(crate) fn reject_row(&self, row: BadRow) -> Result<()> {
        let announced = self.events().is_open().then(|| row.clone());
        self.attempt.rejects.record(&self.stage, row)?;
        announced.into_iter().for_each(|row| self.events().post_rejected(&self.stage, row));
        self.counters.rejected.fetch_add(1, Relaxed);
        Ok(())
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("stage", &self.stage).finish_non_exhaustive()
    }
}

/// A [`Context`] with what only a source needs.
#[derive(Debug, Clone)]
pub struct SourceContext {
    pub(crate) context: Context,
    pub(crate) survey: Survey,
    pub(crate) appetite: Appetite,
    pub(crate) patience: Option<Duration>,
    pub(crate) idle_limit: Option<Duration>,
    pub(crate) position: Option<Arc<Token>>,
    pub(crate) may_be_partial: bool,
    pub(crate) is_transformed: bool,
    pub(crate) is_limited: bool,
    pub(crate) epoch: Option<Epoch>,
    pub(crate) is_acknowledged: bool,
    pub(crate) crew: Option<Crew>,
}

impl SourceContext {
    /// How a source of files should survey and read them.
    #[doc(hidden)]
    pub fn survey(&self) -> &Survey {
        &self.survey
    }

    /// The executors, if this is a cluster's client.
    #[doc(hidden)]
    pub fn crew(&self) -> Option<&Crew> {
        self.crew.as_ref()
    }

    /// Tells a cluster's client, by the end of [`Table::splits`](crate::Table::splits), that a split
    /// may give other rows when it is read again. The rows of two readings are then never mixed.
    #[doc(hidden)]
    pub fn note_volatile(&self) {
        self.attempt.volatile.lock().insert(Arc::clone(&self.stage));
    }

    /// How much of this source the job wants, and how soon.
    #[doc(hidden)]
    pub fn appetite(&self) -> Appetite {
        self.appetite
    }

    /// How long to wait for more input before passing on what has come. It is set when a sink
    /// flushes by time.
    pub fn patience(&self) -> Option<Duration> {
        self.patience
    }

    /// The job's shortest idle timeout. Its operator cannot run until every source has opened, so
    /// a source that meets so long a silence before then should fail.
    #[doc(hidden)]
    pub fn idle_limit(&self) -> Option<Duration> {
        self.idle_limit
    }

    /// Where an incremental source resumes: what [`Table::position`](crate::Table::position) gave
    /// for the last commit, in this run or an earlier one.
    pub fn position(&self) -> Option<&Token> {
        self.position.as_deref()
    }

    /// Whether an incremental source may give only the first part of a large backlog. It is then
    /// opened again once that part is committed.
    pub fn may_be_partial(&self) -> bool {
        self.may_be_partial
    }

    /// Whether a transform reads this source, and so may need its schema when it has no rows.
    #[doc(hidden)]
    pub fn is_transformed(&self) -> bool {
        self.is_transformed
    }

    /// Whether a limit in the job keeps some of this incremental source's rows from a sink.
    #[doc(hidden)]
    pub fn is_limited(&self) -> bool {
        self.is_limited
    }

    /// How an endless source cuts its steps. It has none outside a job, as in `inspect`.
    pub fn epoch(&self) -> Option<Epoch> {
        self.epoch
    }

    /// Whether the job has been told to [finish](crate::Monitor::finish). An endless source then
    /// takes in nothing more, and says that its backlog is covered once it has given what it holds.
    pub fn is_finishing(&self) -> bool {
        self.attempt.monitor.finishing.is_cancelled()
    }

    /// Whether anybody would hear of [an input's start](arrowmill_formats::Chunk::input_started).
    pub fn has_listeners(&self) -> bool {
        self.events().is_open()
    }

    /// Whether what `open` gives will be [acknowledged](crate::Source::acknowledge). It is not in a
    /// check, a dry run or `inspect`, which must leave a queue as they find it.
    pub fn is_acknowledged(&self) -> bool {
        self.is_acknowledged
    }

    /// Whether the job has a rejects file, so that a bad row does not fail it.
    pub fn takes_rejects(&self) -> bool {
        self.attempt.rejects.is_kept()
    }

    /// The source's name in the job.
    pub fn source_name(&self) -> &str {
        &self.stage
    }

    /// Counts messages that the source let go unread, as the user allowed it to under overload.
    pub fn count_dropped(&self, messages: u64) {
        self.counters.dropped.fetch_add(messages, Relaxed);
    }

    /// Counts bytes as they are stored, for the report and for progress. Leave out samples.
    pub fn count_bytes(&self, bytes: u64) {
        self.counters.bytes.fetch_add(bytes, Relaxed);
    }
}

impl Deref for SourceContext {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

/// A [`Context`] with what only a sink needs.
#[derive(Debug, Clone)]
pub struct SinkContext {
    pub(crate) context: Context,
    pub(crate) memory: usize,
    pub(crate) has_batch_size: bool,
    /// The revision of the positions that this load starts from, if the sink is to store any.
    pub(crate) revision: Option<u64>,
    pub(crate) is_incremental: bool,
    pub(crate) is_endless: bool,
}

impl SinkContext {
    /// The most bytes that this sink may hold. It is a ceiling: take what speed needs, and no more.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Whether an endless source feeds this sink, so that this load is one of many.
    pub fn is_endless(&self) -> bool {
        self.is_endless
    }

    /// Whether the sink's `batch` limits the rows or bytes of each write.
    #[doc(hidden)]
    pub fn has_batch_size(&self) -> bool {
        self.has_batch_size
    }

    /// Whether this load's [`Commit`](crate::Commit) will carry positions, or in a check would.
    pub fn stores_positions(&self) -> bool {
        self.revision.is_some()
    }

    /// Fails unless `stored`, the [revision](crate::Positions::revision) that the sink has now, is
    /// the one that this load started from. The engine then resumes from the newer position.
    pub fn confirm_revision(&self, stored: u64) -> Result<()> {
        match self.revision {
            Some(expected) if expected != stored => Err(Error::failed(format!(
                "another run of the job `{}` has moved its position",
                self.job_name()
            ))
            .with_help("Run the job again.")),
            _ => Ok(()),
        }
    }

    /// What keeps this load from getting the whole of its input, if anything does.
    #[doc(hidden)]
    pub fn why_partial(&self) -> Option<&'static str> {
        let settings = &self.attempt.settings;
        match self.is_incremental {
            true => Some("an incremental source"),
            false if self.attempt.monitor.finishing.is_cancelled() => Some("an early finish"),
            false => (settings.limit.is_some() && !settings.dry_run).then_some("--limit"),
        }
    }

    /// How many rows this sink and the job's sources and transforms have rejected.
    #[doc(hidden)]
    pub fn rejected_on_the_way(&self) -> u64 {
        let Report { sources, transforms, .. } = self.attempt.monitor.report();
        let sources = sources.values().map(|it| it.rejected);
        let earlier = sources.chain(transforms.values().map(|it| it.rejected));
        self.counters.rejected.load(Relaxed) + earlier.sum::<u64>()
    }

    /// Whether the job goes on after a bad row, so that it pays to single them out.
    pub fn takes_rejects(&self) -> bool {
        self.attempt.rejects.is_kept() || self.mailbox().is_some_and(Mailbox::catches)
    }

    /// Sets a row aside; see [`Rows::bad_row`](crate::Rows::bad_row). It gives the row's error
    /// back if the job has no rejects file or has had too many rejects.
    pub fn reject(&self, row: BadRow) -> Result<()> {
        let Some(mailbox) = self.mailbox() else { return self.reject_row(row) };
        mailbox.post_refusal(&row);
        if self.attempt.rejects.is_kept() || !mailbox.catches() {
            return self.reject_row(row);
        }
        self.counters.rejected.fetch_add(1, Relaxed);
        Ok(())
    }
}

impl Deref for SinkContext {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}
