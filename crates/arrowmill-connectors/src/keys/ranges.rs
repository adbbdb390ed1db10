//! Which files can hold a key of the input, judged by the least and greatest values they have.

use arrow::array::{Array, ArrayRef, DynComparator, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, sort_to_indices};
use arrow::datatypes::DataType;
use arrowmill_formats::Result;

use super::Changes;

/// The bounds of one key column, with a row for each file. A bound that is not known is NULL.
pub(crate) struct Ranges {
    /// Which of the key's columns this is.
    pub(crate) column: usize,
    pub(crate) least: ArrayRef,
    pub(crate) greatest: ArrayRef,
}

/// Floats are left out, because writers disagree on where NaN and the two zeros belong.
pub(super) fn is_ordered(data_type: &DataType) -> bool {
    !data_type.is_floating() && !data_type.is_nested()
}

/// For each of `files` files, whether some one key lies within all of its ranges.
pub(crate) fn may_hold(changes: &Changes, ranges: &[Ranges], files: usize) -> Result<Vec<bool>> {
    let ranges: Vec<_> = ranges.iter().filter(|it| is_ordered(it.least.data_type())).collect();
    let mut ruled_out: Vec<_> = (0..files).collect();
    let mut batches = changes.key_columns();
    while !ruled_out.is_empty()
        && let Some(keys) = batches.next().transpose()?
    {
        let axes = ranges.iter().map(|ranges| Axis::new(keys.column(ranges.column), ranges));
        let axes = axes.collect::<Result<Vec<_>>>()?;
        ruled_out.retain(|&file| {
            let narrowest = axes.iter().map(|axis| axis.within(file)).min_by_key(|rows| rows.len());
            let fits = |row: &u32| axes.iter().all(|axis| axis.admits(*row, file));
            narrowest.is_some_and(|rows| !rows.iter().any(fits))
        });
    }
    let mut may_hold = vec![true; files];
    ruled_out.into_iter().for_each(|file| may_hold[file] = false);
    Ok(may_hold)
}

/// One column of a batch of keys, beside the files' bounds.
struct Axis<'a> {
    ranges: &'a Ranges,
    ascending: UInt32Array,
    to_least: DynComparator,
    to_greatest: DynComparator,
}

impl<'a> Axis<'a> {
    fn new(values: &ArrayRef, ranges: &'a Ranges) -> Result<Self> {
        Ok(Self {
            ranges,
            ascending: sort_to_indices(values, None, None)?,
            to_least: make_comparator(values, &ranges.least, SortOptions::default())?,
            to_greatest: make_comparator(values, &ranges.greatest, SortOptions::default())?,
        })
    }

    fn is_below(&self, row: u32, file: usize) -> bool {
        self.ranges.least.is_valid(file) && (self.to_least)(row as usize, file).is_lt()
    }

    fn is_above(&self, row: u32, file: usize) -> bool {
        self.ranges.greatest.is_valid(file) && (self.to_greatest)(row as usize, file).is_gt()
    }

    fn admits(&self, row: u32, file: usize) -> bool {
        !self.is_below(row, file) && !self.is_above(row, file)
    }

    /// The rows that the file's range admits.
    fn within(&self, file: usize) -> &[u32] {
        let rows = self.ascending.values();
        let rows = &rows[rows.partition_point(|row| self.is_below(*row, file))..];
        &rows[..rows.partition_point(|row| !self.is_above(*row, file))]
    }
}
