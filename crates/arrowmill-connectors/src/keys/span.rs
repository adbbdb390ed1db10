//! The least and the greatest value of each key column: what a process that never had the input
//! can still know of its keys.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::row::{RowConverter, Rows, SortField};
use arrowmill_formats::Result;
use serde::{Deserialize, Serialize};

use super::ranges::is_ordered;
use super::{Changes, Ranges};

/// A box that holds every key of some [`Changes`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Span {
    has_keys: bool,
    /// For each column of the key whose values have an order.
    sides: Vec<Option<Side>>,
}

/// The ends are in Arrow's row format, whose bytes sort as the values of one type do.
#[derive(Debug, Serialize, Deserialize)]
struct Side {
    data_type: String,
    least: Vec<u8>,
    greatest: Vec<u8>,
}

impl Span {
    pub(crate) fn of(changes: &Changes) -> Result<Self> {
        let mut span = Self::default();
        for keys in changes.key_columns() {
            span.take_in(keys?.columns())?;
        }
        Ok(span)
    }

    fn take_in(&mut self, keys: &[ArrayRef]) -> Result<()> {
        self.has_keys = true;
        self.sides.resize_with(keys.len(), || None);
        for (side, values) in self.sides.iter_mut().zip(keys) {
            if !is_ordered(values.data_type()) {
                continue;
            }
            let rows = sortable(values)?;
            let known = side.iter().flat_map(|side| [&side.least[..], &side.greatest[..]]);
            let all = rows.iter().map(|row| row.data()).chain(known);
            let ends = all.fold(None, |ends: Option<(&[u8], &[u8])>, value| {
                Some(ends.map_or((value, value), |(low, high)| (low.min(value), high.max(value))))
            });
            *side = ends.map(|(least, greatest)| Side {
                data_type: values.data_type().to_string(),
                least: least.to_vec(),
                greatest: greatest.to_vec(),
            });
        }
        Ok(())
    }

    /// Whether the `ranges` of any of `files` files reach into the box.
    pub(crate) fn may_meet(&self, ranges: &[Ranges], files: usize) -> Result<bool> {
        let mut near: Vec<_> = (0..files).filter(|_| self.has_keys).collect();
        for Ranges { column, least, greatest } in ranges {
            let side = self.sides.get(*column).and_then(Option::as_ref);
            let Some(side) = side.filter(|it| it.data_type == least.data_type().to_string()) else {
                continue;
            };
            let (lows, highs) = (sortable(least)?, sortable(greatest)?);
            near.retain(|&file| {
                let is_above = least.is_valid(file) && lows.row(file).data() > &side.greatest[..];
                let is_below = greatest.is_valid(file) && highs.row(file).data() < &side.least[..];
                !is_above && !is_below
            });
        }
        Ok(!near.is_empty())
    }
}

fn sortable(values: &ArrayRef) -> Result<Rows> {
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
    Ok(converter.convert_columns(&[Arc::clone(values)])?)
}
