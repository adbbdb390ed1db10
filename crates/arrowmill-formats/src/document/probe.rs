//! Looking ahead in a document, to guess where its records are.

use super::{Finder, Found, Parts, Stretch};
use crate::text::TextInput;
use crate::{Result, Survey};

/// What a look ahead has shown so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sight {
    /// No one place for the records.
    Open,
    /// A place, which what follows may yet contradict.
    Likely,
    /// All that matters.
    Enough,
}

/// Walks `finder` through `input`, and gives what `result` takes from it. If `is_sampled`, it goes
/// only a sample's length beyond the first likely sight. A flaw ends the look, and is left for the
/// reading to report.
pub(crate) fn look_ahead<F: Finder, T>(
    input: &TextInput,
    survey: &Survey,
    is_sampled: bool,
    finder: F,
    sight: fn(&F) -> Sight,
    result: impl FnOnce(&mut F) -> T,
) -> Result<T> {
    let window = if is_sampled { survey.sample_bytes as u64 } else { u64::MAX };
    let probe = Probe { finder, sight, window, likely_from: None };
    let mut parts = Parts::new(input.peek()?, probe, survey.sample_bytes).peeking_at(input);
    parts.next();
    Ok(result(&mut parts.finder().finder))
}

/// Reports a record once it has seen enough, and none before.
struct Probe<F> {
    finder: F,
    sight: fn(&F) -> Sight,
    window: u64,
    likely_from: Option<u64>,
}

impl<F: Finder> Finder for Probe<F> {
    type Record = ();

    fn walk(&mut self, stretch: &Stretch<'_>, found: &mut Found<()>) -> Result<usize> {
        let mut ignored = Found { records: Vec::new(), notices: Vec::new() };
        let end = self.finder.walk(stretch, &mut ignored)?;
        let passed = stretch.offset + end as u64;
        let is_done = match (self.sight)(&self.finder) {
            Sight::Open => false,
            Sight::Likely => passed - *self.likely_from.get_or_insert(passed) >= self.window,
            Sight::Enough => true,
        };
        found.records.extend(is_done.then_some(()));
        Ok(end)
    }

    fn overlong_hint(&self) -> &str {
        self.finder.overlong_hint()
    }
}
