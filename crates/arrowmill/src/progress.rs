//! The reporter that draws a progress bar.

use std::time::Duration;

use arrowmill_core::{Event, EventKind, Listener, Monitor, Result};
use async_trait::async_trait;
use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressStyle};
use tokio::task::JoinSet;

use crate::EachMonitor;

/// A run that is over sooner shows no bar.
const DELAY: Duration = Duration::from_millis(300);
const REDRAW: Duration = Duration::from_millis(100);

const SIZE_KNOWN: &str = "{wide_bar} {percent:>3}%  {msg}  {bytes_per_sec}  {eta} left";
const SIZE_UNKNOWN: &str = "{spinner} {msg}  {bytes}  {bytes_per_sec}  {elapsed}";
const ALL_READ: &str = "{spinner} {msg}  {elapsed}";
const TASKS: &str = "{wide_bar} {human_pos}/{human_len} tasks  {msg}  {elapsed}";

/// A [reporter](crate::Job::reporter) that draws a bar on standard error, if that is a terminal,
/// and clears it at the end. For an endless job it shows the counts and the time.
#[derive(Debug)]
pub struct Progress {
    bar: ProgressBar,
    drawing: JoinSet<()>,
}

impl Progress {
    /// A bar that appears once the run has taken a moment.
    pub fn new() -> Self {
        Self { bar: ProgressBar::hidden(), drawing: JoinSet::new() }
    }

    /// Gives a function that takes the bar off the terminal while it calls another, which prints.
    #[doc(hidden)]
    pub fn suspender(&self) -> impl Fn(&dyn Fn()) + Send + Sync + use<> {
        let bar = self.bar.clone();
        move |print| bar.suspend(print)
    }

    pub(crate) fn follow(&mut self, tasks: EachMonitor) {
        self.drawing.spawn(draw_tasks(self.bar.clone(), tasks));
    }

    pub(crate) async fn clear(&mut self) {
        self.drawing.shutdown().await;
        self.bar.finish_and_clear();
    }
}

impl Default for Progress {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl Listener for Progress {
    async fn on_event(&mut self, event: &Event) -> Result<()> {
        match event.kind {
            EventKind::JobStarted { is_endless, .. } => {
                self.drawing.spawn(draw(self.bar.clone(), event.monitor().clone(), is_endless));
            }
            EventKind::JobEnded { .. } => self.clear().await,
            _ => {}
        }
        Ok(())
    }

    fn wants_batches(&self) -> bool {
        false
    }
}

async fn draw(bar: ProgressBar, monitor: Monitor, is_endless: bool) {
    tokio::time::sleep(DELAY).await;
    bar.set_draw_target(ProgressDrawTarget::stderr());
    let mut shown = "";
    loop {
        let report = monitor.report();
        let sources = || report.sources.values();
        let bytes: u64 = sources().map(|source| source.bytes).sum();
        let total: Option<u64> = sources().map(|source| source.total_bytes).sum();
        let read = HumanCount(sources().map(|source| source.rows).sum());
        let written = HumanCount(report.sinks.values().map(|sink| sink.rows).sum());
        let (template, message) = match total {
            Some(total) if bytes < total && !is_endless => (SIZE_KNOWN, format!("{read} rows")),
            None if !is_endless => (SIZE_UNKNOWN, format!("{read} rows")),
            _ => (ALL_READ, format!("{read} rows read, {written} written")),
        };
        if template != shown {
            bar.set_style(ProgressStyle::with_template(template).unwrap_or_else(|_| bar.style()));
        }
        // What was read before the bar began, or before the run started over, would skew the rate.
        let is_fresh = template != shown || bytes < bar.position();
        shown = template;
        bar.update(|state| {
            state.set_len(total.unwrap_or(u64::MAX));
            state.set_pos(bytes);
        });
        if is_fresh {
            bar.reset_eta();
        }
        bar.set_message(message);
        tokio::time::sleep(REDRAW).await;
    }
}

async fn draw_tasks(bar: ProgressBar, monitor: EachMonitor) {
    tokio::time::sleep(DELAY).await;
    bar.set_style(ProgressStyle::with_template(TASKS).unwrap_or_else(|_| bar.style()));
    bar.set_length(monitor.tasks() as u64);
    bar.set_draw_target(ProgressDrawTarget::stderr());
    loop {
        let read = HumanCount(monitor.totals().sources.values().map(|source| source.rows).sum());
        bar.set_position(monitor.ended() as u64);
        bar.set_message(match monitor.failed() {
            0 => format!("{read} rows"),
            failed => format!("{failed} failed  {read} rows"),
        });
        tokio::time::sleep(REDRAW).await;
    }
}
