//! Trying again after a fault that may pass.

use std::num::NonZeroUsize;
use std::time::Duration;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Interval, Result, stopped};
use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const ATTEMPTS: usize = 5;
const DELAY: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = Duration::from_secs(30);
/// A server's own delay is kept to up to this, or up to `max_delay` if that is longer.
const LONGEST_ASKED: Duration = Duration::from_secs(15 * 60);
/// How long a wait lasts before it looks whether the run has stopped.
const GLANCE: Duration = Duration::from_millis(50);

/// How often to try, and how long to wait, when a fault may pass.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, Setters,
)]
#[serde(default, deny_unknown_fields)]
#[setters(strip_option, into, generate_private = true)]
#[non_exhaustive]
pub struct Retry {
    /// The number of tries in all, so 1 means no retry. The default is 5.
    #[setters(skip)]
    attempts: Option<NonZeroUsize>,
    /// The longest wait before the second try. It doubles for each further one, and a random part
    /// of up to half is left out. The default is 250ms.
    delay: Option<Interval>,
    /// The wait grows no further than this, unless the server asks for more. The default is 30s.
    max_delay: Option<Interval>,
}

/// Why a try failed.
#[derive(Debug)]
pub(crate) enum Fault {
    /// Another try would end the same way.
    Lasting(Error),
    /// Another try may succeed, after the wait that the server asked for if it did.
    Passing(Error, Option<Duration>),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Lasting(error)
    }
}

/// The tries of one piece of work, for a caller that has a loop of its own.
#[derive(Debug)]
pub(crate) struct Tries {
    halves: ExponentialBackoff,
    failed: usize,
    most: usize,
    max_delay: Duration,
}

impl Retry {
    /// The number of tries in all. There is always one.
    #[must_use]
    pub fn attempts(mut self, attempts: usize) -> Self {
        self.attempts = Some(NonZeroUsize::new(attempts).unwrap_or(NonZeroUsize::MIN));
        self
    }

    /// The same with another default for `attempts`, which may be `usize::MAX`.
    pub(crate) fn or_attempts(self, attempts: usize) -> Self {
        if self.attempts.is_some() { self } else { self.attempts(attempts) }
    }

    /// A fresh count of tries.
    pub(crate) fn tries(&self) -> Tries {
        let delay = self.delay.map_or(DELAY, Duration::from);
        let max_delay = self.max_delay.map_or(MAX_DELAY.max(delay), Duration::from);
        // The jitter adds up to as much again.
        let halves = ExponentialBuilder::new()
            .with_min_delay(delay / 2)
            .with_max_delay(max_delay / 2)
            .without_max_times()
            .with_jitter()
            .build();
        let most = self.attempts.map_or(ATTEMPTS, NonZeroUsize::get);
        Tries { halves, failed: 0, most, max_delay }
    }

    /// Calls `work` until it succeeds, fails for good, or has had all its tries.
    pub(crate) async fn run<T, F>(&self, context: &Context, work: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        self.repeat(Some(context), work).await
    }

    /// The same. With no context, it goes on even while the run is stopping.
    pub(crate) async fn repeat<T, F>(
        &self,
        context: Option<&Context>,
        mut work: impl FnMut() -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let mut tries = self.tries();
        loop {
            let wait = match work().await {
                Ok(done) => return Ok(done),
                Err(fault) => tries.after(fault)?,
            };
            match context {
                Some(context) => pause(wait, context).await?,
                None => tokio::time::sleep(wait).await,
            }
        }
    }
}

impl Tries {
    /// How long to wait before the next try, or the error to give up with.
    pub(crate) fn after(&mut self, fault: Fault) -> Result<Duration> {
        let (error, asked) = match fault {
            Fault::Lasting(error) => return Err(error),
            Fault::Passing(error, asked) => (error, asked.unwrap_or_default()),
        };
        self.failed = self.failed.saturating_add(1);
        if self.failed >= self.most {
            let tried = if self.failed > 1 {
                format!(", after {} tries", self.failed)
            } else {
                String::new()
            };
            return Err(given_up(&error, &tried, "To try more often, raise `retry.attempts`."));
        }
        if asked > LONGEST_ASKED.max(self.max_delay) {
            let why = format!(", and it asks for a wait of {} s", asked.as_secs());
            return Err(given_up(&error, &why, "To wait so long, raise `retry.max_delay`."));
        }
        let wait = self.halves.next().unwrap_or(self.max_delay).max(asked);
        tracing::info!(cause = error.message(), ?wait, "trying again");
        Ok(wait)
    }
}

fn given_up(error: &Error, why: &str, option: &str) -> Error {
    let help = error.help().map_or_else(|| option.to_owned(), |help| format!("{help} {option}"));
    let longer = Error::new(error.kind(), format!("{}{why}", error.message()));
    error.keys().iter().rev().fold(longer.at(error.place().clone()).with_help(help), Error::under)
}

/// Waits, unless the run stops first.
pub(crate) async fn pause(wait: Duration, context: &Context) -> Result<()> {
    let stopping = async {
        while !context.is_stopping() {
            tokio::time::sleep(GLANCE).await;
        }
    };
    tokio::time::timeout(wait, stopping).await.map_or(Ok(()), |()| Err(stopped()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn busy(asked: Option<Duration>) -> Fault {
        Fault::Passing(Error::failed("it is busy"), asked)
    }

    #[test]
    fn waits_double_up_to_the_cap_and_tries_run_out() {
        let second = Duration::from_secs(1);
        let mut tries = Retry::default().attempts(6).delay(second).max_delay(4 * second).tries();
        for most in [1, 2, 4, 4, 4].map(Duration::from_secs) {
            assert!((most / 2..=most).contains(&tries.after(busy(None)).unwrap()));
        }
        assert_eq!(tries.after(busy(None)).unwrap_err().message(), "it is busy, after 6 tries");
    }

    #[test]
    fn a_servers_own_delay_is_kept_within_reason() {
        let mut tries = Retry::default().tries();
        let minute = Duration::from_secs(60);
        assert_eq!(tries.after(busy(Some(minute))).unwrap(), minute);
        let error = tries.after(busy(Some(60 * minute))).unwrap_err();
        assert!(error.to_string().contains("retry.max_delay"), "{error}");
    }
}
