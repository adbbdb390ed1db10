//! Comparing the tasks' jobs before any of them runs.

use std::collections::HashMap;

use arrowmill_core::Job;
use arrowmill_core::mask::mask;
use arrowmill_formats::{ByteSize, Error, ErrorKind, Result};
use indexmap::IndexSet;

use super::turns::{Place, Turns};
use super::{Each, EachReport, Sharing, Task, TaskReport, TaskStatus};

/// What a job needs at least.
const LEAST_MEMORY: ByteSize = ByteSize::mib(16);
/// By default, no more tasks run at once than can each have this much.
const AMPLE_MEMORY: ByteSize = ByteSize::mib(128);

/// A task's job, with what only its description in text can tell.
pub struct Made {
    /// The job.
    pub job: Job,
    /// How each sink can share its destination.
    pub(crate) sharing: HashMap<String, Sharing>,
    /// For a sink that replaces only some rows, which ones.
    pub(crate) scopes: HashMap<String, Scope>,
    /// The inputs that are gone once they have been read: what tells each apart, and its name.
    pub(crate) consumed: Vec<(String, String)>,
}

pub(crate) enum Scope {
    /// The rows that meet a condition.
    Where(String),
    /// The partitions that get rows, which are not known beforehand.
    Partitions,
}

impl Made {
    pub(crate) fn new(job: Job) -> Self {
        Self { job, sharing: HashMap::new(), scopes: HashMap::new(), consumed: Vec::new() }
    }
}

/// Tasks that are fit to run together.
pub struct Plan {
    pub(super) each: Each,
    pub(super) report: EachReport,
    pub(super) turns: Turns,
    /// How many run at once.
    pub(super) width: usize,
    is_endless: bool,
}

impl Plan {
    /// Whether a task has a source that never ends.
    pub fn is_endless(&self) -> bool {
        self.is_endless
    }

    /// See [`Each::progress`].
    #[cfg(feature = "progress")]
    pub fn progress(self, progress: crate::Progress) -> Self {
        Self { each: self.each.progress(progress), ..self }
    }
}

/// The first task that writes somewhere.
struct Writer {
    task: Task,
    place: usize,
    replaces: bool,
}

/// What the jobs seen so far use.
#[derive(Default)]
struct Survey {
    turns: Turns,
    writers: HashMap<String, Writer>,
    /// What only one task may use, and that task.
    owners: HashMap<(&'static str, String), Task>,
    /// The least threads and memory of any job.
    budget: Option<(usize, ByteSize)>,
    is_endless: bool,
    is_dry: bool,
    warnings: IndexSet<String>,
}

impl Each {
    /// The first half of [`run`](Self::run).
    #[doc(hidden)]
    pub fn plan(mut self, mut make: impl FnMut(&Task) -> Result<Made>) -> Result<Plan> {
        let (mut survey, mut report) = (Survey::default(), EachReport::default());
        for task in Task::all(std::mem::take(&mut self.lists))? {
            let is_skipped = self.skipped.as_ref().is_some_and(|is_skipped| is_skipped(&task));
            survey.turns.claims.push(Vec::new());
            if !is_skipped {
                survey.turns.waiting.push_back(task.position());
            }
            // A skipped task counts too: its rows must not be replaced.
            match make(&task) {
                Ok(made) => survey.add(&self, &task, &made).map_err(|it| task.hide_in(it))?,
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    let help = error.help().map(|help| format!("{help} ")).unwrap_or_default();
                    return Err(task.hide_in(error).with_help(task.hide(&help) + &about(&task)));
                }
                // It fails again when its turn comes.
                Err(_) => {}
            }
            let status = if is_skipped { TaskStatus::Skipped } else { TaskStatus::NotStarted };
            report.tasks.push(TaskReport { task, status, report: None, error: None });
        }
        let width = survey.width(self.concurrency)?;
        let Survey { turns, is_endless, is_dry, warnings, .. } = survey;
        report.totals.warnings.extend(warnings);
        report.dry_run = is_dry;
        Ok(Plan { each: self, report, turns, width, is_endless })
    }

    pub(super) fn name_of(&self, job: &Job, task: &Task) -> String {
        let tag = if self.keeps_names { String::new() } else { task.tag() };
        task.hide(job.job_name()) + &tag
    }
}

fn about(task: &Task) -> String {
    format!("This is the task {task}, and none was started.")
}

impl Survey {
    fn add(&mut self, each: &Each, task: &Task, made: &Made) -> Result<()> {
        let (job, outline) = (&made.job, made.job.outline());
        let (threads, memory) = self.budget.unwrap_or((outline.threads, outline.memory));
        self.budget = Some((threads.min(outline.threads), memory.min(outline.memory)));
        self.is_endless |= job.is_endless();
        self.is_dry |= outline.is_dry;

        for (key, input) in &made.consumed {
            if let Some(first) = self.own("input", key.clone(), task) {
                let help = "Give each task an input of its own, or one that can be read again.";
                return Err(clash(&first, task, &format!("use up {input}"), help));
            }
        }
        if outline.is_incremental {
            let name = each.name_of(job, task);
            if let Some(first) = self.own("position", name.clone(), task) {
                let help = "Give each task a name of its own, or a value that is not a secret.";
                let deed = format!("keep their position under the name `{name}`");
                return Err(clash(&first, task, &deed, help));
            }
        }
        let mut claims = Vec::new();
        if let Some(path) = outline.positions_file {
            let file = format!("the positions file {}", path.display());
            claims.push(self.claim(task, file, "", Some(Sharing::InTurn))?);
        }
        for (name, sink) in outline.sinks {
            let Some(destination) = sink.destination() else { continue };
            if let Some(Scope::Where(scope)) = made.scopes.get(name)
                && let Some(first) = self.own("scope", format!("{destination}\0{scope}"), task)
            {
                let help = "Use the task's value in `replace_where`, as in `day = '${DAY}'`.";
                let deed = format!("replace the same rows of {destination}");
                return Err(clash(&first, task, &deed, help));
            }
            if let Some(Scope::Partitions) = made.scopes.get(name)
                && self.own("partitions", destination.clone(), task).is_some()
            {
                self.warnings.insert(task.hide(&format!(
                    "where two tasks write to one partition of {destination}, the later one \
                     replaces the earlier one's rows"
                )));
            }
            let told = made.sharing.get(name).or_else(|| each.sharing.get(name)).copied();
            let sharing = match sink.accumulates() {
                true => told.or(Some(Sharing::InTurn)),
                false => told.map(|_| Sharing::InTurn),
            };
            claims.push(self.claim(task, destination, name, sharing)?);
        }
        if !outline.is_dry {
            self.turns.claims[task.position()] = claims;
        }
        Ok(())
    }

    /// Gives the other task that has `thing` already, if there is one.
    fn own(&mut self, kind: &'static str, thing: String, task: &Task) -> Option<Task> {
        let owner = self.owners.entry((kind, thing)).or_insert_with(|| task.clone());
        (owner.position() != task.position()).then(|| owner.clone())
    }

    /// Notes that `task` writes to `destination`. With no way of `sharing`, it replaces it.
    fn claim(
        &mut self,
        task: &Task,
        destination: String,
        sink: &str,
        sharing: Option<Sharing>,
    ) -> Result<usize> {
        let is_open = sharing == Some(Sharing::AtOnce);
        let Some(first) = self.writers.get(&destination) else {
            let place = self.turns.places.len();
            self.turns.places.push(Place::new(is_open.then(|| sink.to_owned())));
            let writer = Writer { task: task.clone(), place, replaces: sharing.is_none() };
            self.writers.insert(destination, writer);
            return Ok(place);
        };
        // Two sinks of one job are that job's own mistake to report.
        let is_other = first.task.position() != task.position();
        if is_other && (first.replaces || sharing.is_none()) {
            let (deed, help) = match destination.as_str() {
                "standard output" => {
                    ("write a whole document to", "Set format=jsonl, or write to a folder.")
                }
                _ => (
                    "replace",
                    "Put the task's value into the destination's name, or append to a table or \
                     to a folder (end its name in `/`).",
                ),
            };
            return Err(clash(&first.task, task, &format!("{deed} {destination}"), help));
        }
        if is_other && self.is_endless {
            let help = "Endless tasks cannot take turns. Give each its own, or read all the input \
                        with one job.";
            return Err(clash(&first.task, task, &format!("write to {destination}"), help));
        }
        if !is_open {
            self.turns.places[first.place].open_to = None;
        }
        Ok(first.place)
    }

    fn width(&mut self, asked: Option<usize>) -> Result<usize> {
        let (threads, memory) = self.budget.unwrap_or((1, LEAST_MEMORY));
        let room = |each: ByteSize| (memory.bytes() / each.bytes()).max(1);
        let (tasks, most) = (self.turns.waiting.len(), room(LEAST_MEMORY));
        if asked == Some(0) {
            return Err(Error::invalid("tasks cannot run 0 at a time")
                .with_help("Set --jobs to 1 or more."));
        }
        if self.is_endless && tasks > asked.unwrap_or(most).min(most) {
            return Err(Error::invalid(format!("{tasks} endless tasks must all run at once"))
                .with_help(format!(
                    "Leave out --jobs, and let --memory give each {LEAST_MEMORY}."
                )));
        }
        let usual = if self.is_endless { tasks } else { threads.min(room(AMPLE_MEMORY)) };
        let width = asked.unwrap_or(usual).min(self.turns.widest()).max(1);
        if width > most {
            self.warnings.insert(format!(
                "{memory} of memory lets tasks run {most} at a time, since each needs {LEAST_MEMORY}"
            ));
        }
        Ok(width.min(most))
    }
}

fn clash(first: &Task, second: &Task, deed: &str, help: &str) -> Error {
    let message = format!("the tasks ({first}) and ({second}) would both {}", mask(deed));
    Error::invalid(first.hide(&message)).with_help(help)
}
