//! How one leaf of one row group is encoded, chosen from a sample of its first slab.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take;
use parquet::basic::Encoding;

use super::dictionary::{Dictionary, mix};
use super::{Kind, Leaf, packing, pages};
use crate::{Result, size};

/// Enough to tell 100,000 distinct values from a million.
const SAMPLE: usize = 4096;
/// Beyond these a dictionary leaves the processor's cache, and slows every reader.
const MOST_ENTRIES: usize = 1 << 17;
const MOST_ENTRY_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(in crate::write::parquet) struct Plan {
    is_settled: bool,
    /// Whether pages that do not use the dictionary are delta pages rather than plain ones.
    uses_delta: bool,
    dictionary: Option<Box<dyn Dictionary>>,
}

impl Plan {
    /// Whether pages can be made without the ones before them.
    pub fn is_free(&self) -> bool {
        self.is_settled && self.dictionary.as_deref().is_none_or(is_full)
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
        if std::mem::replace(&mut self.is_settled, true) {
            return Ok(());
        }
        let Some(mut sampler) = leaf.kind.dictionary() else { return Ok(()) };
        let Some(first) = pages.iter().find(|values| !values.is_empty()) else {
            // There are only NULLs to go by. Dictionary pages cannot follow other pages in every
            // reader, but the reverse can always be done.
            self.dictionary = Some(sampler);
            return Ok(());
        };

        let count: usize = pages.iter().map(|values| values.len()).sum();
        let bytes: usize = pages.iter().map(|values| size::bytes(values, 0..values.len())).sum();
        let value_bytes = bytes.div_ceil(count);
        let (mut body, start) = (Vec::new(), (256 << 10) / value_bytes);
        let start = first.slice(0, first.len().min(start.clamp(1, SAMPLE / 4)));
        leaf.kind.plain(&start, &mut body);
        let plain = pages::compress(&body, leaf.codec)?.len();
        body.clear();
        let has_delta = leaf.kind.delta(&start, &mut body);
        let delta = if has_delta { pages::compress(&body, leaf.codec)?.len() } else { usize::MAX };
        self.uses_delta = delta < plain - plain / 8;
        let direct_bits = 8.0 * plain.min(delta) as f64 / start.len() as f64;

        let distinct = distinct(&mut *sampler, pages, count)?;
        let entry_bytes = distinct.saturating_mul(value_bytes);
        // The entries would compress about as the plain values do.
        let entry_bits = 8.0 * plain as f64 / start.len() as f64;
        let bits = f64::from(packing::width(distinct as u64 - 1))
            + entry_bits * (distinct as f64 / (count * slabs) as f64).min(1.0);
        // Compressed plain values cost the more time, and deltas the less.
        let allowed = if self.uses_delta { direct_bits - 0.5 } else { direct_bits * 1.25 };
        let is_tiny = distinct <= 256 && distinct <= count / 8 && !self.uses_delta;
        let fits = distinct <= MOST_ENTRIES && entry_bytes <= MOST_ENTRY_BYTES;
        let repeats = distinct <= count * slabs / 2;
        if fits && repeats && (bits < allowed || is_tiny) {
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
        if let Some(dictionary) = self.dictionary.as_deref_mut().filter(|it| !is_full(&**it)) {
            let indices = dictionary.intern(values);
            let width = packing::width(dictionary.len().saturating_sub(1) as u64).max(1);
            out.push(width);
            packing::hybrid(&indices, width, out);
            Encoding::RLE_DICTIONARY
        } else if self.uses_delta && !values.is_empty() && kind.delta(values, out) {
            Encoding::DELTA_BINARY_PACKED
        } else {
            kind.plain(values, out);
            Encoding::PLAIN
        }
    }
}

fn is_full(dictionary: &dyn Dictionary) -> bool {
    dictionary.len() > MOST_ENTRIES || dictionary.entry_bytes() > MOST_ENTRY_BYTES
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
