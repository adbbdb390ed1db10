//! Operators that mind the clock. Theirs goes on through epochs, and through a step that starts over.

use std::sync::Arc;
use std::time::Duration;

use arrowmill_formats::{Error, Interval};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::operator::{Operator, Stage};
use crate::Context;
use crate::failure::Failure;

/// Fails the run once it has waited `limit` for a row, within an epoch or between epochs. Time in
/// which the steps after it are busy does not count.
pub fn idle_timeout(limit: impl Into<Interval>) -> Operator {
    let limit = Duration::from(limit.into());
    let mut operator = Operator::new("idle_timeout", move |schema, _| {
        if limit.is_zero() {
            return Err(Error::invalid("the timeout is zero")
                .with_help("Give a longer one.")
                .into());
        }
        Ok(Stage::new(schema, move |input, context| {
            let idleness = Idleness::of(&context, limit);
            let watched = stream::try_unfold((input, idleness), |(mut input, idleness)| async {
                let started = Instant::now();
                let next = timeout(idleness.limit, input.try_next()).await;
                let Some(batch) = next.map_err(|_| idleness.error())?? else {
                    idleness.add(started.elapsed());
                    return Ok(None);
                };
                *idleness.waited.0.lock() = Duration::ZERO;
                Ok(Some((batch, (input, idleness))))
            });
            watched.boxed()
        }))
    });
    operator.idle_limit = Some(limit).filter(|limit| !limit.is_zero());
    operator.patience = operator.idle_limit.map(|limit| limit / 2);
    operator
}

/// How long one [`idle_timeout`] has gone without a row.
pub(crate) struct Idleness {
    name: Arc<str>,
    limit: Duration,
    waited: Arc<Waited>,
}

#[derive(Default)]
struct Waited(Mutex<Duration>);

impl Idleness {
    pub(crate) fn of(context: &Context, limit: Duration) -> Self {
        Self { name: Arc::clone(&context.stage), limit, waited: context.kept() }
    }

    pub(crate) fn left(&self) -> Duration {
        self.limit.saturating_sub(*self.waited.0.lock())
    }

    pub(crate) fn add(&self, time: Duration) {
        *self.waited.0.lock() += time;
    }

    pub(crate) fn error(&self) -> Error {
        let (name, limit) = (&self.name, Interval::from(self.limit));
        Error::failed(format!("no row has reached `{name}` for {limit}"))
            .with_help("See why its input has stalled, or raise `idle_timeout`.")
    }
}

/// Lets at most so many rows pass in a second. It cuts batches into a tenth of a second's rows, and
/// saves nothing up in a pause.
pub fn rate_limit(rows_a_second: f64) -> Operator {
    const LEAST_RATE: f64 = 1e-6;
    /// Timers are late by about this much, which must not lower the rate.
    const SLACK: Duration = Duration::from_millis(5);

    /// When the next rows may pass.
    #[derive(Default)]
    struct Turn(Mutex<Option<Instant>>);

    let mut operator = Operator::new("rate_limit", move |schema, _| {
        if !(LEAST_RATE..=f64::MAX).contains(&rows_a_second) {
            let error = Error::invalid(format!("{rows_a_second} rows a second is no rate"));
            return Err(error.with_help(format!("Give a number from {LEAST_RATE} up.")).into());
        }
        let most = ((rows_a_second / 10.0) as usize).max(1);
        Ok(Stage::new(schema, move |input, context| {
            let turn = context.kept::<Turn>();
            let slices = input.map_ok(move |batch| {
                let rows = batch.num_rows();
                let slice = move |at| Ok::<_, Failure>(batch.slice(at, most.min(rows - at)));
                stream::iter((0..rows).step_by(most).map(slice))
            });
            let paced = slices.try_flatten().and_then(move |batch| {
                let (now, mut next) = (Instant::now(), turn.0.lock());
                let due = next.filter(|due| *due + SLACK >= now).unwrap_or(now);
                *next =
                    Some(due + Duration::from_secs_f64(batch.num_rows() as f64 / rows_a_second));
                async move {
                    if due > now {
                        sleep_until(due).await;
                    }
                    Ok(batch)
                }
            });
            paced.boxed()
        }))
    });
    operator.is_row_wise = false;
    operator
}
