//! Taking a survey through the pieces of many inputs.

use std::sync::Arc;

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
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Coverage {
    /// Whether it saw every record of every input.
    pub(crate) is_complete: bool,
    /// About how many bytes of text the inputs hold. A pipe's are unknown until its end.
    pub(crate) total_bytes: Option<u64>,
    seen_bytes: u64,
}

impl Coverage {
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
/// workers, once for each piece; `merge` takes its results on this thread, in input order.
pub(crate) fn examine<P: Send + 'static, C: Pieces<P>, T: Send + 'static>(
    inputs: &[TextInput],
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
    let (mut is_complete, mut seen_bytes, mut expansion) = (true, 0, 1.0);
    let mut total_bytes = Some(0u64);
    for (index, input) in inputs.iter().enumerate() {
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
        total_bytes = total_bytes.zip(size).map(|(total, size)| total.saturating_add(size));
        seen_bytes += bytes as u64;
        is_complete &= is_whole;
    }
    settle(&mut pending, 0)?;
    Ok(Coverage { is_complete, total_bytes, seen_bytes })
}
