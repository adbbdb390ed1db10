//! What is said when a run has ended.

use std::path::{Path, PathBuf};

use arrowmill::{EachReport, Report, Status, TaskReport, TaskStatus};
use indicatif::{HumanBytes, HumanCount};

use crate::args::RunFlags;
use crate::console::{say, warning};
use crate::live_warnings::Shown;

/// The warnings that are not yet `shown`, the rejected rows, and what a failed run has published all the same.
pub fn warnings(report: &Report, rejects: Option<&Path>, shown: &Shown) {
    report.warnings.iter().filter(|text| !shown.has(text)).for_each(|text| warning(text));
    if let Some(path) = rejects {
        rejected(report, &path.to_string_lossy());
    }
    committed_in_vain(report).for_each(|text| warning(&text));
}

/// All that is said at the end of several tasks, whose rejected rows went to `rejects`.
pub fn of_tasks(report: &EachReport, rejects: &[PathBuf], shown: &Shown, flags: &RunFlags) {
    let is_shown = |text: &str| text.split_once(": ").is_some_and(|(_, text)| shown.has(text));
    report.totals.warnings.iter().filter(|text| !is_shown(text)).for_each(|text| warning(text));
    match rejects {
        [path] => rejected(&report.totals, &path.to_string_lossy()),
        _ => rejected(&report.totals, "the tasks' rejects files"),
    }
    for TaskReport { task, report, .. } in &report.tasks {
        let texts = report.iter().flat_map(|report| committed_in_vain(report));
        texts.for_each(|text| warning(&format!("{task}: {text}")));
    }
    let [done, skipped] = [TaskStatus::Ok, TaskStatus::Skipped].map(|it| report.count(it));
    if flags.quiet {
        return;
    }
    if skipped > 0 {
        say(&format!("Skipped {}, done earlier.", counted(skipped as u64, "task")));
    }
    if done > 0 {
        let tasks = counted(done as u64, "task");
        let what = if flags.dry_run { format!("Dry run of {tasks}") } else { tasks };
        headed_counts(&format!("{what} done"), &report.totals, flags.dry_run);
    }
}

fn rejected(report: &Report, whereabouts: &str) {
    let rejected: u64 = (report.sources.values().map(|source| source.rejected))
        .chain(report.transforms.values().map(|transform| transform.rejected))
        .chain(report.sinks.values().map(|sink| sink.rejected))
        .sum();
    if rejected > 0 {
        warning(&format!("{} rejected; see {whereabouts}", rows(rejected)));
    }
}

fn committed_in_vain(report: &Report) -> impl Iterator<Item = String> {
    (report.sinks.iter().filter(|(_, sink)| sink.committed && report.status != Status::Ok))
        .map(|(name, _)| format!("the sink `{name}` had committed before the run failed"))
}

/// One line for a job with one source and one sink, else one for each.
pub fn counts(report: &Report, dry_run: bool) {
    headed_counts(if dry_run { "Dry run done" } else { "Done" }, report, dry_run);
}

fn headed_counts(heading: &str, report: &Report, dry_run: bool) {
    let sources = report.sources.iter().map(|(name, source)| {
        (name, format!("read {} ({})", rows(source.rows), HumanBytes(source.bytes)))
    });
    let sinks = report.sinks.iter().map(|(name, sink)| match sink.nothing_new {
        true => (name, "nothing new".to_owned()),
        false if dry_run || !sink.committed => (name, format!("would write {}", rows(sink.rows))),
        false => (name, format!("wrote {}", rows(sink.rows))),
    });
    let transforms = (report.transforms.iter())
        .map(|(name, transform)| (name, format!("rejected {}", rows(transform.rejected))));
    let lines: Vec<_> = sources.chain(transforms).chain(sinks).collect();
    let done = format!("{heading} in {:.2} s", report.seconds);
    if report.sinks.values().all(|sink| sink.nothing_new) {
        return say(&format!("{done}: nothing new to load."));
    }
    if let [(_, read), (_, wrote)] = &lines[..]
        && report.transforms.is_empty()
    {
        return say(&format!("{done}: {read}, {wrote}."));
    }
    say(&format!("{done}."));
    let width = lines.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    for (name, text) in lines {
        say(&format!("  {name:width$}  {text}"));
    }
}

fn rows(count: u64) -> String {
    counted(count, "row")
}

/// A number with its noun, in the plural if need be.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}
