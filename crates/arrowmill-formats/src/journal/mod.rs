//! One survey in several processes.
//!
//! A survey is a function of what its passes over the inputs observe. The process that leads it
//! notes each pass's result, and hands the costly ones out in shares. Any other process runs the
//! same survey and takes those results in place of reading: up to the pass in which it has a share,
//! or to the end, which gives it the leader's reader. So all code that surveys must ask for the same
//! passes in the same order, wherever it runs.

mod forms;
mod record;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::forms::{Failure, Runs};
use self::forms::{pack, unpack};
pub use self::forms::{schema, schema_from_text, schema_to_text};
pub use self::record::{Helpers, SurveyRecord};
use crate::text::TextLog;
use crate::{Error, ErrorKind, Input, Result, size, stopped};

/// The starts of more files than this are worth sharing out.
pub(crate) const FEW_FILES: usize = 256;
/// Opening a file takes about as long as reading this much of it.
const OPENING_BYTES: usize = 64 << 10;

/// Where the passes of a survey are noted or looked up. By default they are simply made.
#[derive(Clone, Default)]
pub struct Journal(Option<Arc<Mutex<State>>>);

struct State {
    role: Role,
    record: SurveyRecord,
    /// How many passes have been asked for.
    passes: usize,
    /// Those of the dataset that is being opened.
    log: TextLog,
    weights: Vec<usize>,
    answer: Option<String>,
}

#[derive(Clone)]
enum Role {
    Leading(Helpers),
    /// With these inputs, in the first pass that the record lacks.
    Assisting(Range<usize>),
    Replaying,
}

/// What a share of a pass has shown.
#[derive(Serialize, Deserialize)]
struct Answer<T> {
    /// A failure travels as a value, so that the leader gives the first in the order of the inputs.
    seen: Result<T, Failure>,
    /// Each with the name of its file.
    warnings: Vec<(Arc<str>, String)>,
}

impl Journal {
    /// Whether other processes take part.
    pub(crate) fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    /// Says which dataset the next passes are over.
    pub(crate) fn begin(&self, inputs: &[Arc<dyn Input>], log: &TextLog) {
        let Some(mut state) = self.0.as_ref().map(|state| state.lock()) else { return };
        let size = |input: &Arc<dyn Input>| usize::try_from(input.size()?).ok();
        let weight = |input| size(input).unwrap_or(0).saturating_add(OPENING_BYTES);
        (state.weights, state.log) = (inputs.iter().map(weight).collect(), log.clone());
    }

    /// Ends a dataset's passes. A replay's readings then give only the warnings that the leader
    /// does not have.
    pub(crate) fn end(&self, inputs: &[Arc<dyn Input>], log: &TextLog) -> Result<()> {
        let Some(state) = &self.0 else { return Ok(()) };
        let given = self.each(0..inputs.len(), false, |at| Ok(log.waiting(inputs[at].name())))?;
        if !matches!(state.lock().role, Role::Leading(_)) {
            log.retell_all_but(inputs.iter().map(|input| input.name()).zip(given));
        }
        Ok(())
    }

    /// What `observe` makes of the inputs at `range`. A pass that `is_costly` may be made in shares,
    /// and `join` then adds each, given its last input, to those before it.
    pub(crate) fn pass<T: Serialize + DeserializeOwned>(
        &self,
        range: Range<usize>,
        is_costly: bool,
        observe: impl FnOnce(Range<usize>) -> Result<T>,
        join: impl FnMut(&mut T, usize, T) -> Result<()>,
    ) -> Result<T> {
        let Some(shared) = &self.0 else { return observe(range) };
        let mut state = shared.lock();
        state.passes += 1;
        if let Some(noted) = state.record.passes.get(state.passes - 1) {
            return unpack::<Result<T, Failure>>(noted)?.map_err(Error::from);
        }
        let seen = match state.role.clone() {
            Role::Leading(helpers) if is_costly && !range.is_empty() => {
                state.share_out(&helpers, range, join)
            }
            Role::Leading(_) => observe(range),
            Role::Assisting(share) if range.start <= share.start && share.end <= range.end => {
                let seen = match observe(share) {
                    // That says nothing of the files, and another process may do better.
                    Err(error) if error.kind() == ErrorKind::Stopped => return Err(error),
                    seen => seen.map_err(|error| Failure::from(&error)),
                };
                let answer = Answer { seen, warnings: state.log.all_waiting() };
                state.answer = Some(pack(&answer)?);
                state.role = Role::Replaying;
                return Err(stopped());
            }
            Role::Assisting(_) | Role::Replaying => return Err(out_of_step()),
        };
        state.record.passes.push(pack(&seen.as_ref().map_err(Failure::from))?.into());
        seen
    }

    /// A [`pass`](Self::pass) that gives something for each input. What repeats is noted once.
    pub(crate) fn each<T: Clone + Serialize + DeserializeOwned>(
        &self,
        range: Range<usize>,
        is_costly: bool,
        look: impl FnMut(usize) -> Result<T>,
    ) -> Result<Vec<T>> {
        let observe = |range: Range<usize>| range.map(look).collect::<Result<_>>().map(Runs);
        let all = self.pass(range, is_costly, observe, |all, _, later| {
            all.0.extend(later.0);
            Ok(())
        })?;
        Ok(all.0)
    }

    /// Where very many of `count` inputs need a brief look, what [`each`](Self::each) gives for
    /// those. Otherwise nothing, and every process looks for itself.
    pub(crate) fn ahead<T: Clone + Serialize + DeserializeOwned>(
        &self,
        count: usize,
        is_needed: impl Fn(usize) -> bool,
        look: impl Fn(usize) -> Result<T>,
    ) -> Result<impl FnMut(usize) -> Option<T>> {
        let is_worth = self.is_kept() && (0..count).filter(|at| is_needed(*at)).count() > FEW_FILES;
        let mut seen = match is_worth {
            true => self.each(0..count, true, |at| is_needed(at).then(|| look(at)).transpose())?,
            false => Vec::new(),
        };
        Ok(move |at: usize| seen.get_mut(at)?.take())
    }
}

impl State {
    fn share_out<T: DeserializeOwned>(
        &self,
        helpers: &Helpers,
        range: Range<usize>,
        mut join: impl FnMut(&mut T, usize, T) -> Result<()>,
    ) -> Result<T> {
        let weights = self.weights.get(range.clone()).ok_or_else(out_of_step)?;
        let shares = size::runs(weights, helpers.count).into_iter();
        let shares: Vec<_> =
            shares.map(|it| range.start + it.start..range.start + it.end).collect();
        let mut answers = (helpers.ask)(&self.record, &shares)?.into_iter();
        let mut all = None;
        for share in shares {
            let Answer { seen, warnings } = unpack(&answers.next().ok_or_else(out_of_step)?)?;
            warnings.into_iter().for_each(|(file, message)| self.log.warn(&file, message));
            match &mut all {
                Some(all) => join(all, share.end - 1, seen?)?,
                None => all = Some(seen?),
            }
        }
        all.ok_or_else(out_of_step)
    }
}

fn out_of_step() -> Error {
    Error::failed("the client and an executor disagree on how the files are surveyed")
        .with_help("Run the same release on every machine, and leave the files as they are.")
}

impl fmt::Debug for Journal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Journal").field(&self.is_kept()).finish()
    }
}
