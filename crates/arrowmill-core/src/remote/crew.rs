//! Lets a source that is being opened share work among the executors.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::Schema;
use arrowmill_formats::Result;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::attendance::Attendance;
use super::staging::packed_schema;
use super::wire::{Opening, Work, other_build};
use super::{Shuffling, Stage};
use crate::Token;
use crate::attempt::Attempt;
use crate::runtime::joined;

/// A cluster's executors, as one source sees them.
#[derive(Clone)]
pub struct Crew {
    attempt: Arc<Attempt>,
    source: Opening,
    slots: usize,
}

impl Crew {
    pub(crate) fn of(attempt: &Arc<Attempt>, source: &Opening) -> Option<Self> {
        let slots = attempt.settings.placement.as_ref()?.all_slots();
        Some(Self { attempt: Arc::clone(attempt), source: source.clone(), slots })
    }

    /// How many tasks the cluster runs at once.
    pub fn slots(&self) -> usize {
        self.slots
    }

    /// Has [`Source::assist`](crate::Source::assist) called for each share, and gives the answers
    /// in the same order. The work starts at once, and any thread may wait for it.
    pub fn share(
        &self,
        errand: Token,
        shares: Vec<Token>,
    ) -> BoxFuture<'static, Result<Vec<Token>>> {
        let task = self.attempt.runtimes.io().spawn(self.clone().run(errand, shares));
        task.map(|answers| joined(answers)?).boxed()
    }

    async fn run(self, errand: Token, shares: Vec<Token>) -> Result<Vec<Token>> {
        let (attempt, partitions) = (&self.attempt, shares.len());
        if shares.is_empty() {
            return Ok(shares);
        }
        let (schema, inputs) = (packed_schema(&Schema::empty()), Vec::new());
        let stage =
            Stage { sink: 0, number: 0, schema, partitions, hashing: None, inputs, digest: 0 };
        let work = Work::Errand { source: self.source, errand, shares };
        let attendance = Attendance::start(attempt, work).await?;
        let no_rows = Shuffling { memory: 0, batch_rows: 1 };
        let outcome =
            attempt.unless_stopped(attendance.execute(&[vec![stage]], no_rows)).await.map(drop);
        attendance.close().await;
        outcome.map_err(|failure| failure.error)?;
        let answers = attendance.ledger.lock().tokens().into_values().next();
        answers.filter(|answers| answers.len() == partitions).ok_or_else(other_build)
    }
}

impl fmt::Debug for Crew {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Crew").field("slots", &self.slots).finish_non_exhaustive()
    }
}
