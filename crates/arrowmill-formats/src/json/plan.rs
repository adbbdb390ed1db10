//! How the values at each place in a record become an array.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields};

use super::scan;
use crate::values::Typing;

/// One place in a record.
#[derive(Debug)]
pub(super) struct Node {
    /// Its name in messages and in `types`, such as `order.items[].price`.
    pub(super) path: String,
    pub(super) layout: Layout,
    /// Whether it is the record itself and no column, so that it has no path.
    pub(super) is_record: bool,
    /// Whether a value of another kind is a contradiction. If not, it makes a bad row.
    pub(super) is_provisional: bool,
    /// Whether a type is declared here or further down, so that JSON may make a bad row.
    pub(super) has_declared: bool,
    /// About how many slots of the array each byte of input makes.
    pub(super) slots_per_byte: f64,
    /// About what share of the input the values take up.
    pub(super) share: f64,
}

/// The kind of array that a [`Node`] makes.
#[derive(Debug)]
pub(super) enum Layout {
    Text(Text),
    /// Values that a typing converts: one for each [`Token`] that is allowed.
    Scalars(DataType, Box<[Option<Typing>; Token::ALL.len()]>),
    Struct(Keys),
    List(Box<Node>),
    Map(Box<Node>),
}

/// What a text column holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Text {
    /// The text of a string, and the spelling of any other value.
    Any,
    /// The spelling of any value, so that it stays JSON.
    Json,
    /// The same as `Any`, but the survey saw only `{}`, so a key would make it a struct.
    EmptyObjects,
}

/// The kinds of value that a typing is given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Token {
    Number,
    String,
    Flag,
}

impl Token {
    pub(super) const ALL: [Self; 3] = [Self::Number, Self::String, Self::Flag];

    /// The kind of the value that starts with `first`.
    #[inline]
    pub(super) fn of(first: u8) -> Option<Self> {
        match first {
            b'"' => Some(Self::String),
            b'-' | b'0'..=b'9' => Some(Self::Number),
            b't' | b'f' => Some(Self::Flag),
            _ => None,
        }
    }
}

/// The members of a struct.
#[derive(Debug, Default)]
pub(super) struct Keys {
    pub(super) members: Vec<Key>,
    positions: HashMap<String, usize, foldhash::fast::RandomState>,
}

/// One member of a struct.
#[derive(Debug)]
pub(super) struct Key {
    /// The field's name, which in a target table may differ from the key in letter case.
    name: String,
    pub(super) spelling: Spelling,
    pub(super) node: Node,
}

impl Keys {
    pub(super) fn push(&mut self, key: &str, name: &str, node: Node) {
        self.positions.insert(key.to_owned(), self.members.len());
        self.members.push(Key { name: name.to_owned(), spelling: Spelling::of(key), node });
    }

    pub(super) fn position(&self, key: &str) -> Option<usize> {
        self.positions.get(key).copied()
    }

    pub(super) fn fields(&self) -> Fields {
        self.members.iter().map(|key| key.node.field(&key.name)).collect()
    }
}

/// A key as it is usually written, `"key":`, ready to be recognised without being parsed.
#[derive(Debug)]
pub(super) struct Spelling {
    bytes: Box<[u8]>,
    /// The first bytes as a number, and the mask for as many of them as there are.
    head: u128,
    mask: u128,
}

impl Spelling {
    const HEAD: usize = size_of::<u128>();

    fn of(key: &str) -> Self {
        let bytes = match key.bytes().any(scan::is_special) {
            true => format!("{}:", serde_json::Value::from(key)).into_bytes(),
            false => format!("\"{key}\":").into_bytes(),
        };
        let number = |byte: &dyn Fn(u8) -> u8| {
            u128::from_le_bytes(std::array::from_fn(|at| bytes.get(at).copied().map_or(0, byte)))
        };
        Self { head: number(&|byte| byte), mask: number(&|_| u8::MAX), bytes: bytes.into() }
    }

    /// Its length, if `text` starts with it.
    #[inline(always)]
    pub(super) fn starts(&self, text: &[u8]) -> Option<usize> {
        let matches = match text.first_chunk() {
            Some(head) if self.bytes.len() <= Self::HEAD => {
                u128::from_le_bytes(*head) & self.mask == self.head
            }
            _ => text.starts_with(&self.bytes),
        };
        matches.then_some(self.bytes.len())
    }
}

impl Node {
    /// The members of a root whose records are objects with a column for each key.
    pub(super) fn columns(&self) -> Option<&Keys> {
        match &self.layout {
            Layout::Struct(keys) if self.is_record => Some(keys),
            _ => None,
        }
    }

    pub(super) fn field(&self, name: &str) -> Field {
        let data_type = match &self.layout {
            Layout::Text(_) => DataType::Utf8,
            Layout::Scalars(data_type, _) => data_type.clone(),
            Layout::Struct(keys) => DataType::Struct(keys.fields()),
            Layout::List(items) => DataType::List(items.as_items()),
            Layout::Map(values) => {
                let entries = Field::new_struct("entries", values.as_entries(), false);
                DataType::Map(Arc::new(entries), false)
            }
        };
        Field::new(name, data_type, true)
    }

    /// The field of a list of these values.
    fn as_items(&self) -> FieldRef {
        Arc::new(self.field(Field::LIST_FIELD_DEFAULT_NAME))
    }

    /// The fields of a map to these values.
    fn as_entries(&self) -> Fields {
        Fields::from(vec![Field::new("key", DataType::Utf8, false), self.field("value")])
    }

    /// About how many bytes of arrays each byte of input makes.
    pub(super) fn expansion(&self) -> f64 {
        const SLOT_BYTES: f64 = 12.0;
        let inside = match &self.layout {
            Layout::Text(_) => self.share,
            Layout::Scalars(..) => 0.0,
            Layout::Struct(keys) => keys.members.iter().map(|key| key.node.expansion()).sum(),
            Layout::List(inner) | Layout::Map(inner) => inner.expansion(),
        };
        self.slots_per_byte * SLOT_BYTES + inside
    }
}
