//! Watching and stopping a run from outside.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use arrowmill_formats::{Error, ErrorKind, Notice, Place};
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::events::Events;
use crate::warnings::Warnings;
use crate::{EventKind, Report, SinkReport, SourceReport, Status, TransformReport};

/// A view of a job that stays valid while it runs and after it ends. Clones are cheap.
#[derive(Debug, Clone, Default)]
pub struct Monitor {
    state: Arc<Mutex<State>>,
    pub(crate) stop: CancellationToken,
    pub(crate) finishing: CancellationToken,
    pub(crate) events: Events,
}

#[derive(Debug, Default)]
struct State {
    sources: IndexMap<String, Arc<Counters>>,
    transforms: IndexMap<String, Arc<Counters>>,
    sinks: IndexMap<String, Arc<Counters>>,
    warnings: Warnings,
    /// The warnings of the steps that are over.
    kept_warnings: Warnings,
    /// The sinks whose incremental sources had nothing left for them.
    idle: HashSet<String>,
    /// Why the run was stopped, if that is to count as a failure.
    verdict: Option<Error>,
    started: Option<Instant>,
    ended: Option<(Duration, Option<Error>)>,
}

/// The counters that every source and sink has.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    /// Includes the rejected rows.
    pub(crate) rows: AtomicU64,
    pub(crate) rejected: AtomicU64,
    pub(crate) bytes: AtomicU64,
    /// A step that starts over does not bring these back, so they are never rewound.
    pub(crate) dropped: AtomicU64,
    total_bytes: Mutex<Option<u64>>,
    committed: AtomicBool,
    /// The rows, rejected rows and bytes of the steps that are over.
    kept: Mutex<[u64; 3]>,
}

impl Monitor {
    /// Cancels the run: every sink is aborted, unless committing has begun.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Cancels the run as [`stop`](Self::stop) does, and makes it fail with `error`.
    pub fn fail(&self, error: Error) {
        self.state.lock().verdict.get_or_insert(error);
        self.stop();
    }

    /// Ends the run cleanly: the sources read no further, and what they have read is committed.
    /// A job with an incremental source completes the step that it is in.
    pub fn finish(&self) {
        self.finishing.cancel();
    }

    /// Whether the run has been told to [`stop`](Self::stop), [`fail`](Self::fail) or
    /// [`finish`](Self::finish).
    pub fn is_ending(&self) -> bool {
        self.stop.is_cancelled() || self.finishing.is_cancelled()
    }

    /// The account so far, or the final one. Its counts go back if a step starts over.
    pub fn report(&self) -> Report {
        let state = self.state.lock();
        let running_for = || state.started.map(|start| start.elapsed()).unwrap_or_default();
        let (status, elapsed, error) = match &state.ended {
            None => (Status::Running, running_for(), None),
            Some((elapsed, None)) => (Status::Ok, *elapsed, None),
            Some((elapsed, Some(error))) => {
                (Status::after(error), *elapsed, Some(error.to_string()))
            }
        };
        let sink = |name: &String, counters: &Counters| counters.of_sink(state.idle.contains(name));
        Report {
            status,
            sources: state.sources.iter().map(|(name, c)| (name.clone(), c.of_source())).collect(),
            transforms: (state.transforms.iter())
                .map(|(name, c)| {
                    (name.clone(), TransformReport { rejected: c.of_source().rejected })
                })
                .filter(|(_, report)| report.rejected > 0)
                .collect(),
            sinks: state.sinks.iter().map(|(name, c)| (name.clone(), sink(name, c))).collect(),
            warnings: state.warnings.notices().map(Notice::to_string).collect(),
            seconds: elapsed.as_secs_f64(),
            error,
        }
    }

    pub(crate) fn begin(&self) {
        self.state.lock().started = Some(Instant::now());
    }

    /// Makes the counts and warnings so far those that [`rewind`](Self::rewind) goes back to.
    pub(crate) fn keep_progress(&self) {
        self.keep_source_progress();
        self.state.lock().sinks.values().for_each(|sink| sink.keep());
    }

    /// The same, but for the sinks' counts.
    pub(crate) fn keep_source_progress(&self) {
        let mut state = self.state.lock();
        state.sources.values().chain(state.transforms.values()).for_each(|it| it.keep());
        state.kept_warnings = state.warnings.clone();
    }

    /// Forgets the counts and warnings of an attempt that came to nothing. Its threads may still
    /// be counting, so they are left with counters that nobody reads.
    pub(crate) fn rewind(&self) {
        let state = &mut *self.state.lock();
        let stages = [&mut state.sources, &mut state.transforms, &mut state.sinks];
        for counters in stages.into_iter().flat_map(IndexMap::values_mut) {
            let committed = counters.committed.load(Relaxed).into();
            let kept = Mutex::new(*counters.kept.lock());
            let dropped = counters.dropped.load(Relaxed).into();
            *counters = Arc::new(Counters { committed, kept, dropped, ..Counters::default() });
            counters.rewind();
        }
        state.warnings = state.kept_warnings.clone();
    }

    pub(crate) fn note_idle(&self, sink: &str) {
        self.state.lock().idle.insert(sink.to_owned());
    }

    pub(crate) fn has_committed(&self) -> bool {
        self.state.lock().sinks.values().any(|sink| sink.committed.load(Relaxed))
    }

    /// How many rows have been rejected.
    pub(crate) fn rejected(&self) -> u64 {
        let state = self.state.lock();
        let stages = [&state.sources, &state.transforms, &state.sinks];
        stages.into_iter().flat_map(IndexMap::values).map(|it| it.rejected.load(Relaxed)).sum()
    }

    pub(crate) fn source(&self, name: &str) -> Arc<Counters> {
        Arc::clone(self.state.lock().sources.entry(name.to_owned()).or_default())
    }

    pub(crate) fn transform(&self, name: &str) -> Arc<Counters> {
        Arc::clone(self.state.lock().transforms.entry(name.to_owned()).or_default())
    }

    /// What a run that ended with `error` reports.
    pub(crate) fn explain(&self, error: Error) -> Error {
        let verdict = self.state.lock().verdict.clone();
        verdict.filter(|_| error.kind() == ErrorKind::Stopped).unwrap_or(error)
    }

    pub(crate) fn sink(&self, name: &str) -> Arc<Counters> {
        Arc::clone(self.state.lock().sinks.entry(name.to_owned()).or_default())
    }

    pub(crate) fn warn(&self, stage: &Arc<str>, notice: Notice) {
        let due = self.state.lock().warnings.add(stage, notice);
        self.announce(stage, due);
    }

    /// Adds a warning about the job as a whole, which stays if the step starts over.
    pub(crate) fn warn_for_good(&self, notice: Notice, is_announced: bool) {
        let stage = "job".into();
        let mut state = self.state.lock();
        state.kept_warnings.add(&stage, notice.clone());
        let due = state.warnings.add(&stage, notice);
        drop(state);
        self.announce(&stage, due.filter(|_| is_announced));
    }

    fn announce(&self, stage: &Arc<str>, message: Option<String>) {
        if let Some(message) = message {
            tracing::warn!(stage = &**stage, "{message}");
            self.events.post(|| EventKind::Warning { stage: Arc::clone(stage), message });
        }
    }

    /// What another monitor must be told to have these warnings too.
    pub(crate) fn notices(&self) -> Vec<Notice> {
        let warnings = &self.state.lock().warnings;
        warnings.withdrawals().iter().chain(warnings.notices()).cloned().collect()
    }

    pub(crate) fn first_warning(&self) -> Option<Notice> {
        self.state.lock().warnings.notices().next().cloned()
    }

    /// Says so if the run succeeded although it was told to fail.
    pub(crate) fn warn_of_late_verdict(&self) {
        let verdict = self.state.lock().verdict.clone();
        if let Some(error) = verdict {
            let message = format!("the job was told to fail when it had done its work: {error}");
            self.warn_for_good(Notice::new(message, Place::default()), true);
        }
    }

    pub(crate) fn end(&self, error: Option<&Error>) {
        let mut state = self.state.lock();
        // Of a sink that says it has committed, only the committed rows are counted.
        state.sinks.values().filter(|sink| sink.committed.load(Relaxed)).for_each(|it| it.rewind());
        let elapsed = state.started.map(|start| start.elapsed()).unwrap_or_default();
        state.ended = Some((elapsed, error.cloned()));
    }
}

impl Counters {
    pub(crate) fn add_rows(&self, rows: usize) {
        self.rows.fetch_add(rows as u64, Relaxed);
    }

    /// Notes that a sink has published the rows counted so far, and gives those of this step.
    pub(crate) fn commit(&self) -> u64 {
        let rows = self.good_rows_of_step();
        self.committed.store(true, Relaxed);
        self.keep();
        rows
    }

    pub(crate) fn good_rows_of_step(&self) -> u64 {
        let [rows, rejected, _] = *self.kept.lock();
        self.good_rows().saturating_sub(rows.saturating_sub(rejected))
    }

    pub(crate) fn good_rows(&self) -> u64 {
        self.of_sink(false).rows
    }

    fn counts(&self) -> [&AtomicU64; 3] {
        [&self.rows, &self.rejected, &self.bytes]
    }

    fn keep(&self) {
        *self.kept.lock() = self.counts().map(|count| count.load(Relaxed));
    }

    fn rewind(&self) {
        let kept = *self.kept.lock();
        self.counts().iter().zip(kept).for_each(|(count, kept)| count.store(kept, Relaxed));
    }

    /// Sets how many bytes the current step is to read.
    pub(crate) fn expect_bytes(&self, bytes: Option<u64>) {
        let [.., earlier] = *self.kept.lock();
        *self.total_bytes.lock() = bytes.map(|bytes| bytes.saturating_add(earlier));
    }

    fn of_source(&self) -> SourceReport {
        SourceReport {
            rows: self.rows.load(Relaxed),
            rejected: self.rejected.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            dropped: self.dropped.load(Relaxed),
            total_bytes: *self.total_bytes.lock(),
        }
    }

    fn of_sink(&self, is_idle: bool) -> SinkReport {
        let (rejected, committed) = (self.rejected.load(Relaxed), self.committed.load(Relaxed));
        SinkReport {
            rows: self.rows.load(Relaxed).saturating_sub(rejected),
            rejected,
            committed,
            // A dry sink never commits, but may get rows after an idle step.
            nothing_new: is_idle && !committed && self.rows.load(Relaxed) == 0,
        }
    }
}
