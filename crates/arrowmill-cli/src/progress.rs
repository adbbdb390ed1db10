//! The progress bar.

use std::convert::Infallible;
use std::time::Duration;

use arrowmill::Monitor;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

/// A run that is over sooner shows no bar.
const DELAY: Duration = Duration::from_millis(300);
const REDRAW: Duration = Duration::from_millis(100);

const SIZE_KNOWN: &str = "{wide_bar} {percent:>3}%  {msg}  {bytes_per_sec}  {eta} left";
const SIZE_UNKNOWN: &str = "{spinner} {msg}  {bytes}  {bytes_per_sec}  {elapsed}";
const ALL_READ: &str = "{spinner} {msg}  {elapsed}";

/// Draws the job's progress on standard error, and clears it when dropped.
pub async fn show(monitor: &Monitor) -> Infallible {
    tokio::time::sleep(DELAY).await;
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let mut shown = "";
    loop {
        let report = monitor.report();
        let sources = || report.sources.values();
        let bytes: u64 = sources().map(|source| source.bytes).sum();
        let total: Option<u64> = sources().map(|source| source.total_bytes).sum();
        let read = HumanCount(sources().map(|source| source.rows).sum());
        let written = HumanCount(report.sinks.values().map(|sink| sink.rows).sum());
        let (template, message) = match total {
            Some(total) if bytes < total => (SIZE_KNOWN, format!("{read} rows")),
            Some(_) => (ALL_READ, format!("{read} rows read, {written} written")),
            None => (SIZE_UNKNOWN, format!("{read} rows")),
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
