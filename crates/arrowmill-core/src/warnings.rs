//! A run's warnings, added up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrowmill_formats::{Notice, Place};

/// More distinct warnings than this help nobody, and must not grow with the input.
const MOST_WARNINGS: usize = 1000;
/// How long a warning that recurs is not announced again.
const QUIET: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Default)]
pub(crate) struct Warnings {
    known: Vec<Warning>,
    withdrawals: Vec<Notice>,
}

#[derive(Debug, Clone)]
struct Warning {
    stage: Arc<str>,
    notice: Notice,
    announced: Instant,
}

impl Warnings {
    /// Gives the warning's text if it is time to announce it.
    pub(crate) fn add(&mut self, stage: &Arc<str>, notice: Notice) -> Option<String> {
        let is_like = |notice: &Notice, known: &Warning| {
            known.stage == *stage && known.notice.is_like(notice)
        };
        if notice.is_withdrawal {
            self.known.retain(|known| !is_like(&notice, known));
            if !self.withdrawals.iter().any(|known| known.is_like(&notice)) {
                self.withdrawals.push(notice);
            }
            return None;
        }
        let is_new = !self.known.iter().any(|known| is_like(&notice, known));
        let notice = if is_new && self.known.len() >= MOST_WARNINGS {
            Notice::new("not shown", Place::default()).counting(1, "more warning")
        } else {
            notice
        };
        let Some(known) = self.known.iter_mut().find(|known| is_like(&notice, known)) else {
            let text = notice.to_string();
            self.known.push(Warning {
                stage: Arc::clone(stage),
                notice,
                announced: Instant::now(),
            });
            return Some(text);
        };
        known.notice.count += notice.count;
        (known.announced.elapsed() >= QUIET).then(|| {
            known.announced = Instant::now();
            known.notice.to_string()
        })
    }

    pub(crate) fn withdrawals(&self) -> &[Notice] {
        &self.withdrawals
    }

    pub(crate) fn notices(&self) -> impl Iterator<Item = &Notice> {
        self.known.iter().map(|known| &known.notice)
    }
}
