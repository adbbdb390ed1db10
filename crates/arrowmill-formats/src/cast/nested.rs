//! Structs, lists and maps. A value with a misfit anywhere inside it is a misfit as a whole.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, LargeListArray, MapArray, StringArray,
    StructArray, UInt64Array, new_empty_array, new_null_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{interleave, take};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};

use super::{Cast, exact, lossless, never, shown};
use crate::{Error, Result, names};

/// The first fault of each row.
type Faults = BTreeMap<usize, Error>;

pub(super) fn convert(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    use DataType::*;

    let from = array.data_type();
    match (from, to) {
        (Struct(_), Struct(fields)) => structs(array.as_struct(), fields),
        (Map(..), Map(entries, sorted)) => maps(Lists::of_map(array.as_map())?, entries, *sorted),
        (Struct(_), Map(entries, false)) => structs_to_maps(array.as_struct(), entries),
        (_, List(item) | LargeList(item) | ListView(item) | LargeListView(item))
        | (_, FixedSizeList(item, _)) => {
            lists(Lists::of(array)?.ok_or_else(|| never(from, to))?, item, to)
        }
        _ => Err(never(from, to)),
    }
}

/// Converts the values of a field or the items of a list.
fn members(values: &ArrayRef, field: &Field) -> Result<Cast> {
    let Cast { array, misfits } = exact(values, field.data_type())?;
    let mut faults: Faults = misfits.into_iter().collect();
    if let Some(nulls) = array.logical_nulls().filter(|_| !field.is_nullable()) {
        for row in (0..nulls.len()).filter(|&row| nulls.is_null(row)) {
            faults.entry(row).or_insert_with(|| Error::failed("NULL is not allowed here"));
        }
    }
    Ok(Cast { array, misfits: faults.into_iter().collect() })
}

fn in_field(name: &str, error: &Error) -> Error {
    let within = Error::failed(format!("field {name:?}: {}", error.message()));
    match error.help() {
        Some(help) => within.with_help(help),
        None => within,
    }
}

/// `nulls`, with the faulty rows NULL as well.
fn without(nulls: Option<&NullBuffer>, len: usize, faults: &Faults) -> Option<NullBuffer> {
    let sound = (!faults.is_empty())
        .then(|| (0..len).map(|row| !faults.contains_key(&row)).collect::<NullBuffer>());
    NullBuffer::union(nulls, sound.as_ref())
}

fn structs(array: &StructArray, fields: &Fields) -> Result<Cast> {
    let targets: Vec<_> = fields.iter().map(|field| field.name().as_str()).collect();
    let paired = names::pair(&array.column_names(), &targets);
    let mut sources = vec![new_null_array(&DataType::Null, array.len()); fields.len()];
    let mut faults = Faults::new();
    for ((column, name), target) in array.columns().iter().zip(array.column_names()).zip(paired) {
        if let Some(target) = target {
            sources[target] = Arc::clone(column);
            continue;
        }
        let nulls = column.logical_nulls();
        let is_set = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        for row in (0..array.len()).filter(|&row| is_set(row)) {
            faults.entry(row).or_insert_with(|| {
                let value = shown(column, row);
                Error::failed(format!("the target has no field {name:?} to hold {value}"))
            });
        }
    }
    let mut columns = Vec::new();
    for (source, field) in sources.iter().zip(fields) {
        let cast = members(source, field).map_err(|error| in_field(field.name(), &error))?;
        for (row, error) in cast.misfits {
            faults.entry(row).or_insert_with(|| in_field(field.name(), &error));
        }
        columns.push(cast.array);
    }
    // What lies under a NULL is not a value.
    faults.retain(|row, _| array.is_valid(*row));
    let nulls = without(array.nulls(), array.len(), &faults);
    let result = StructArray::try_new_with_length(fields.clone(), columns, nulls, array.len())?;
    Ok(Cast { array: Arc::new(result), misfits: faults.into_iter().collect() })
}

/// Lists of any layout, with no item that is outside them or under a NULL.
pub(super) struct Lists {
    pub(super) items: ArrayRef,
    offsets: OffsetBuffer<i64>,
    nulls: Option<NullBuffer>,
}

impl Lists {
    pub(super) fn of(array: &ArrayRef) -> Result<Option<Self>> {
        fn span(start: impl Into<i64>, len: impl Into<i64>) -> Range<usize> {
            let start = start.into() as usize;
            start..start + len.into() as usize
        }
        macro_rules! gather {
            ($lists:expr, $start:ident, $len:ident) => {{
                let lists = $lists;
                let ranges = (0..lists.len()).map(|n| span(lists.$start()[n], lists.$len(n)));
                Self::gather(lists.values(), ranges, array.nulls().cloned())
            }};
        }
        match array.data_type() {
            DataType::List(_) => gather!(array.as_list::<i32>(), value_offsets, value_length),
            DataType::LargeList(_) => gather!(array.as_list::<i64>(), value_offsets, value_length),
            DataType::ListView(_) => gather!(array.as_list_view::<i32>(), offsets, value_size),
            DataType::LargeListView(_) => gather!(array.as_list_view::<i64>(), offsets, value_size),
            DataType::FixedSizeList(_, size) => {
                let ranges = (0..array.len() as i64).map(|n| span(n * i64::from(*size), *size));
                Self::gather(array.as_fixed_size_list().values(), ranges, array.nulls().cloned())
            }
            _ => return Ok(None),
        }
        .map(Some)
    }

    fn of_map(map: &MapArray) -> Result<Self> {
        let ranges = map.value_offsets().windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
        Self::gather(&(Arc::new(map.entries().clone()) as ArrayRef), ranges, map.nulls().cloned())
    }

    fn gather(
        items: &ArrayRef,
        ranges: impl Iterator<Item = Range<usize>>,
        nulls: Option<NullBuffer>,
    ) -> Result<Self> {
        let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        let ranges: Vec<_> = ranges
            .enumerate()
            .map(|(row, range)| if is_null(row) { 0..0 } else { range })
            .collect();
        let offsets = OffsetBuffer::from_lengths(ranges.iter().map(Range::len));
        let filled = || ranges.iter().filter(|range| !range.is_empty());
        let items = if filled().zip(filled().skip(1)).all(|(a, b)| a.end == b.start) {
            let start = filled().next().map_or(0, |range| range.start);
            items.slice(start, filled().map(Range::len).sum())
        } else {
            let picks = filled().flat_map(Range::clone).map(|item| item as u64);
            take(items, &UInt64Array::from_iter_values(picks), None)?
        };
        Ok(Self { items, offsets, nulls })
    }

    fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub(super) fn range(&self, row: usize) -> Range<usize> {
        self.offsets[row] as usize..self.offsets[row + 1] as usize
    }

    /// Takes `items` in the place of the present ones, and makes each faulty list NULL.
    fn with_items(self, items: Cast, faults: &mut Faults) -> Result<Self> {
        for (item, error) in items.misfits {
            let row = self.offsets.partition_point(|&start| start as usize <= item) - 1;
            faults.entry(row).or_insert(error);
        }
        if faults.is_empty() {
            return Ok(Self { items: items.array, ..self });
        }
        let nulls = without(self.nulls.as_ref(), self.len(), faults);
        Self::gather(&items.array, (0..self.len()).map(|row| self.range(row)), nulls)
    }
}

fn lists(source: Lists, item: &FieldRef, to: &DataType) -> Result<Cast> {
    let mut faults = Faults::new();
    if let DataType::FixedSizeList(_, size) = to {
        for row in 0..source.len() {
            let len = source.range(row).len();
            if len != *size as usize && source.nulls.as_ref().is_none_or(|n| n.is_valid(row)) {
                faults.insert(row, Error::failed(format!("a list has {len} items, not {size}")));
            }
        }
    }
    let items = members(&source.items, item)?;
    let lists = source.with_items(items, &mut faults)?;
    let item = Arc::clone(item);
    let array: ArrayRef = if let DataType::FixedSizeList(_, size) = to {
        let slots = |row| {
            let range = lists.range(row);
            (0..*size as usize).map(move |n| range.clone().nth(n).map(|item| item as u64))
        };
        let picks: UInt64Array = (0..lists.len()).flat_map(slots).collect();
        let items = take(&lists.items, &picks, None)?;
        let len = lists.len();
        Arc::new(FixedSizeListArray::try_new_with_length(item, *size, items, lists.nulls, len)?)
    } else {
        let large = LargeListArray::try_new(item, lists.offsets, lists.items, lists.nulls)?;
        lossless(&(Arc::new(large) as ArrayRef), to)?
    };
    Ok(Cast { array, misfits: faults.into_iter().collect() })
}

/// The key and value fields of a map's entries.
pub(super) fn entry_fields(entries: &Field) -> Option<(&FieldRef, &FieldRef)> {
    match entries.data_type() {
        DataType::Struct(fields) if fields.len() == 2 => Some((&fields[0], &fields[1])),
        _ => None,
    }
}

fn maps(source: Lists, entries: &FieldRef, sorted: bool) -> Result<Cast> {
    let (key, value) = entry_fields(entries).ok_or_else(malformed_map)?;
    // Keys and values go by position, since every writer names them in its own way.
    let pairs = source.items.as_struct();
    let renamed = [key, value]
        .into_iter()
        .zip(pairs.columns())
        .map(|(field, column)| Field::new(field.name(), column.data_type().clone(), true));
    let pairs = StructArray::try_new(renamed.collect(), pairs.columns().to_vec(), None)?;
    let mut faults = Faults::new();
    let lists =
        source.with_items(exact(&(Arc::new(pairs) as _), entries.data_type())?, &mut faults)?;
    let offsets = lists.offsets.iter().map(|&offset| i32::try_from(offset).ok());
    let offsets = offsets.collect::<Option<Vec<_>>>().ok_or_else(malformed_map)?;
    let (fields, columns, _) = lists.items.as_struct().clone().into_parts();
    let pairs = StructArray::try_new(fields, columns, None)?;
    let offsets = OffsetBuffer::new(offsets.into());
    let map = MapArray::try_new(Arc::clone(entries), offsets, pairs, lists.nulls, sorted)?;
    Ok(Cast { array: Arc::new(map), misfits: faults.into_iter().collect() })
}

/// JSON objects are read as structs, where an absent key is NULL: such fields give no entry.
fn structs_to_maps(array: &StructArray, entries: &FieldRef) -> Result<Cast> {
    let (_, value) = entry_fields(entries).ok_or_else(malformed_map)?;
    let names = array.column_names();
    let mut faults = Faults::new();
    let mut columns = Vec::new();
    for (column, name) in array.columns().iter().zip(&names) {
        let cast = exact(column, value.data_type()).map_err(|error| in_field(name, &error))?;
        for (row, error) in cast.misfits.into_iter().filter(|(row, _)| array.is_valid(*row)) {
            faults.entry(row).or_insert_with(|| in_field(name, &error));
        }
        columns.push(cast.array);
    }
    let (mut picks, mut ranges) = (Vec::new(), Vec::new());
    for row in 0..array.len() {
        let start = picks.len();
        picks.extend((0..names.len()).filter(|&n| columns[n].is_valid(row)).map(|n| (n, row)));
        ranges.push(start..picks.len());
    }
    let keys = StringArray::from_iter_values(picks.iter().map(|(field, _)| names[*field]));
    let values = match &columns[..] {
        [] => new_empty_array(value.data_type()),
        columns => interleave(&columns.iter().map(AsRef::as_ref).collect::<Vec<_>>(), &picks)?,
    };
    let pairs =
        StructArray::try_from(vec![("key", Arc::new(keys) as ArrayRef), ("value", values)])?;
    let nulls = without(array.nulls(), array.len(), &faults);
    let lists = Lists::gather(&(Arc::new(pairs) as _), ranges.into_iter(), nulls)?;
    let Cast { array, misfits } = maps(lists, entries, false)?;
    faults.extend(misfits);
    Ok(Cast { array, misfits: faults.into_iter().collect() })
}

fn malformed_map() -> Error {
    Error::failed("a map's entries must be at most 2^31 pairs of a key and a value")
}
