//! Runs a job: one attempt, and another if a guess proved wrong.

use std::sync::Arc;

use arrowmill_formats::{Certainty, Depth, Error, ErrorKind, Result};

use crate::attempt::{Approach, Run};
use crate::failure::Cure;
use crate::graph::Graph;
use crate::job::Definition;
use crate::pass::{self, Passed, Setback, guarded};
use crate::rejects::also;
use crate::runtime::{current_runtime, joined};
use crate::steps::{self, Step};
use crate::{EventKind, Job, Report, remote};

/// How often a step starts over because a cluster has lost its work.
const MOST_LOSSES: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    Load,
    Check,
}

/// The work is a task of its own, so that it can still abort its sinks when the caller has left.
pub(crate) async fn run(job: Job, goal: Goal) -> Result<Report> {
    let monitor = job.monitor();
    let stop_when_dropped = monitor.stop.clone().drop_guard();
    let task = current_runtime()?.spawn(run_announced(job, goal));
    let result = joined(task.await);
    stop_when_dropped.disarm();
    result?.map(|()| monitor.report())
}

async fn run_announced(mut job: Job, goal: Goal) -> Result<()> {
    let listeners = std::mem::take(job.listeners.get_mut());
    let (monitor, events) = (&job.monitor, &job.monitor.events);
    let listening = match goal {
        Goal::Load => listeners.start(&job.settings.name, monitor),
        Goal::Check => None,
    };
    monitor.begin();
    let sources = job.tables.iter().filter(|(_, table)| matches!(table, Definition::Source(_)));
    events.post(|| EventKind::JobStarted {
        sources: sources.map(|(name, _)| name.clone()).collect(),
        sinks: job.sinks.iter().map(|output| output.name.clone()).collect(),
        is_endless: job.is_endless(),
    });
    events.heard().await;

    // A connector can panic between two steps too.
    let result = guarded(async { Ok(run_to_end(&job, goal).await?) }).await;
    let result = result.map_err(|failure| monitor.explain(failure.error));
    events.heard().await;
    match &result {
        Ok(()) => monitor.warn_of_late_verdict(),
        Err(error) => events.post(|| EventKind::JobFailed { error: error.clone() }),
    }
    events.heard().await;
    monitor.end(result.as_ref().err());
    events.post(|| EventKind::JobEnded { report: Box::new(monitor.report()) });
    if let Some(listening) = listening {
        _ = listening.await;
    }
    result
}

async fn run_to_end(job: &Job, goal: Goal) -> Result<()> {
    let run = Run::new(&job.settings, &job.monitor)?;
    let graph = Arc::new(Graph::new(job)?);
    if job.settings.placement.is_some() {
        run.attempt_outside_steps().unless_stopped(remote::admit(job, &graph)).await?;
    }
    locate_sinks(job, &run).await?;
    let result = take_steps(job, &graph, &run, goal).await;
    close_whole_sources(job, &run).await;
    result?;
    close_sinks(job, &run, goal).await
}

async fn take_steps(job: &Job, graph: &Arc<Graph>, run: &Run, goal: Goal) -> Result<()> {
    if graph.incremental_sources().next().is_some() {
        return steps::run(job, graph, run, goal).await;
    }
    if run.settings.positions_file.is_some() {
        return Err(Error::invalid("--positions is set, but no source is incremental")
            .with_help("Set `incremental=true` on a source, or leave it out."));
    }
    graph.warn_of_unused(&run.monitor);
    run.monitor.keep_progress();
    let mut approach = Approach::QUICKEST;
    let passed = settle(graph, run, &Step::default(), goal, &mut approach).await;
    passed.map(drop).map_err(Setback::into_error)
}

/// The others are closed after their last acknowledgement.
async fn close_whole_sources(job: &Job, run: &Run) {
    let attempt = run.attempt_outside_steps();
    for (name, table) in &job.tables {
        if let Definition::Source(source) = table
            && source.extent() == crate::Extent::Whole
        {
            source.close(&attempt.source_context(name)).await;
        }
    }
}

async fn close_sinks(job: &Job, run: &Run, goal: Goal) -> Result<()> {
    let attempt = run.attempt_outside_steps();
    for output in job.sinks.iter().filter(|output| !output.is_rehearsed(&run.settings, goal)) {
        let context = attempt.sink_context(&output.name);
        // A stop after the last commit matters only to a sink that would keep the run waiting.
        tokio::select! {
            biased;
            closed = output.sink.close(&context) => closed.map_err(|error| output.blame(error))?,
            () = attempt.ending.cancelled() => return Err(arrowmill_formats::stopped()),
        }
    }
    Ok(())
}

pub(crate) async fn locate_sinks(job: &Job, run: &Run) -> Result<()> {
    let attempt = run.attempt_outside_steps();
    for output in &job.sinks {
        let context = attempt.sink_context(&output.name);
        let located = async { output.sink.locate(&context).await.map_err(|it| output.blame(it)) };
        attempt.unless_stopped(located).await?;
    }
    Ok(())
}

/// Attempts one step until it succeeds or no cure is left.
pub(crate) async fn settle(
    graph: &Arc<Graph>,
    run: &Run,
    step: &Step,
    goal: Goal,
    approach: &mut Approach,
) -> Result<Passed, Setback> {
    if graph.has_side_effects() && goal == Goal::Load {
        approach.depth = Depth::Full;
    }
    loop {
        let attempt = run.attempt(graph.parts(), *approach);
        attempt.carried.lock().clone_from(&step.carried);
        let mut setback = match pass::run(graph, run, &attempt, step, goal).await {
            Ok(passed) => return Ok(passed),
            Err(setback) => setback,
        };
        let error = setback.failure.error.clone();
        match next_approach(*approach, &setback) {
            Some(next) if setback.can_start_over && setback.committed == 0 => {
                tracing::info!(job = run.settings.name, cause = %error, "starting over");
                *approach = next;
                run.monitor.rewind();
                run.monitor.events.post(|| EventKind::StartedOver { cause: error });
            }
            Some(_) if error.kind() == ErrorKind::Contradicted => {
                let why = "The run cannot start over with a better guess, because an input is a pipe \
                           or rows have already gone to an output that cannot take them back.";
                setback.failure.error = also(error, why);
                return Err(setback);
            }
            _ => return Err(setback),
        }
    }
}

/// A cure is tried only where it could change something.
fn next_approach(approach: Approach, setback: &Setback) -> Option<Approach> {
    let is_contradiction = setback.failure.error.kind() == ErrorKind::Contradicted;
    let surveyed = Approach { depth: Depth::Full, ..approach };
    let next = match setback.failure.cure? {
        Cure::OtherTypes if is_contradiction || setback.certainty >= Certainty::TypesGuessed => {
            surveyed
        }
        Cure::MoreColumns if setback.certainty >= Certainty::ColumnsGuessed => surveyed,
        Cure::SpillingJoins => Approach { spilling_joins: true, ..approach },
        Cure::OneStep => Approach { one_step: true, ..approach },
        Cure::Again => Approach { losses: (approach.losses + 1).min(MOST_LOSSES), ..approach },
        Cure::OtherTypes | Cure::MoreColumns => return None,
    };
    (next != approach).then_some(next)
}
