//! The account of all the tasks.

use arrowmill_core::{Report, SinkReport, Status};
use arrowmill_formats::{Error, ErrorKind, Result};
use indexmap::IndexMap;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::Task;

/// As many as one job keeps.
const MOST_WARNINGS: usize = 1000;

/// What the tasks of an [`Each`](crate::Each) did. It serialises as the `--report` file.
#[derive(Debug, Clone, Default, Serialize)]
#[must_use = "tasks may have failed: call `check`"]
#[non_exhaustive]
pub struct EachReport {
    /// The tasks' counts added up. A sink's `rows` leaves out those that a failed task did not
    /// commit, and its `committed` says whether any task did.
    #[serde(flatten)]
    pub totals: Report,
    /// Whether the tasks were dry runs. The file has this only if true.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
    /// Every task, in the order of the lists.
    pub tasks: Vec<TaskReport>,
}

/// What became of one task.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TaskReport {
    /// Its values.
    pub task: Task,
    /// How far it came.
    pub status: TaskStatus,
    /// Its job's report, once it has ended.
    pub report: Option<Box<Report>>,
    /// Why it failed or was stopped.
    pub error: Option<Error>,
}

/// How far a task came.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TaskStatus {
    /// Its turn has not come, or the run ended before it did.
    NotStarted,
    /// It was [left out](crate::Each::skip).
    Skipped,
    /// It has not ended.
    Running,
    /// All went well.
    Ok,
    /// It failed.
    Failed,
    /// It was cancelled while it ran.
    Stopped,
}

impl EachReport {
    /// How many tasks have this status.
    pub fn count(&self, status: TaskStatus) -> usize {
        self.tasks.iter().filter(|task| task.status == status).count()
    }

    /// An error, unless every task has succeeded or was skipped. It is
    /// [invalid](ErrorKind::Invalid) if all that ended were.
    pub fn check(&self) -> Result<()> {
        let outcomes = [
            (TaskStatus::Failed, "failed"),
            (TaskStatus::Stopped, "stopped"),
            (TaskStatus::Running, "still running"),
            (TaskStatus::NotStarted, "not started"),
        ];
        let counts = outcomes.map(|(status, words)| (self.count(status), words));
        let mut counts = counts.into_iter().filter(|(count, _)| *count > 0);
        let Some((count, words)) = counts.next() else { return Ok(()) };
        let noun = if self.tasks.len() == 1 { "task" } else { "tasks" };
        let first = format!("{count} of {} {noun} {words}", self.tasks.len());
        let message = counts.fold(first, |text, (count, words)| format!("{text}, {count} {words}"));

        let mut failures = self.tasks.iter().filter(|task| task.status == TaskStatus::Failed);
        let is_invalid =
            |it: &TaskReport| it.error.iter().all(|it| it.kind() == ErrorKind::Invalid);
        let kind = match (self.count(TaskStatus::Failed), self.count(TaskStatus::Ok)) {
            (0, _) => ErrorKind::Stopped,
            (_, 0) if failures.all(is_invalid) => ErrorKind::Invalid,
            _ => ErrorKind::Failed,
        };
        Err(Error::new(kind, message))
    }

    /// Gives the totals their status and the tasks' warnings, each of them once.
    pub(super) fn conclude(&mut self) {
        let outcome = self.check().err().map(|error| Report::from(&error));
        self.totals.status = outcome.as_ref().map_or(Status::Ok, |outcome| outcome.status);
        self.totals.error = outcome.and_then(|outcome| outcome.error);

        let mut warnings = IndexMap::new();
        for TaskReport { task, report, .. } in &self.tasks {
            for text in report.iter().flat_map(|report| &report.warnings) {
                warnings.entry(text).or_insert((task, 0_usize)).1 += 1;
            }
        }
        let shown = warnings.iter().take(MOST_WARNINGS).map(|(text, (task, count))| match count {
            1 => format!("{task}: {text}"),
            _ => format!("{task} and {} more: {text}", count - 1),
        });
        self.totals.warnings.extend(shown);
        if let more @ 1.. = warnings.len().saturating_sub(MOST_WARNINGS) {
            self.totals.warnings.push(format!("{more} more warnings are in the tasks' reports"));
        }
    }
}

/// Adds a task's counts to `totals`.
pub(super) fn add(totals: &mut Report, task: &Report) {
    for (name, source) in &task.sources {
        let total = totals.sources.entry(name.clone()).or_default();
        total.rows += source.rows;
        total.rejected += source.rejected;
        total.bytes += source.bytes;
        total.dropped += source.dropped;
    }
    for (name, transform) in &task.transforms {
        totals.transforms.entry(name.clone()).or_default().rejected += transform.rejected;
    }
    for (name, sink) in &task.sinks {
        let total = totals.sinks.entry(name.clone()).or_insert_with(|| {
            let mut idle = SinkReport::default();
            idle.nothing_new = true;
            idle
        });
        if sink.committed || matches!(task.status, Status::Ok | Status::Running) {
            total.rows += sink.rows;
        }
        total.rejected += sink.rejected;
        total.committed |= sink.committed;
        total.nothing_new &= sink.nothing_new;
    }
}

impl Serialize for TaskReport {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Ended<'a> {
            values: &'a Task,
            #[serde(flatten)]
            report: &'a Report,
        }
        if let Some(report) = &self.report {
            return Ended { values: &self.task, report }.serialize(to);
        }
        let mut map = to.serialize_map(Some(2))?;
        map.serialize_entry("values", &self.task)?;
        map.serialize_entry("status", &self.status)?;
        map.end()
    }
}
