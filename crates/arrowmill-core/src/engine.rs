//! Runs a job: one attempt, and another if a guess proved wrong.

use std::sync::Arc;

use arrowmill_formats::{Certainty, Depth, ErrorKind, Result};

use crate::attempt::{Approach, Attempt};
use crate::failure::Cure;
use crate::graph::Graph;
use crate::pass::{self, Setback};
use crate::rejects::also;
use crate::runtime::{current_runtime, joined};
use crate::{Job, Report};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    Load,
    Check,
}

/// The work is a task of its own, so that it can still abort its sinks when the caller has left.
pub(crate) async fn run(job: Job, goal: Goal) -> Result<Report> {
    let monitor = job.monitor();
    let stop_when_dropped = monitor.stop.clone().drop_guard();
    let task = current_runtime()?.spawn(async move {
        let result = attempt_until_settled(&job, goal).await;
        job.monitor.end(result.as_ref().err());
        result
    });
    let result = joined(task.await);
    stop_when_dropped.disarm();
    result?.map(|()| monitor.report())
}

async fn attempt_until_settled(job: &Job, goal: Goal) -> Result<()> {
    job.settings.validate()?;
    let graph = Arc::new(Graph::new(job)?);
    let mut approach = Approach::QUICKEST;
    loop {
        let attempt = Attempt::new(&job.settings, graph.parts(), approach, &job.monitor)?;
        let Err(setback) = pass::run(&graph, &attempt, goal).await else { return Ok(()) };
        let error = setback.failure.error.clone();
        match next_approach(approach, &setback) {
            Some(next) if setback.can_start_over => {
                tracing::info!(job = job.settings.name, cause = %error, "starting over");
                approach = next;
            }
            Some(_) if error.kind() == ErrorKind::Contradicted => {
                let why = "The run cannot start over with a better guess, because an input is a pipe \
                           or rows have already gone to an output that cannot take them back.";
                return Err(also(error, why));
            }
            _ => return Err(error),
        }
    }
}

/// Each cure is tried once at most, and only where it could change something.
fn next_approach(approach: Approach, setback: &Setback) -> Option<Approach> {
    let is_contradiction = setback.failure.error.kind() == ErrorKind::Contradicted;
    let surveyed = Approach { depth: Depth::Full, ..approach };
    let next = match setback.failure.cure? {
        Cure::OtherTypes if is_contradiction || setback.certainty >= Certainty::TypesGuessed => {
            surveyed
        }
        Cure::MoreColumns if setback.certainty >= Certainty::ColumnsGuessed => surveyed,
        Cure::SpillingJoins => Approach { spilling_joins: true, ..approach },
        Cure::OtherTypes | Cure::MoreColumns => return None,
    };
    (next != approach).then_some(next)
}
