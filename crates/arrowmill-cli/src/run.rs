//! `copy`, `run` and `check`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use arrowmill::command_line::{self, Assembled, Files, apply, job_of};
use arrowmill::{Error, Job, JobFile, JsonLog, Monitor, Progress, Report, Result};

use crate::args::{CopyArgs, RunFlags, Vars};
use crate::console::Origin;
use crate::live_warnings::{LiveWarnings, Shown};
use crate::report_file::{ReportFile, is_expendable};
use crate::{console, each, signals, summary};

pub async fn copy(copy: CopyArgs) -> Result<()> {
    let source = (copy.source.location.as_str(), copy.source.options.as_slice());
    let sink = (copy.dest.as_str(), copy.sink_options.as_slice());
    let (sql, flags) = (copy.sql.as_deref(), &copy.flags);
    let complete = |job: Job| if copy.per_batch { job.per_batch() } else { job };
    if flags.tasks.has_lists() {
        let template = command_line::copy_template(source, sql, sink, &flags.vars.pairs);
        return each::execute(template, Origin::Arguments, flags, &complete).await;
    }
    let assembled = command_line::copy(source, sql, sink, &flags.vars.pairs);
    execute(assembled.map_err(|error| refused(error, flags))?, flags, &complete, |error| error)
        .await
}

/// `place` says where a job runs. It sees every job once the flags have been applied.
pub async fn run(path: PathBuf, flags: RunFlags, place: &dyn Fn(Job) -> Job) -> Result<()> {
    if flags.tasks.has_lists() {
        let file = read(path, &flags.vars).map_err(|error| refused(error, &flags))?;
        return each::execute(file.into(), Origin::JobFile, &flags, place).await;
    }
    let (file, assembled) = load(path, &flags.vars).map_err(|error| refused(error, &flags))?;
    execute(assembled, &flags, place, |error| file.locate(error)).await
}

pub async fn check(path: PathBuf, vars: Vars, quiet: bool) -> Result<()> {
    let file = read(path.clone(), &vars)?;
    let job = file.job()?;
    let monitor = job.monitor();
    signals::on_interrupt(monitor.clone(), Monitor::stop)?;
    let outcome = job.check().await;
    summary::warnings(&monitor.report(), None, &Shown::default());
    outcome.map_err(|error| file.locate(error))?;
    if !quiet {
        console::say(&format!("{} is ready to run.", path.display()));
    }
    Ok(())
}

pub fn read(path: PathBuf, vars: &Vars) -> Result<JobFile> {
    Ok(vars.pairs.iter().fold(JobFile::read(path)?, |file, (name, value)| file.var(name, value)))
}

fn load(path: PathBuf, vars: &Vars) -> Result<(JobFile, Assembled)> {
    let file = read(path, vars)?;
    job_of(&file).map(|assembled| (file, assembled))
}

/// Reports a job that cannot start. Its files are not known, so none that might be one is replaced.
pub fn refused(error: Error, flags: &RunFlags) -> Error {
    let is_about_report = error.message().starts_with("the report file ");
    // A report to resume from may be the only record of what is done.
    let is_wanted = !is_about_report && flags.tasks.resume.is_none();
    if let Some(path) = flags.report.as_deref().filter(|path| is_wanted && is_expendable(path))
        && let Err(unwritten) =
            ReportFile::create(path).and_then(|file| file.write(&Report::from(&error).masked()))
    {
        console::warning(&unwritten.to_string());
    }
    error
}

/// A job with the flags applied.
pub struct Prepared {
    pub job: Job,
    pub rejects: Option<PathBuf>,
    pub shows_progress: bool,
    writes_stdout: bool,
}

/// Applies the flags, and refuses files that would overwrite each other.
pub fn prepare(
    assembled: Assembled,
    flags: &RunFlags,
    place: &dyn Fn(Job) -> Job,
) -> Result<Prepared> {
    let Assembled { job, mut files, rejects, positions, log } = assembled;
    let positions = flags.positions.clone().or(positions);
    let positions_are_safe = files.guard_positions(positions.as_deref());
    if let Some(positions) = &positions {
        files.add_file("the positions file", positions);
    }
    let rejects = flags.rejects.clone().or(rejects);
    let rejects_are_safe = files.guard("rejects", rejects.as_deref());
    if let Some(rejects) = &rejects {
        files.add_file("the rejects file", rejects);
    }
    let log = flags.log.clone().or(log);
    let log_is_safe = files.guard_log(log.as_deref());
    if let Some(log) = &log {
        files.add_file("the log file", log);
    }
    files.guard("report", flags.report.as_deref())?;
    rejects_are_safe.and(positions_are_safe).and(log_is_safe)?;

    let job = place(with_flags(job, flags));
    Ok(Prepared {
        job: apply(job, log.as_deref().map(JsonLog::file), Job::reporter),
        rejects,
        shows_progress: shows_progress(flags, &files) && log.as_deref() != Some(Path::new("-")),
        writes_stdout: files.writes_stdout(),
    })
}

async fn execute(
    assembled: Assembled,
    flags: &RunFlags,
    place: &dyn Fn(Job) -> Job,
    locate: impl Fn(Error) -> Error,
) -> Result<()> {
    let Prepared { mut job, rejects, shows_progress, writes_stdout } =
        prepare(assembled, flags, place).map_err(|error| refused(error, flags))?;
    let (progress, shown) = (Progress::new(), Shown::default());
    if job.is_endless() {
        job = job.reporter(LiveWarnings::new(&progress, rejects.clone(), shown.clone()));
    }
    if shows_progress {
        job = job.reporter(progress);
    }
    let monitor = job.monitor();
    // An interrupt is how an endless job is meant to end.
    let end = if job.is_endless() { Monitor::finish } else { Monitor::stop };
    signals::on_interrupt(monitor.clone(), end)?;
    let report_file = flags.report.as_deref().map(ReportFile::create).transpose()?;
    let outcome = job.run().await.map_err(locate);

    let mut report = monitor.report();
    if let Err(error) = &outcome {
        let Report { status, error, .. } = error.into();
        (report.status, report.error) = (status, error);
    }
    summary::warnings(&report, rejects.as_deref(), &shown);
    let is_quiet = flags.quiet || (writes_stdout && console::is_stdout_closed().await);
    if outcome.is_ok() && !is_quiet {
        summary::counts(&report, flags.dry_run);
    }
    // The sinks have committed by now, and a failing exit would invite a run that doubles rows.
    if let Some(Err(error)) = report_file.map(|file| file.write(&report.masked())) {
        console::warning(&error.to_string());
    }
    outcome.map(drop)
}

/// A flag overrides the job file's key of the same name.
fn with_flags(mut job: Job, flags: &RunFlags) -> Job {
    job = apply(job, flags.name.as_deref(), Job::name);
    job = apply(job, flags.rejects.as_deref(), Job::rejects);
    job = apply(job, flags.max_rejects, Job::max_rejects);
    job = apply(job, flags.positions.as_deref(), Job::positions_file);
    job = apply(job, flags.threads, Job::threads);
    job = apply(job, flags.memory, Job::memory);
    job = apply(job, flags.temp_dir.as_deref(), Job::temp_dir);
    job = apply(job, flags.limit, Job::limit);
    job = apply(job, flags.strict.then_some(true), Job::strict);
    job.dry_run(flags.dry_run)
}

/// A bar would garble rows that end up on the same terminal, also by way of a pager.
fn shows_progress(flags: &RunFlags, files: &Files) -> bool {
    let is_redirected = || std::fs::metadata("/dev/stdout").is_ok_and(|stdout| stdout.is_file());
    !flags.quiet && io::stderr().is_terminal() && (!files.writes_stdout() || is_redirected())
}
