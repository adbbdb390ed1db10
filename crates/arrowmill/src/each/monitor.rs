//! Watching and stopping the tasks from outside.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use arrowmill_core::{Monitor, Report};
use parking_lot::Mutex;

use super::report::add;

/// A view of an [`Each`](crate::Each) while it runs. Clones are cheap.
#[derive(Debug, Clone, Default)]
pub struct EachMonitor(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    started: Option<Instant>,
    /// The counts of the tasks that have ended, or in the end the final totals.
    totals: Report,
    running: HashMap<usize, Monitor>,
    tasks: usize,
    ended: usize,
    failed: usize,
    /// How the run was told to end.
    end: Option<fn(&Monitor)>,
}

impl EachMonitor {
    /// Starts no more tasks, and [stops](Monitor::stop) the running ones.
    pub fn stop(&self) {
        self.end_by(Monitor::stop);
    }

    /// Starts no more tasks, and lets the running ones [finish](Monitor::finish).
    pub fn finish(&self) {
        self.end_by(Monitor::finish);
    }

    /// How many tasks there are to run.
    pub fn tasks(&self) -> usize {
        self.0.lock().tasks
    }

    /// How many of them have ended, in any way.
    pub fn ended(&self) -> usize {
        self.0.lock().ended
    }

    /// How many of them have failed.
    pub fn failed(&self) -> usize {
        self.0.lock().failed
    }

    /// The counts of all tasks so far, or the final totals.
    pub fn totals(&self) -> Report {
        let state = self.0.lock();
        let mut totals = state.totals.clone();
        state.running.values().for_each(|task| add(&mut totals, &task.report()));
        if let Some(started) = state.started {
            totals.seconds = started.elapsed().as_secs_f64();
        }
        totals
    }

    fn end_by(&self, end: fn(&Monitor)) {
        let mut state = self.0.lock();
        state.end = Some(end);
        state.running.values().for_each(end);
    }

    pub(super) fn is_ending(&self) -> bool {
        self.0.lock().end.is_some()
    }

    pub(super) fn begin(&self, tasks: usize) {
        let mut state = self.0.lock();
        (state.tasks, state.started) = (tasks, Some(Instant::now()));
    }

    pub(super) fn note_start(&self, task: usize, monitor: Monitor) {
        let mut state = self.0.lock();
        if let Some(end) = state.end {
            end(&monitor);
        }
        state.running.insert(task, monitor);
    }

    pub(super) fn note_end(&self, task: usize, report: &Report, has_failed: bool) {
        let mut state = self.0.lock();
        state.running.remove(&task);
        add(&mut state.totals, report);
        state.ended += 1;
        state.failed += usize::from(has_failed);
    }

    pub(super) fn conclude(&self, totals: Report) {
        let mut state = self.0.lock();
        (state.totals, state.started) = (totals, None);
    }
}
