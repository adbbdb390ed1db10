//! Singling out the rows that the server refuses, with one savepoint.
//!
//! Rows are tried in order. Where few are bad, a run that fails is halved until it is short; where
//! many are, each row is its own statement, and many are sent before any answer is awaited.

use std::ops::Range;

use arrowmill_formats::Result;
use futures::future::{join_all, join3};

use super::connect::Session;

/// Sets the savepoint. Each attempt leaves it set, with nothing done since.
pub(super) const MARK: &str = "SAVEPOINT piece";
/// Checks what was deferred, so that it counts against these rows, and keeps them.
const KEEP: &str = "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED; \
                    RELEASE piece; SAVEPOINT piece";
const UNDO: &str = "ROLLBACK TO piece";

/// So few rows are tried singly rather than halved again.
const FEW: u64 = 8;
/// Rows are tried singly for as long as one in this many is bad.
const DENSE: u64 = 16;
const SINGLES_AT_ONCE: u64 = 128;

/// How many rows a statement wrote, or why it failed.
pub(super) type Outcome = Result<u64, tokio_postgres::Error>;

/// Keeps what a statement did, or undoes it if it failed.
pub(super) async fn settle(session: &Session, outcome: Outcome) -> Result<Outcome> {
    let outcome = match outcome {
        Ok(count) => session.client.batch_execute(KEEP).await.map(|()| count),
        failed => failed,
    };
    match outcome {
        // If the connection is gone, the first error says more.
        Err(error) if session.client.batch_execute(UNDO).await.is_err() => {
            Err(session.failure(&error))
        }
        outcome => Ok(outcome),
    }
}

/// Undoes a statement that was given no rows. If even that failed, as when a trigger refuses the
/// statement itself, no row is to blame.
pub(super) async fn rule_out_statement(session: &Session, without_rows: Outcome) -> Result<()> {
    without_rows.map_err(|error| session.failure(&error))?;
    session.run(UNDO).await
}

/// Runs and settles prepared statements in one round trip. After one that failed, keeping fails
/// too; after one that was kept, there is nothing to undo.
pub(super) async fn settle_each(
    session: &Session,
    statements: impl Iterator<Item = impl Future<Output = Outcome>>,
) -> Result<Vec<Outcome>> {
    let client = &session.client;
    let attempts =
        statements.map(|run| join3(run, client.batch_execute(KEEP), client.batch_execute(UNDO)));
    let settled = join_all(attempts).await.into_iter().map(|(ran, kept, undone)| {
        undone.map_err(|error| session.failure(&error))?;
        Ok(ran.and_then(|count| kept.map(|()| count)))
    });
    settled.collect()
}

/// What to try next.
#[derive(Debug)]
pub(super) enum Step {
    /// Answer with [`Search::passed`] or [`Search::failed`].
    Together(Range<u64>),
    /// Answer with [`Search::tried_singly`].
    Singly(Range<u64>),
}

/// Chooses the attempts that get every good row in.
#[derive(Debug)]
pub(super) struct Search {
    /// The rows that are neither kept nor refused yet.
    rest: Range<u64>,
    /// How many rows to try together when none is suspect.
    stride: u64,
    suspects: Suspects,
    /// Where rows were last tried singly.
    clean_since: u64,
}

#[derive(Debug, Clone, Copy)]
enum Suspects {
    None,
    /// Some row before this one.
    Before(u64),
    /// The row that the server named.
    Row(u64),
    Many,
}

impl Search {
    pub(super) fn new(rows: Range<u64>) -> Self {
        let stride = rows.end - rows.start;
        Self { stride, suspects: Suspects::None, clean_since: rows.start, rest: rows }
    }

    pub(super) fn next_step(&self) -> Option<Step> {
        let start = self.rest.start;
        let up_to = |end: u64| start..end.min(self.rest.end);
        (!self.rest.is_empty()).then(|| match self.suspects {
            Suspects::None => Step::Together(up_to(start + self.stride)),
            Suspects::Before(end) if end - start <= FEW => Step::Singly(up_to(end)),
            Suspects::Before(end) => Step::Together(up_to(start.midpoint(end))),
            Suspects::Row(row) if row - start < FEW => Step::Singly(up_to(row + 1)),
            Suspects::Row(row) => Step::Together(up_to(row)),
            Suspects::Many => Step::Singly(up_to(start + SINGLES_AT_ONCE)),
        })
    }

    pub(super) fn passed(&mut self, rows: &Range<u64>) {
        self.rest.start = rows.end;
        if matches!(self.suspects, Suspects::None) {
            self.stride *= 2;
        }
    }

    /// `culprit` counts from the first of `rows`. It is only a hint.
    pub(super) fn failed(&mut self, rows: &Range<u64>, culprit: Option<u64>) {
        self.suspects = match culprit.filter(|culprit| *culprit < rows.end - rows.start) {
            Some(culprit) => Suspects::Row(rows.start + culprit),
            None => Suspects::Before(rows.end),
        };
    }

    pub(super) fn tried_singly(&mut self, rows: &Range<u64>, refused: u64) {
        let gap = (rows.end - self.clean_since) / refused.max(1);
        self.suspects = if refused > 0 && gap < DENSE { Suspects::Many } else { Suspects::None };
        self.stride = gap.max(DENSE);
        (self.rest.start, self.clean_since) = (rows.end, rows.end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROWS: u64 = 50_000;

    /// The round trips, and the rows sent, to find the rows that `is_bad`.
    fn cost(is_bad: impl Fn(u64) -> bool, hint: impl Fn(u64) -> Option<u64>) -> (u64, u64) {
        let mut search = Search::new(0..ROWS);
        let (mut done, mut trips, mut sent) = (0, 0, 0);
        while let Some(step) = search.next_step() {
            let (Step::Together(rows) | Step::Singly(rows)) = &step;
            assert!(rows.start == done && rows.end > done, "{step:?} after {done}");
            (trips, sent) = (trips + 1, sent + rows.end - rows.start);
            match (&step, rows.clone().position(&is_bad)) {
                (Step::Together(_), Some(culprit)) => {
                    search.failed(rows, hint(culprit as u64));
                    continue;
                }
                (Step::Together(_), None) => search.passed(rows),
                _ => search.tried_singly(rows, rows.clone().filter(|&r| is_bad(r)).count() as u64),
            }
            done = rows.end;
        }
        assert_eq!(done, ROWS);
        (trips, sent)
    }

    #[test]
    fn the_cost_follows_the_number_of_bad_rows() {
        for one_in in [1, 2, 10, 100, 10_000] {
            let is_bad =
                |row: u64| (row.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32).is_multiple_of(one_in);
            let bad = (0..ROWS).filter(|&row| is_bad(row)).count() as u64;
            for (trips, sent) in [cost(is_bad, Some), cost(is_bad, |_| None)] {
                assert!(trips <= (bad * 20).min(ROWS / 10), "1 in {one_in}: {trips} round trips");
                assert!(sent <= ROWS * 6, "1 in {one_in}: {sent} rows sent");
            }
        }
    }

    #[test]
    fn a_wrong_hint_only_costs_time() {
        cost(|row| row % 999 == 998, |culprit| Some(culprit / 2));
        cost(|row| row % 999 == 998, |culprit| Some(culprit + 3));
    }
}
