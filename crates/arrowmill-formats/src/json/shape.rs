//! What the values at one place in the records have looked like.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::values::Evidence;

/// A set of kinds of value. `null` is none of them.
pub(crate) mod kind {
    pub(crate) const FLAG: u8 = 1;
    pub(crate) const NUMBER: u8 = 1 << 1;
    pub(crate) const STRING: u8 = 1 << 2;
    pub(crate) const ARRAY: u8 = 1 << 3;
    pub(crate) const OBJECT: u8 = 1 << 4;
    /// A value that only text can hold.
    pub(crate) const TEXT: u8 = 1 << 5;
}

/// Merging shapes gives the same result however the records were split between them.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(crate) kinds: u8,
    /// How many values there were, with `null`s.
    pub(crate) count: u64,
    /// How long their spellings were in all.
    pub(crate) bytes: u64,
    pub(crate) numbers: Evidence,
    pub(crate) strings: Evidence,
    /// The elements of arrays.
    pub(crate) items: Option<Box<Shape>>,
    /// The members of objects.
    pub(crate) object: Option<Box<Object>>,
}

/// The members of objects.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Object {
    /// By key.
    Struct(Members),
    /// All together, since there are too many keys.
    Map(Shape),
}

pub(crate) type Members = IndexMap<Box<str>, Member, foldhash::fast::RandomState>;

/// The values of one key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Member {
    /// The input and the position in it at which the key first stood.
    pub(crate) first_seen: (usize, u64),
    pub(crate) shape: Shape,
}

/// How many distinct keys make an object a map.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KeyLimit {
    here: usize,
    below: usize,
}

impl KeyLimit {
    /// For records. They may have far more keys than the objects in them, as wide tables do.
    pub(crate) fn of_records(max_keys: usize) -> Self {
        const WIDER: usize = 40;
        Self { here: max_keys.saturating_mul(WIDER), below: max_keys }
    }

    /// For the members and elements of what this limit is for.
    pub(crate) fn below(self) -> Self {
        Self { here: self.below, ..self }
    }
}

impl Shape {
    pub(crate) fn merge(&mut self, later: Self, limit: KeyLimit) {
        self.kinds |= later.kinds;
        self.count += later.count;
        self.bytes += later.bytes;
        self.numbers.merge(&later.numbers);
        self.strings.merge(&later.strings);
        if let Some(items) = later.items {
            self.items.get_or_insert_default().merge(*items, limit.below());
        }
        match (&mut self.object, later.object) {
            (Some(object), Some(later)) => object.merge(*later, limit),
            (object @ None, later) => *object = later,
            (_, None) => {}
        }
    }

    /// The members of objects, unless those are maps.
    pub(crate) fn members(&self) -> Option<&Members> {
        match self.object.as_deref()? {
            Object::Struct(members) => Some(members),
            Object::Map(_) => None,
        }
    }

    /// How many shapes this one is made of.
    pub(crate) fn size(&self) -> usize {
        let inside = match self.object.as_deref() {
            Some(Object::Struct(members)) => members.values().map(|it| it.shape.size()).sum(),
            Some(Object::Map(values)) => values.size(),
            None => 0,
        };
        1 + inside + self.items.as_ref().map_or(0, |items| items.size())
    }
}

impl Default for Object {
    fn default() -> Self {
        Self::Struct(Members::default())
    }
}

impl Object {
    /// Becomes a map if there are too many keys.
    pub(crate) fn keep_within(&mut self, limit: KeyLimit) {
        if matches!(self, Self::Struct(members) if members.len() > limit.here) {
            *self = Self::Map(std::mem::take(self).into_values(limit));
        }
    }

    /// The values of all keys together.
    pub(crate) fn into_values(self, limit: KeyLimit) -> Shape {
        match self {
            Self::Map(values) => values,
            Self::Struct(members) => members.into_values().fold(Shape::default(), |mut all, it| {
                all.merge(it.shape, limit.below());
                all
            }),
        }
    }

    fn merge(&mut self, later: Self, limit: KeyLimit) {
        *self = match (std::mem::take(self), later) {
            (Self::Struct(mut members), Self::Struct(later)) => {
                for (key, Member { first_seen, shape }) in later {
                    let member = members.entry(key).or_insert_with(|| Member::new(first_seen));
                    member.first_seen = member.first_seen.min(first_seen);
                    member.shape.merge(shape, limit.below());
                }
                Self::Struct(members)
            }
            (earlier, later) => {
                let mut values = earlier.into_values(limit);
                values.merge(later.into_values(limit), limit.below());
                Self::Map(values)
            }
        };
        self.keep_within(limit);
    }
}

impl Member {
    pub(crate) fn new(first_seen: (usize, u64)) -> Self {
        Self { first_seen, shape: Shape::default() }
    }
}
