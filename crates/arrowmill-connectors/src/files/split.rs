//! Cutting a list of files into splits, and reading one.

use std::sync::Arc;

use arrowmill_core::{Scan, SourceContext, Token};
use arrowmill_formats::{Chunks, Error, FileSet, Place, Portion, Reader, Result};
use serde::{Deserialize, Serialize};

use super::read::{Listed, Stamp, lazily, of_file};

/// Smaller files share a split, since starting one costs more than reading a small file.
const SPLIT_BYTES: u64 = 16 << 20;
/// A cluster has about this many splits for each slot, so that its tasks can be made even.
const SPLITS_A_SLOT: u64 = 4;
/// The least and the most of a file that a cluster takes as a portion. Each reads the footer.
const PORTION_BYTES: (u64, u64) = (2 << 20, 256 << 20);

/// One file, as it was when it was listed. A split is a list of these.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) index: usize,
    path: Arc<str>,
    pub(super) stamp: Option<Stamp>,
    /// By default, all of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    portion: Option<Portion>,
}

impl Entry {
    pub(super) fn new(index: usize, file: &Listed) -> Self {
        Self { index, path: Arc::clone(file.input.name()), stamp: file.stamp, portion: None }
    }

    /// Whether both are of one file in one state.
    pub(super) fn is_of(&self, other: &Self) -> bool {
        (self.index, &self.path, self.stamp) == (other.index, &other.path, other.stamp)
    }

    pub(super) fn portion(&self) -> Portion {
        self.portion.unwrap_or(Portion::WHOLE)
    }

    /// The error for an entry that its table does not have.
    pub(super) fn outdated(&self) -> Error {
        Error::failed("the files changed after the job was planned")
            .at(Place::file(Arc::clone(&self.path)))
            .with_help("Run the job again.")
    }

    /// Its chunks. The file is opened when the first is taken, after `start`, and `end` follows the last.
    pub(super) fn chunks(
        &self,
        dataset: &Arc<FileSet>,
        columns: &Arc<[usize]>,
        context: &SourceContext,
        start: impl FnOnce() + Send + 'static,
        end: impl FnOnce() + Send + 'static,
    ) -> Chunks {
        let (dataset, columns) = (Arc::clone(dataset), Arc::clone(columns));
        let (index, portion) = (self.index, self.portion());
        let chunks = lazily(move || {
            start();
            let end = std::iter::once_with(end).filter_map(|()| None);
            Ok(Box::new(dataset.read_portion(index, portion, &columns)?.chain(end)))
        });
        of_file(context, &self.path, chunks)
    }

    /// The `chunks` of each entry of a split, one after another.
    pub(super) fn read_all(
        split: &Token,
        scan: &Scan,
        chunks: impl Fn(&Self, &Arc<[usize]>) -> Result<Chunks>,
    ) -> Result<Chunks> {
        let (entries, columns) = (split.get::<Vec<Self>>()?, scan.columns.as_slice().into());
        let files: Vec<_> = entries.iter().map(|it| chunks(it, &columns)).collect::<Result<_>>()?;
        Ok(Box::new(files.into_iter().flatten()))
    }

    fn size(&self) -> u64 {
        self.stamp.map_or(u64::MAX, |stamp| stamp.size)
    }
}

fn even_bytes(total: u64, slots: usize) -> u64 {
    total / (slots as u64).max(1).saturating_mul(SPLITS_A_SLOT)
}

/// The size of a portion, where a cluster of so many `slots` reads `total` bytes.
pub(crate) fn portion_bytes(total: u64, slots: Option<usize>) -> u64 {
    let (least, most) = PORTION_BYTES;
    slots.map_or(u64::MAX, |slots| even_bytes(total, slots).clamp(least, most))
}

/// Neighbouring files together. For a cluster of so many `slots` the splits are small enough to
/// give each some work, and a file that `is_divisible` may make several.
pub(super) fn cut(
    files: &[&Entry],
    slots: Option<usize>,
    is_divisible: impl Fn(usize) -> bool,
) -> Vec<Vec<Entry>> {
    let total = files.iter().map(|file| file.size()).fold(0, u64::saturating_add);
    let most_bytes = slots.map_or(SPLIT_BYTES, |slots| even_bytes(total, slots).min(SPLIT_BYTES));
    let portion_bytes = portion_bytes(total, slots);
    let (mut splits, mut bytes) = (Vec::<Vec<Entry>>::new(), 0_u64);
    for &file in files {
        let portions = file.size() / portion_bytes;
        if portions > 1 && is_divisible(file.index) {
            let split = |portion| vec![Entry { portion: Some(portion), ..file.clone() }];
            splits.extend(Portion::all(portions).map(split));
            bytes = u64::MAX;
            continue;
        }
        bytes = bytes.saturating_add(file.size());
        match splits.last_mut().filter(|_| bytes <= most_bytes) {
            Some(split) => split.push(file.clone()),
            None => {
                splits.push(vec![file.clone()]);
                bytes = file.size();
            }
        }
    }
    splits
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many entries each split has.
    fn lengths(sizes: &[u64], slots: Option<usize>, is_divisible: bool) -> Vec<usize> {
        let entry = |(index, &size)| {
            let stamp = Some(Stamp { size, modified: None, tag: None });
            Entry { index, path: "a".into(), stamp, portion: None }
        };
        let files: Vec<_> = sizes.iter().enumerate().map(entry).collect();
        let splits = cut(&files.iter().collect::<Vec<_>>(), slots, |_| is_divisible);
        splits.iter().map(Vec::len).collect()
    }

    #[test]
    fn small_files_are_spread_over_the_slots_of_a_cluster() {
        assert_eq!(lengths(&[100; 80], None, false), [80]);
        assert_eq!(lengths(&[100; 80], Some(4), false), [5; 16]);
    }

    #[test]
    fn only_a_cluster_divides_a_file() {
        let sizes = [1, 64 << 20, 1, 1];
        assert_eq!(lengths(&sizes, None, true), [1, 1, 2]);
        assert_eq!(lengths(&sizes, Some(1), false), [1, 1, 2]);
        assert_eq!(lengths(&sizes, Some(1), true), [1, 1, 1, 1, 1, 2]);
    }
}
