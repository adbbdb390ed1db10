//! The distinct values of one leaf in one row group.

use arrow::array::ArrayRef;

/// Values, numbered in the order in which they first came.
pub(super) trait Dictionary: Send {
    /// The number of each value. New values are added.
    fn intern(&mut self, values: &ArrayRef) -> Vec<u32>;

    fn len(&self) -> usize;

    /// The size of its entries.
    fn entry_bytes(&self) -> usize;

    /// The memory that it takes.
    fn memory(&self) -> usize;

    /// Its entries, as an array that the leaf's kind takes.
    fn into_entries(self: Box<Self>) -> ArrayRef;
}

/// Spreads every bit of `word` over the result.
#[inline]
pub(super) fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}
