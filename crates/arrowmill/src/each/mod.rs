//! One job, run for each of a list of values.

mod monitor;
mod plan;
mod rejects;
mod report;
mod running;
mod task;
mod turns;

use std::collections::HashMap;
use std::fmt;

use arrowmill_core::Job;
use arrowmill_formats::Result;

pub use self::monitor::EachMonitor;
pub(crate) use self::plan::Scope;
pub use self::plan::{Made, Plan};
pub use self::report::{EachReport, TaskReport, TaskStatus};
use self::task::List;
pub use self::task::Task;

type Filter = Box<dyn Fn(&Task) -> bool + Send + Sync>;

/// Runs one job for each of a list of values, a few at a time.
///
/// Each [`Task`] is a run of its own, with its own commits. One that fails does not stop the rest.
///
/// ```
/// use arrowmill::{Each, FileSink, FileSource, Job};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> arrowmill::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # std::env::set_current_dir(&folder)?;
/// # std::fs::write("shops.csv", "id\n1\n2\n")?;
/// let report = Each::new("table", ["shops", "missing"])
///     .run(|task| {
///         let table = &task["table"];
///         Ok(Job::new()
///             .source("input", FileSource::new(format!("{table}.csv")))
///             .sink("output", "input", FileSink::new(format!("{table}.parquet"))))
///     })
///     .await?;
/// assert_eq!(report.totals.sinks["output"].rows, 2);
/// assert!(report.tasks[1].error.is_some());
/// # Ok(())
/// # }
/// ```
#[must_use = "no task starts until it is run"]
pub struct Each {
    lists: Vec<List>,
    concurrency: Option<usize>,
    fails_fast: bool,
    keeps_names: bool,
    sharing: HashMap<String, Sharing>,
    skipped: Option<Filter>,
    monitor: EachMonitor,
    #[cfg(feature = "progress")]
    progress: Option<crate::Progress>,
}

/// How tasks write to a destination that they have in common; see [`Each::share`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sharing {
    /// One after another, in the order of the list.
    InTurn,
    /// In turn until one has written rows, which creates the table, and then side by side. It suits
    /// plain appends to a table or a folder.
    AtOnce,
}

impl Each {
    /// One task for each of `values`. In its job's SQL, `$name` is that value.
    pub fn new(name: impl Into<String>, values: impl IntoIterator<Item = impl ToString>) -> Self {
        let each = Self {
            lists: Vec::new(),
            concurrency: None,
            fails_fast: false,
            keeps_names: false,
            sharing: HashMap::new(),
            skipped: None,
            monitor: EachMonitor::default(),
            #[cfg(feature = "progress")]
            progress: None,
        };
        each.and(name, values)
    }

    /// Adds another list. There is a task for every combination, and the last list varies fastest.
    pub fn and(
        mut self,
        name: impl Into<String>,
        values: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        let values = values.into_iter().map(|value| value.to_string()).collect();
        self.lists.push(List { name: name.into(), values });
        self
    }

    /// Sets the most tasks that run at once. They share the job's [`threads`](Job::threads) and
    /// [`memory`](Job::memory). The default is one for each thread, as long as each gets 128 MiB.
    pub fn concurrency(mut self, tasks: usize) -> Self {
        self.concurrency = Some(tasks);
        self
    }

    /// Makes the first failure stop the running tasks, and start no more.
    pub fn fail_fast(mut self, fail_fast: bool) -> Self {
        self.fails_fast = fail_fast;
        self
    }

    /// Says how tasks write to this sink's destination, where they have the same one.
    ///
    /// Without it, they take turns at a table or a folder that they append or upsert to, and any
    /// other common destination is refused, since each task might replace what the last one wrote.
    pub fn share(mut self, sink: impl Into<String>, sharing: Sharing) -> Self {
        self.sharing.insert(sink.into(), sharing);
        self
    }

    /// Leaves the jobs' names as they are. By default a job `sales` becomes `sales[day=monday]`,
    /// which gives each task an incremental position of its own.
    pub fn keep_names(mut self, keep: bool) -> Self {
        self.keeps_names = keep;
        self
    }

    /// Leaves out the tasks that an earlier run has done. Their rejected rows stay in the file.
    pub fn skip(mut self, is_done: impl Fn(&Task) -> bool + Send + Sync + 'static) -> Self {
        self.skipped = Some(Box::new(is_done));
        self
    }

    /// Draws one bar for all the tasks.
    #[cfg(feature = "progress")]
    pub fn progress(mut self, progress: crate::Progress) -> Self {
        self.progress = Some(progress);
        self
    }

    /// A way to watch the tasks and to stop them.
    pub fn monitor(&self) -> EachMonitor {
        self.monitor.clone()
    }

    /// Runs the job that `make` gives for each task. It needs a Tokio runtime, as [`Job::run`] does.
    ///
    /// `make` is called twice for a task: before any has started, to compare their destinations,
    /// and when its turn comes. So only the running tasks' jobs are in memory.
    ///
    /// An error means that nothing has run: the lists are wrong, tasks would undo each other, or
    /// `make` found one [invalid](crate::ErrorKind::Invalid). **Failed tasks are in the report**;
    /// see [`EachReport::check`]. Dropping the future stops the running tasks.
    pub async fn run(self, mut make: impl FnMut(&Task) -> Result<Job>) -> Result<EachReport> {
        let plan = self.plan(|task| make(task).map(Made::new))?;
        Ok(plan.run(make, |_| {}).await)
    }
}

// The values may hold passwords.
impl fmt::Debug for Each {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.lists.iter().map(|list| &list.name).collect();
        f.debug_struct("Each").field("names", &names).finish_non_exhaustive()
    }
}
