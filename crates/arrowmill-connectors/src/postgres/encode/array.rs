//! Arrays, from Arrow's lists or from text.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, LargeListArray, LargeStringArray};
use arrow::datatypes::DataType;
use arrowmill_formats::{Result, cast};
use tokio_postgres::types::Type;

use super::cells::{Cells, Why, misfit};
use super::literal::{self, Shape};
use super::scalar::put;
use super::{column, never};
use crate::postgres::types::{PgType, list_item};

/// One row's shape and the positions of its items, unless it is NULL.
type Layout = Option<Result<(Shape, Range<usize>), Why>>;

pub(super) fn encode(
    array: &ArrayRef,
    to: &PgType,
    item: &PgType,
    separator: char,
) -> Result<Cells> {
    let (items, layouts) = match array.data_type() {
        from if from.is_string() => from_text(array, item, separator)?,
        from if list_item(from).is_some() => from_lists(array, item)?,
        from => return Err(never(from, to)),
    };
    let items = column(&items, item)?;
    let oid = if item.cast().is_some() { Type::TEXT.oid() } else { item.oid };
    let mut cells = Cells::with_capacity(array.len(), 0);
    for (row, layout) in layouts.into_iter().enumerate() {
        let written = match layout {
            None => {
                cells.push_null();
                continue;
            }
            Some(Err(why)) => Err(why),
            Some(Ok((shape, range))) => cells.push(|out| {
                if let Some((_, error)) = items.misfits.range(range.clone()).next() {
                    return Err(error.message().to_owned().into());
                }
                let lengths = if range.is_empty() { &[][..] } else { &shape.lengths };
                let has_nulls = range.clone().any(|item| items.is_null(item));
                for word in [lengths.len() as u32, has_nulls.into(), oid] {
                    put(out, &word.to_be_bytes())?;
                }
                for (dimension, length) in lengths.iter().flatten().enumerate() {
                    put(out, &(*length as u32).to_be_bytes())?;
                    put(out, &shape.starts.get(dimension).unwrap_or(&1).to_be_bytes())?;
                }
                put(out, items.framed(range))
            }),
        };
        if let Err(why) = written {
            cells.push_misfit(misfit(array, row, to, &why));
        }
    }
    Ok(cells)
}

fn from_text(array: &ArrayRef, item: &PgType, separator: char) -> Result<(ArrayRef, Vec<Layout>)> {
    let texts = cast::exact(array, &DataType::Utf8View)?.array;
    let mut items = Vec::new();
    let layouts = texts.as_string_view().iter().map(|text| {
        let start = items.len();
        let shape = literal::array(text?, item, separator, &mut items);
        Some(shape.map(|shape| (shape, start..items.len())))
    });
    let layouts = layouts.collect();
    Ok((Arc::new(LargeStringArray::from_iter(items)), layouts))
}

/// Lists of lists become further dimensions.
fn from_lists(array: &ArrayRef, item: &PgType) -> Result<(ArrayRef, Vec<Layout>)> {
    let mut levels: Vec<LargeListArray> = Vec::new();
    let mut items = Arc::clone(array);
    while let Some(field) = list_item(items.data_type()) {
        if !levels.is_empty() && literal::takes_lists(item) {
            break;
        }
        let lists = arrow::compute::cast(&items, &DataType::LargeList(Arc::new(field.clone())))?;
        let lists = lists.as_list::<i64>();
        // A slice of a batch still has all the batch's items.
        let used = span(lists, 0..lists.len());
        items = lists.values().slice(used.start, used.len());
        levels.push(lists.clone());
    }
    let layout = |row: usize| {
        let mut shape = Shape::default();
        let mut range = row..row + 1;
        for (depth, lists) in levels.iter().enumerate() {
            Shape::enter(depth)?;
            for list in range.clone() {
                if lists.is_null(list) {
                    return Err(Shape::RAGGED);
                }
                shape.list(depth, lists.value_length(list) as usize)?;
            }
            let (inner, first) = (span(lists, range), span(lists, 0..0).start);
            range = inner.start - first..inner.end - first;
        }
        Ok((shape, range))
    };
    Ok((items, (0..array.len()).map(|row| array.is_valid(row).then(|| layout(row))).collect()))
}

/// The positions of the items of some neighbouring lists.
fn span(lists: &LargeListArray, rows: Range<usize>) -> Range<usize> {
    lists.value_offsets()[rows.start] as usize..lists.value_offsets()[rows.end] as usize
}
