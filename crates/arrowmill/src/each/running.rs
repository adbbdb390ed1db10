//! Starting tasks as room becomes free.

use arrowmill_core::{Job, Report};
use arrowmill_formats::{Error, ErrorKind, Result};
use futures::stream::{FuturesUnordered, StreamExt};

use super::rejects::{Gatherer, Part};
use super::{EachReport, Plan, Task, TaskReport, TaskStatus};

impl Plan {
    /// The second half of [`Each::run`](super::Each::run). `on_end` hears of each task that ends.
    pub async fn run(
        mut self,
        mut make: impl FnMut(&Task) -> Result<Job>,
        mut on_end: impl FnMut(&TaskReport),
    ) -> EachReport {
        let monitor = self.each.monitor();
        monitor.begin(self.turns.waiting.len());
        #[cfg(feature = "progress")]
        if let Some(progress) = &mut self.each.progress {
            progress.follow(monitor.clone());
        }
        let rejects = Gatherer::new(self.report.count(TaskStatus::Skipped) > 0);
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < self.width
                && !monitor.is_ending()
                && let Some(position) = self.turns.take()
            {
                let task = self.report.tasks[position].task.clone();
                let job = make(&task).map(|job| rejects.divert(self.fit(job, &task), &task));
                if let Ok((job, _)) = &job {
                    monitor.note_start(position, job.monitor());
                }
                running.push(run_task(task, job));
            }
            let Some((task, report, error)) = running.next().await else { break };
            let (position, status) = (task.position(), status_after(error.as_ref()));
            self.turns.release(position, &report);
            monitor.note_end(position, &report, status == TaskStatus::Failed);
            if status == TaskStatus::Failed && self.each.fails_fast {
                monitor.stop();
            }
            let ended = TaskReport { task, status, report: Some(Box::new(report)), error };
            on_end(&ended);
            self.report.tasks[position] = ended;
        }
        #[cfg(feature = "progress")]
        if let Some(progress) = &mut self.each.progress {
            progress.clear().await;
        }
        let warnings = std::mem::take(&mut self.report.totals.warnings);
        self.report.totals = monitor.totals();
        self.report.totals.warnings = warnings;
        self.report.conclude();
        monitor.conclude(self.report.totals.clone());
        self.report
    }

    /// Gives a job its task's values and name, and its share of the budget.
    fn fit(&self, job: Job, task: &Task) -> Job {
        let (threads, memory) = (job.outline().threads, job.outline().memory.bytes());
        let name = self.each.name_of(&job, task);
        let job = task.values().fold(job, |job, (name, value)| job.var(name, value));
        // No threads at all stays a mistake, for the job to report.
        let threads = (threads / self.width).max(threads.min(1));
        job.name(name).threads(threads).memory((memory / self.width) as u64)
    }
}

async fn run_task(task: Task, job: Result<(Job, Option<Part>)>) -> (Task, Report, Option<Error>) {
    let (mut report, error) = match job {
        Err(error) => (Report::default(), Some(error)),
        Ok((job, rejects)) => {
            let monitor = job.monitor();
            let error = job.run().await.err();
            let mut report = monitor.report();
            if let Some(rejects) = rejects {
                report.warnings.extend(rejects.gather().await.err());
            }
            (report, error)
        }
    };
    let error = error.map(|error| task.hide_in(error));
    if let Some(error) = &error {
        let Report { status, error, .. } = error.into();
        (report.status, report.error) = (status, error);
    }
    report.warnings.iter_mut().for_each(|text| *text = task.hide(text));
    // There may be a great many of these.
    report.sources.shrink_to_fit();
    report.sinks.shrink_to_fit();
    (task, report.masked(), error)
}

fn status_after(error: Option<&Error>) -> TaskStatus {
    match error.map(Error::kind) {
        None => TaskStatus::Ok,
        Some(ErrorKind::Stopped) => TaskStatus::Stopped,
        Some(_) => TaskStatus::Failed,
    }
}
