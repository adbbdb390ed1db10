//! Watching and stopping a run from outside.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use arrowmill_formats::{Error, Notice, Place};
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::{Report, SinkReport, SourceReport, Status};

/// More distinct warnings than this help nobody, and must not grow with the input.
const MOST_WARNINGS: usize = 1000;

/// A view of a job that stays valid while it runs and after it ends. Clones are cheap.
#[derive(Debug, Clone, Default)]
pub struct Monitor {
    state: Arc<Mutex<State>>,
    pub(crate) stop: CancellationToken,
}

#[derive(Debug, Default)]
struct State {
    sources: IndexMap<String, Arc<Counters>>,
    sinks: IndexMap<String, Arc<Counters>>,
    warnings: Vec<(Arc<str>, Notice)>,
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
    pub(crate) total_bytes: Mutex<Option<u64>>,
    pub(crate) committed: AtomicBool,
}

impl Monitor {
    /// Cancels the run: every sink is aborted, unless committing has begun.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// The account so far, or the final one. Its counts go back to zero if the run starts over.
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
        Report {
            status,
            sources: state.sources.iter().map(|(name, c)| (name.clone(), c.of_source())).collect(),
            sinks: state.sinks.iter().map(|(name, c)| (name.clone(), c.of_sink())).collect(),
            warnings: state.warnings.iter().map(|(_, notice)| notice.to_string()).collect(),
            seconds: elapsed.as_secs_f64(),
            error,
        }
    }

    /// Forgets the counts and warnings of an earlier attempt.
    pub(crate) fn begin_attempt(&self) {
        let mut state = self.state.lock();
        let started = state.started.or_else(|| Some(Instant::now()));
        *state = State { started, ..State::default() };
    }

    pub(crate) fn source(&self, name: &str) -> Arc<Counters> {
        Arc::clone(self.state.lock().sources.entry(name.to_owned()).or_default())
    }

    pub(crate) fn sink(&self, name: &str) -> Arc<Counters> {
        Arc::clone(self.state.lock().sinks.entry(name.to_owned()).or_default())
    }

    pub(crate) fn warn(&self, stage: &Arc<str>, notice: Notice) {
        let warnings = &mut self.state.lock().warnings;
        let is_like = |notice: &Notice, known: &(Arc<str>, Notice)| {
            known.0 == *stage && known.1.is_like(notice)
        };
        if notice.is_withdrawal {
            return warnings.retain(|known| !is_like(&notice, known));
        }
        let is_new = !warnings.iter().any(|known| is_like(&notice, known));
        let notice = if is_new && warnings.len() >= MOST_WARNINGS {
            Notice::new("not shown", Place::default()).counting(1, "more warning")
        } else {
            notice
        };
        match warnings.iter_mut().find(|known| is_like(&notice, known)) {
            Some((_, known)) => known.count += notice.count,
            None => {
                tracing::warn!(stage = &**stage, "{notice}");
                warnings.push((Arc::clone(stage), notice));
            }
        }
    }

    pub(crate) fn first_warning(&self) -> Option<Notice> {
        self.state.lock().warnings.first().map(|(_, notice)| notice.clone())
    }

    pub(crate) fn end(&self, error: Option<&Error>) {
        let mut state = self.state.lock();
        let elapsed = state.started.map(|start| start.elapsed()).unwrap_or_default();
        state.ended = Some((elapsed, error.cloned()));
    }
}

impl Counters {
    fn of_source(&self) -> SourceReport {
        SourceReport {
            rows: self.rows.load(Relaxed),
            rejected: self.rejected.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            total_bytes: *self.total_bytes.lock(),
        }
    }

    fn of_sink(&self) -> SinkReport {
        let rejected = self.rejected.load(Relaxed);
        SinkReport {
            rows: self.rows.load(Relaxed).saturating_sub(rejected),
            rejected,
            committed: self.committed.load(Relaxed),
        }
    }
}
