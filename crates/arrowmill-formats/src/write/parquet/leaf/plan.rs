//! How one leaf of one row group is encoded, chosen from a sample of its first slab.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take;
use parquet::basic::Encoding;

use super::dictionary::{Dictionary, mix};
use super::{Kind, Leaf, packing, pages};
use crate::{Result, size};

/// Enough to tell 100,000 distinct values from a million.
const SAMPLE: usize = 4096;
/// How many values, and at most how many bytes of them, are tried in each encoding.
const TRIAL: usize = 1024;
const TRIAL_BYTES: usize = 128 << 10;
/// Fewer bytes of values than this say too little about the rest.
const LEAST_BYTES: usize = 1 << 10;
/// Beyond these a dictionary leaves the processor's cache, and slows every reader.
const MOST_ENTRIES: usize = 1 << 17;
const MOST_ENTRY_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(in crate::write::parquet) struct Plan {
    /// The choice waits for the first slab that has enough values.
    is_settled: bool,
    /// Whether pages that do not use the dictionary are delta pages rather than plain ones.
    uses_delta: bool,
    /// Whether the next page uses the dictionary. Not every reader allows that after another kind.
    uses_dictionary: bool,
    dictionary: Option<Box<dyn Dictionary>>,
}

impl Plan {
    /// Whether pages can be made without the ones before them.
    pub fn is_free(&self) -> bool {
        self.is_settled && !self.uses_dictionary
    }

    pub fn without_dictionary(&self) -> Self {
        Self { dictionary: None, ..*self }
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.dictionary.as_ref().map_or(0, |dictionary| dictionary.memory())
    }

    pub(super) fn into_entries(self) -> Option<ArrayRef> {
        self.dictionary.map(Dictionary::into_entries)
    }

    /// Chooses, unless that was done, for a row group of about `slabs` times these values.
    pub(super) fn settle(&mut self, leaf: &Leaf, pages: &[&ArrayRef], slabs: usize) -> Result<()> {
        if self.is_settled {
            return Ok(());
        }
        let Some(mut sampler) = leaf.kind.dictionary() else {
            self.is_settled = true;
            return Ok(());
        };
        let count: usize = pages.iter().map(|values| values.len()).sum();
        let bytes: usize = pages.iter().map(|page| size::bytes(page, 0..page.len())).sum();
        let known = self.dictionary.as_ref().map_or(0, |dictionary| dictionary.entry_bytes());
        // Until there is enough to go by, pages use the dictionary, which keeps every choice open.
        self.uses_dictionary = true;
        let can_judge = count > 0 && (slabs == 1 || known + bytes >= LEAST_BYTES);
        if let Some(largest) = pages.iter().max_by_key(|values| values.len()).filter(|_| can_judge)
        {
            let value_bytes = bytes.div_ceil(count);
            let tried = (TRIAL_BYTES / value_bytes).clamp(1, TRIAL).min(largest.len());
            let costs = Costs::of(leaf, &largest.slice(0, tried))?;
            self.is_settled = true;
            self.uses_delta = costs.delta < 0.875 * costs.plain;

            let distinct = distinct(&mut *sampler, pages, count)?;
            let share = distinct as f64 / (count * slabs) as f64;
            let fits = distinct <= MOST_ENTRIES && distinct * value_bytes <= MOST_ENTRY_BYTES;
            // The entries would compress about as the plain values do.
            let bits = f64::from(packing::width(distinct as u64 - 1)) + costs.plain * share;
            // A dictionary takes more time than deltas, and less than compressing plain values.
            let allowed = if self.uses_delta { costs.delta - 0.5 } else { 1.25 * costs.plain };
            // A pattern that shrinks the plain form of a few values shrinks their numbers too.
            let is_few = distinct <= 256.min(count / 8) && !self.uses_delta;
            let pays_in_all = fits && share <= 0.5 && (bits < allowed || is_few);
            // Sorted values repeat their neighbours, which a scattered sample does not show.
            let pays_at_once = costs.dictionary < 0.875 * costs.plain.min(costs.delta);
            self.uses_dictionary = pays_in_all || pays_at_once;
        }
        if self.uses_dictionary && self.dictionary.is_none() {
            self.dictionary = leaf.kind.dictionary();
        }
        Ok(())
    }

    /// Appends the values of one page, and says how they are encoded.
    pub(super) fn encode(
        &mut self,
        kind: &dyn Kind,
        values: &ArrayRef,
        out: &mut Vec<u8>,
    ) -> Encoding {
        if let Some(dictionary) = self.dictionary.as_deref_mut().filter(|_| self.uses_dictionary) {
            indices(dictionary, values, out);
            self.uses_dictionary =
                dictionary.len() <= MOST_ENTRIES && dictionary.entry_bytes() <= MOST_ENTRY_BYTES;
            Encoding::RLE_DICTIONARY
        } else if self.uses_delta && !values.is_empty() && kind.delta(values, out) {
            Encoding::DELTA_BINARY_PACKED
        } else {
            kind.plain(values, out);
            Encoding::PLAIN
        }
    }
}

fn indices(dictionary: &mut dyn Dictionary, values: &ArrayRef, out: &mut Vec<u8>) {
    let indices = dictionary.intern(values);
    let width = packing::width(dictionary.len().saturating_sub(1) as u64).max(1);
    out.push(width);
    packing::hybrid(&indices, width, out);
}

/// The bits that a value takes in each encoding, once compressed. One that the type lacks is
/// infinite.
struct Costs {
    plain: f64,
    delta: f64,
    dictionary: f64,
}

impl Costs {
    fn of(leaf: &Leaf, values: &ArrayRef) -> Result<Self> {
        let cost = |encode: &dyn Fn(&mut Vec<u8>) -> bool| -> Result<f64> {
            let mut body = Vec::new();
            if !encode(&mut body) {
                return Ok(f64::INFINITY);
            }
            Ok(8.0 * pages::compress(&body, leaf.codec)?.len() as f64 / values.len() as f64)
        };
        Ok(Self {
            plain: cost(&|body| {
                leaf.kind.plain(values, body);
                true
            })?,
            delta: cost(&|body| leaf.kind.delta(values, body))?,
            dictionary: cost(&|body| {
                let Some(mut dictionary) = leaf.kind.dictionary() else { return false };
                indices(&mut *dictionary, values, body);
                leaf.kind.plain(&dictionary.into_entries(), body);
                true
            })?,
        })
    }
}

/// About how many distinct values a column has, of which `pages` hold `count`.
///
/// This is Chao's estimate, from how many sampled values were seen once and how many twice.
fn distinct(sampler: &mut dyn Dictionary, pages: &[&ArrayRef], count: usize) -> Result<usize> {
    let stride = count.div_ceil(SAMPLE);
    let mut seen = Vec::<u32>::new();
    for values in pages {
        // An even stride could keep step with a cycle in the data.
        let jitter = |at: usize| mix(at as u64) as usize % stride;
        let rows = (0..values.len()).step_by(stride).map(|at| at + jitter(at));
        let rows = rows.filter(|&row| row < values.len()).map(|row| row as u32);
        let indices = match stride {
            1 => sampler.intern(values),
            _ => sampler.intern(&take(values, &UInt32Array::from_iter_values(rows), None)?),
        };
        seen.resize(sampler.len(), 0);
        indices.into_iter().for_each(|index| seen[index as usize] += 1);
    }
    let [once, twice] = [1, 2].map(|times| seen.iter().filter(|&&seen| seen == times).count());
    Ok((seen.len() + once * once.saturating_sub(1) / (2 * (twice + 1))).max(1))
}
