//! Taking one leaf out of a column: its values without NULLs, and the levels that say where in the
//! structs and lists each belongs.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, OffsetSizeTrait};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field};
use parquet::schema::types::ColumnDescriptor;

use super::packing;
use crate::{Error, Result};

/// The way from a top-level column down to a leaf.
pub(super) type Path = Vec<Step>;

#[derive(Debug, Clone, Copy)]
pub(super) enum Step {
    /// The value here may be NULL.
    Optional,
    /// Into this field of a struct.
    Field(usize),
    /// Into the items of a list or the entries of a map.
    Items,
}

/// The path and stored type of each leaf, unless some are in a container that is not handled here.
pub(super) fn paths(given: &DataType, stored: &Field) -> Option<Vec<(Path, DataType)>> {
    use DataType::{LargeList, List, Map, Struct};

    let under = |step: Step, mut paths: Vec<(Path, DataType)>| {
        paths.iter_mut().for_each(|(path, _)| path.insert(0, step));
        paths
    };
    let leaves = match (given, stored.data_type()) {
        (Struct(given), Struct(stored)) => {
            let fields = given.iter().zip(stored).enumerate().map(|(index, (given, stored))| {
                Some(under(Step::Field(index), paths(given.data_type(), stored)?))
            });
            fields.collect::<Option<Vec<_>>>()?.concat()
        }
        (
            List(given) | LargeList(given) | Map(given, _),
            List(item) | LargeList(item) | Map(item, _),
        ) => under(Step::Items, paths(given.data_type(), item)?),
        (_, nested) if nested.is_nested() => return None,
        (_, DataType::LargeUtf8) => vec![(Path::new(), DataType::Utf8)],
        (_, DataType::LargeBinary) => vec![(Path::new(), DataType::Binary)],
        (_, leaf) => vec![(Path::new(), leaf.clone())],
    };
    Some(if stored.is_nullable() { under(Step::Optional, leaves) } else { leaves })
}

/// One slot for each value of a leaf, and for each NULL or empty list on the way to it.
#[derive(Default)]
pub(super) struct Levels {
    definitions: Vec<u8>,
    /// Empty if the leaf is in no list.
    repetitions: Vec<u8>,
}

impl Levels {
    pub fn len(&self) -> usize {
        self.definitions.len()
    }

    /// Adds the slots of a column's rows, and returns the leaf's values.
    pub fn shred(&mut self, column: &ArrayRef, path: &Path) -> Result<ArrayRef> {
        let mut walk = Walk {
            levels: Levels { definitions: vec![0; column.len()], repetitions: Vec::new() },
            array: column.clone(),
            depth: 0,
            floor: 0,
            lists: 0,
        };
        for step in path {
            match *step {
                Step::Optional => walk.optional(),
                Step::Field(index) => walk.array = walk.array.as_struct().column(index).clone(),
                Step::Items => walk.items()?,
            }
        }
        let values = walk.values()?;
        self.definitions.append(&mut walk.levels.definitions);
        self.repetitions.append(&mut walk.levels.repetitions);
        Ok(values)
    }

    /// Appends the levels as a data page begins with them.
    pub fn encode(&self, leaf: &ColumnDescriptor, out: &mut Vec<u8>) {
        let both =
            [(&self.repetitions, leaf.max_rep_level()), (&self.definitions, leaf.max_def_level())];
        for (levels, deepest) in both.into_iter().filter(|(_, deepest)| *deepest > 0) {
            let start = out.len();
            out.extend_from_slice(&[0; 4]);
            packing::hybrid(levels, packing::width(deepest as u64), out);
            let length = (out.len() - start - 4) as u32;
            out[start..start + 4].copy_from_slice(&length.to_le_bytes());
        }
    }
}

/// A descent along a path, which takes each step for all rows at once.
struct Walk {
    levels: Levels,
    /// It has an element for each slot whose definition is at least `floor`.
    array: ArrayRef,
    /// The definition of a slot that has met no NULL and no empty list.
    depth: u8,
    floor: u8,
    lists: u8,
}

impl Walk {
    fn optional(&mut self) {
        let (depth, floor, slots) = (self.depth, self.floor, self.levels.definitions.iter_mut());
        match self.array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            None => slots.for_each(|slot| *slot += u8::from(*slot == depth)),
            Some(nulls) => {
                for (slot, valid) in slots.filter(|slot| **slot >= floor).zip(&nulls) {
                    *slot += u8::from((*slot == depth) & valid);
                }
            }
        }
        self.depth += 1;
    }

    fn items(&mut self) -> Result<()> {
        let lists = self.array.clone();
        match lists.data_type() {
            DataType::List(_) => {
                self.expand(lists.as_list::<i32>().offsets(), lists.as_list::<i32>().values())
            }
            DataType::LargeList(_) => {
                self.expand(lists.as_list::<i64>().offsets(), lists.as_list::<i64>().values())
            }
            _ => self.expand(lists.as_map().offsets(), lists.as_map().entries()),
        }
    }

    /// Gives each item of each list a slot.
    fn expand<O: OffsetSizeTrait>(&mut self, offsets: &[O], items: &dyn Array) -> Result<()> {
        let (first, last) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
        let Levels { definitions: outer, repetitions: mut outer_repetitions } =
            std::mem::take(&mut self.levels);
        outer_repetitions.resize(outer.len(), 0);
        // Every slot starts as a later item of some list, and the first of each is then set apart.
        let most = outer.len() + last - first;
        let (mut definitions, mut repetitions) =
            (vec![self.depth + 1; most], vec![self.lists + 1; most]);
        let mut ranges = offsets.windows(2).map(|ends| ends[0].as_usize()..ends[1].as_usize());
        let (mut at, mut hidden) = (0, Vec::new());
        for (definition, repetition) in outer.into_iter().zip(outer_repetitions) {
            let mut range =
                if definition >= self.floor { ranges.next().unwrap_or(0..0) } else { 0..0 };
            if definition < self.depth && !range.is_empty() {
                hidden.push(std::mem::take(&mut range));
            }
            definitions[at] = definition + u8::from(!range.is_empty());
            repetitions[at] = repetition;
            at += range.len().max(1);
        }
        definitions.truncate(at);
        repetitions.truncate(at);
        self.levels = Levels { definitions, repetitions };
        self.array = items.slice(first, last - first);
        // Arrow lets a list that is NULL, or under a NULL, keep its items.
        if !hidden.is_empty() {
            let mut shown = vec![true; last - first];
            hidden
                .into_iter()
                .for_each(|range| shown[range.start - first..range.end - first].fill(false));
            self.array = filter(&self.array, &BooleanArray::from(shown))?;
        }
        self.depth += 1;
        self.floor = self.depth;
        self.lists += 1;
        Ok(())
    }

    /// The elements of the leaf that the walk has reached.
    fn values(&self) -> Result<ArrayRef> {
        let slots = &self.levels.definitions;
        let count =
            |block: &[u8]| block.iter().map(|&slot| u8::from(slot == self.depth)).sum::<u8>();
        let count: usize = slots.chunks(128).map(|block| usize::from(count(block))).sum();
        let values = if count == self.array.len() {
            self.array.clone()
        } else {
            let elements: Vec<u8>;
            let elements = if slots.len() == self.array.len() {
                slots
            } else {
                elements = slots.iter().copied().filter(|&slot| slot >= self.floor).collect();
                &elements
            };
            let reached =
                BooleanBuffer::collect_bool(elements.len(), |at| elements[at] == self.depth);
            filter(&self.array, &BooleanArray::new(reached, None))?
        };
        match values.logical_null_count() {
            0 => Ok(values),
            _ => Err(Error::failed("it holds a NULL in a field that is declared NOT NULL")),
        }
    }
}
