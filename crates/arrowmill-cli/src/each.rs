//! `copy` and `run` over lists of values.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use arrowmill::command_line::{Template, apply};
use arrowmill::{Each, EachMonitor, EachReport, Error, Job, Progress, Result, Task, TaskStatus};

use crate::args::RunFlags;
use crate::console::{self, Origin};
use crate::each_values::{self, List};
use crate::live_warnings::{LiveWarnings, Shown};
use crate::report_file::ReportFile;
use crate::run::{Prepared, prepare, refused};
use crate::{resume, signals, summary};

/// So many failures are printed in full, and the later ones in a line each.
const MOST_EXPLAINED: usize = 10;

/// Runs the job of `template` for each task. `place` sees every job once the flags are applied.
pub async fn execute(
    template: Template,
    origin: Origin,
    flags: &RunFlags,
    place: &dyn Fn(Job) -> Job,
) -> Result<()> {
    let refuse = |error| refused(error, flags);
    let make = |task: &Task| {
        let mut assembled = template.assemble(task)?;
        for (_, path) in flags.tasks.each_from.iter().filter(|(_, path)| path != "-") {
            assembled.files.add_file("the list of values", Path::new(path));
        }
        prepare(assembled, &for_task(flags, &template, task)?, place)
    };
    let (progress, shown) = (Progress::new(), Shown::default());
    let (without_bar, live) =
        (progress.suspender(), LiveWarnings::new(&progress, None, shown.clone()));
    let each = each_of(&template, flags).map_err(refuse)?;
    let monitor = each.monitor();

    let (mut rejects, mut shows_progress) = (HashSet::new(), true);
    let plan = each.plan(|task| {
        let prepared = make(task)?;
        // Two are enough to know that there is more than one file.
        if rejects.len() < 2 {
            rejects.extend(prepared.rejects);
        }
        shows_progress &= prepared.shows_progress;
        template.describe(prepared.job, task)
    });
    let mut plan = plan.map_err(refuse)?;
    if shows_progress {
        plan = plan.progress(progress);
    }
    let end = if plan.is_endless() { EachMonitor::finish } else { EachMonitor::stop };
    signals::on_interrupt(monitor.clone(), end)?;
    let report_file = flags.report.as_deref().map(ReportFile::create).transpose()?;

    let start = |task: &Task| {
        let Prepared { job, .. } = make(task)?;
        Ok(if job.is_endless() { job.reporter(live.clone()) } else { job })
    };
    let mut report = (plan.run(start, |ended| {
        let (TaskStatus::Failed, Some(error)) = (ended.status, &ended.error) else { return };
        without_bar(&|| match monitor.failed() <= MOST_EXPLAINED {
            true => {
                console::error_of(&ended.task.to_string(), &template.locate(error.clone()), origin)
            }
            false => console::error_of(&ended.task.to_string(), &brief(error), origin),
        });
    }))
    .await;

    if report.tasks.is_empty() {
        report.totals.warnings.push("the list of values is empty, so nothing was run".to_owned());
    }
    let rejects = Vec::from_iter(rejects);
    summary::of_tasks(&report, &rejects, &shown, flags);
    conclude(report, report_file, flags)
}

/// Writes the report, and says how the run has ended.
fn conclude(mut report: EachReport, file: Option<ReportFile>, flags: &RunFlags) -> Result<()> {
    report.totals = report.totals.masked();
    // The sinks have committed by now, and a failing exit would invite a run that doubles rows.
    let unwritten = file.and_then(|file| file.write(&report).err());
    if let Some(error) = &unwritten {
        console::warning(&error.to_string());
    }
    let written = flags.report.as_deref().filter(|_| unwritten.is_none());
    report.check().map_err(|error| error.with_help(resume::hint(&report, written)))
}

fn brief(error: &Error) -> Error {
    Error::new(error.kind(), error.message()).at(error.place().clone())
}

fn each_of(template: &Template, flags: &RunFlags) -> Result<Each> {
    let lists = each_values::lists(&flags.tasks)?;
    lists.iter().try_for_each(|list| check_name(list, template, flags))?;
    let done = flags.tasks.resume.as_deref().map(|path| resume::done_in(path, &lists));
    let is_named =
        lists.iter().all(|(name, _)| template.is_named_after(name, flags.name.as_deref()));

    let mut lists = lists.into_iter();
    let (name, values) = lists.next().unwrap_or_default();
    let each = lists.fold(Each::new(name, values), |each, (name, values)| each.and(name, values));
    let each = apply(each, flags.tasks.jobs, Each::concurrency);
    let each = apply(each, done.transpose()?, Each::skip);
    Ok(each.fail_fast(flags.tasks.fail_fast).keep_names(is_named))
}

fn check_name((name, _): &List, template: &Template, flags: &RunFlags) -> Result<()> {
    if flags.vars.pairs.iter().any(|(known, _)| known == name) {
        return Err(Error::invalid(format!("`{name}` has both a list of values and a --var"))
            .with_help("Leave one of them out."));
    }
    if !template.uses(name) {
        let message =
            format!("the job does not use `{name}`, so its tasks would load the same rows");
        return Err(Error::invalid(message).with_help(format!(
            "Write ${{{name}}} in a location or an option, or ${name} in SQL. On the command line, \
             single quotes keep the shell from replacing it."
        )));
    }
    Ok(())
}

/// The flags with the task's values in them.
fn for_task(flags: &RunFlags, template: &Template, task: &Task) -> Result<RunFlags> {
    let expand = |path: &Path| match path.to_str() {
        Some(text) => template.expand(text, task).map(PathBuf::from),
        None => Ok(path.to_owned()),
    };
    let mut flags = flags.clone();
    for path in [&mut flags.rejects, &mut flags.log, &mut flags.positions].into_iter().flatten() {
        *path = expand(path)?;
    }
    flags.name = flags.name.map(|name| template.expand(&name, task)).transpose()?;
    Ok(flags)
}
