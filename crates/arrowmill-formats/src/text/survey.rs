//! Taking a survey through the pieces of many inputs.

use std::ops::Range;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Pieces, TextInput, TextStream};
use crate::{Depth, Ordered, Result, Survey};

/// Opening a file costs as much as reading this many bytes of a sample.
const OPENING_COST: usize = 4 << 10;
/// An even sample takes from about this many large inputs.
const MOST_SHARES: usize = 16;

/// Where a sample is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spread {
    /// From the start of the inputs laid end to end, so that it sees things in the same order as
    /// a full survey.
    Start,
    /// From the start of each of the first inputs, in equal shares.
    Even,
}

/// How much of the inputs a survey saw.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// Whether it saw every record of every input.
    pub(crate) is_complete: bool,
    /// About how many bytes of text the inputs hold. A pipe's are unknown until its end.
    pub(crate) total_bytes: Option<u64>,
    seen_bytes: u64,
}

impl Coverage {
    fn add(&mut self, later: Self) {
        self.is_complete &= later.is_complete;
        let both = self.total_bytes.zip(later.total_bytes);
        self.total_bytes = both.map(|(earlier, later)| earlier.saturating_add(later));
        self.seen_bytes += later.seen_bytes;
    }

    /// About how many rows the inputs hold, when the survey saw `seen_rows`.
    pub(crate) fn total_rows(&self, seen_rows: u64) -> Option<u64> {
        if self.is_complete {
            return Some(seen_rows);
        }
        let scale = self.total_bytes? as f64 / self.seen_bytes.max(1) as f64;
        Some((seen_rows as f64 * scale) as u64)
    }
}

/// Surveys `inputs` to the depth that `survey` asks for, in bounded memory.
///
/// `cutter` is given an input's index, its text and the size of a piece. `look` runs on the
/// workers, once for each piece; `merge` adds its results to a tally on this thread, in input
/// order. Where other processes share the work, `join` adds up their tallies in the same way.
pub(crate) fn examine<P, C, T, A>(
    inputs: &[TextInput],
    survey: &Survey,
    spread: Spread,
    cutter: impl FnMut(usize, TextStream, usize) -> Result<C>,
    look: impl Fn(usize, P) -> Result<T> + Send + Sync + 'static,
    mut merge: impl FnMut(&mut A, usize, T) -> Result<()>,
    mut join: impl FnMut(&mut A, usize, A) -> Result<()>,
) -> Result<(A, Coverage)>
where
    P: Send + 'static,
    C: Pieces<P>,
    T: Send + 'static,
    A: Default + Serialize + DeserializeOwned,
{
    let observe = |share| {
        let mut tally = A::default();
        let merge = |index, seen| merge(&mut tally, index, seen);
        let coverage = go_through(inputs, share, survey, spread, cutter, look, merge)?;
        Ok((tally, coverage))
    };
    survey.journal.pass(
        0..inputs.len(),
        survey.depth == Depth::Full,
        observe,
        |all, last, later| {
            all.1.add(later.1);
            join(&mut all.0, last, later.0)
        },
    )
}

fn go_through<P: Send + 'static, C: Pieces<P>, T: Send + 'static>(
    inputs: &[TextInput],
    range: Range<usize>,
    survey: &Survey,
    spread: Spread,
    mut cutter: impl FnMut(usize, TextStream, usize) -> Result<C>,
    look: impl Fn(usize, P) -> Result<T> + Send + Sync + 'static,
    mut merge: impl FnMut(usize, T) -> Result<()>,
) -> Result<Coverage> {
    let look = Arc::new(look);
    let mut pending = Ordered::new(&survey.workers);
    let mut settle = |pending: &mut Ordered<(usize, T)>, keep: usize| -> Result<()> {
        while pending.len() > keep {
            pending.pop().transpose()?.map_or(Ok(()), |(index, seen)| merge(index, seen))?;
        }
        Ok(())
    };

    let mut budget = survey.sample_bytes.max(1);
    let mut coverage = Coverage { is_complete: true, total_bytes: Some(0), seen_bytes: 0 };
    let mut expansion = 1.0;
    for (index, input) in inputs.iter().enumerate().take(range.end).skip(range.start) {
        let is_sampled = survey.depth == Depth::Sample || input.size().is_none();
        let share = match spread {
            Spread::Start => budget,
            Spread::Even => {
                (budget / (inputs.len() - index)).max(survey.sample_bytes / MOST_SHARES).min(budget)
            }
        };
        let (mut bytes, mut is_whole) = (0, false);
        if !is_sampled || share > 0 {
            let mut pieces = match is_sampled {
                true => cutter(index, input.peek()?, share)?,
                false => cutter(index, input.open()?, survey.chunk_bytes)?,
            };
            for piece in pieces.by_ref().take(if is_sampled { 1 } else { usize::MAX }) {
                if piece.is_err() {
                    // A flaw in an earlier piece may be the cause.
                    settle(&mut pending, 0)?;
                }
                let (piece, look) = (piece?, Arc::clone(&look));
                bytes += C::bytes(&piece);
                pending.push(move || Ok((index, look(index, piece)?)));
                settle(&mut pending, 2 * survey.workers.threads())?;
            }
            (is_whole, expansion) = (pieces.is_done(), pieces.expansion());
        }
        if is_sampled {
            budget = match (spread, is_whole) {
                (Spread::Start, false) => 0,
                _ => budget.saturating_sub(bytes.max(OPENING_COST)),
            };
        }
        let size = match is_whole {
            true => Some(bytes as u64),
            false => input.size().map(|stored| (stored as f64 * expansion) as u64),
        };
        coverage.add(Coverage {
            is_complete: is_whole,
            total_bytes: size,
            seen_bytes: bytes as u64,
        });
    }
    settle(&mut pending, 0)?;
    Ok(coverage)
}
