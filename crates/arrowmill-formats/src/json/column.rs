//! Decoding values straight into the buffers of their arrays.

use arrow::array::NullBufferBuilder;

use super::cursor::{Cursor, Nest, Step};
use super::faults::Faults;
use super::plan::{Keys, Layout, Node, Text, Token};
use super::scalars::Scalars;
use super::string::is_blank;

/// The values at one place in the records of a piece.
///
/// A member of a struct is not touched while its key is absent. It catches up with NULLs when it
/// next has a value, so a row costs only as much as it has keys.
pub(super) struct Column<'p> {
    pub(super) node: &'p Node,
    /// Its length is the column's.
    pub(super) nulls: NullBufferBuilder,
    pub(super) data: Data<'p>,
}

/// A column's buffers.
pub(super) enum Data<'p> {
    /// Values that are only checked.
    Skipped,
    Text(Text, Strings),
    Scalars(Scalars<'p>),
    Struct(Members<'p>),
    List(Offsets, Box<Column<'p>>),
    Map(Offsets, Strings, Box<Column<'p>>),
}

/// The members of a struct.
pub(super) struct Members<'p> {
    keys: &'p Keys,
    pub(super) columns: Vec<Column<'p>>,
    /// The member that last came first, and then the one that last came after each.
    successors: Vec<usize>,
}

/// Where each slot starts, and where the last ends. A piece is under 2 GiB, so they fit.
pub(super) struct Offsets(pub(super) Vec<i32>);

/// Strings laid end to end.
pub(super) struct Strings {
    pub(super) offsets: Offsets,
    pub(super) text: String,
}

/// What a value needs besides its column.
pub(super) struct Context<'s> {
    pub(super) nulls: &'s [String],
    /// Whether a blank string makes a guessed column text. If not, it is NULL there.
    pub(super) blank_is_text: bool,
    pub(super) faults: Faults,
}

impl<'p> Column<'p> {
    /// A column with room for what `piece_bytes` of input will probably put in it.
    pub(super) fn new(node: &'p Node, piece_bytes: usize) -> Self {
        Self::with_members(node, piece_bytes, |_| true)
    }

    /// The same, but a struct's members are only checked unless `is_wanted`.
    pub(super) fn with_members(
        node: &'p Node,
        piece_bytes: usize,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Self {
        let room = |per_byte: f64| (per_byte * 1.1 * piece_bytes as f64) as usize;
        let slots = room(node.slots_per_byte);
        let data = match &node.layout {
            Layout::Text(text) => Data::Text(*text, Strings::new(slots, room(node.share))),
            Layout::Scalars(_, typings) => Data::Scalars(Scalars::new(typings, slots)),
            Layout::Struct(keys) => {
                let columns =
                    keys.members.iter().enumerate().map(|(index, key)| match is_wanted(index) {
                        true => Self::new(&key.node, piece_bytes),
                        false => Self::skipped(&key.node),
                    });
                let successors = (0..=keys.members.len()).collect();
                Data::Struct(Members { keys, columns: columns.collect(), successors })
            }
            Layout::List(items) => {
                Data::List(Offsets::new(slots), Box::new(Self::new(items, piece_bytes)))
            }
            Layout::Map(values) => Data::Map(
                Offsets::new(slots),
                Strings::new(room(values.slots_per_byte), 0),
                Box::new(Self::new(values, piece_bytes)),
            ),
        };
        Self { node, nulls: NullBufferBuilder::new(slots), data }
    }

    /// A column whose values are only checked.
    pub(super) fn skipped(node: &'p Node) -> Self {
        Self { node, nulls: NullBufferBuilder::new(0), data: Data::Skipped }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.nulls.len()
    }

    /// Appends the next value. One that does not fit is noted in the context, and becomes NULL.
    /// After a flaw, the column must be [truncated](Self::truncate).
    #[inline(always)]
    pub(super) fn read(&mut self, cursor: &mut Cursor<'_>, context: &mut Context<'_>) -> Step {
        let first = cursor.peek();
        if !context.nulls.is_empty() && cursor.take_listed(context.nulls) {
            self.pad(self.len() + 1);
            return Ok(());
        }
        let start = cursor.at();
        match (&mut self.data, first) {
            (Data::Text(Text::Any, strings), b'"') => {
                cursor.string()?.append_to(&mut strings.text);
                strings.close();
            }
            (Data::Scalars(scalars), b'-' | b'0'..=b'9') if scalars.takes(Token::Number) => {
                cursor.number()?;
                scalars.push(Token::Number, start..cursor.at(), false);
            }
            (Data::Scalars(scalars), b'"') if scalars.takes(Token::String) => {
                let string = cursor.string()?;
                if is_blank(string.spelling)
                    && context.blank_is_text
                    && self.node.is_provisional
                    && !scalars.is_text()
                {
                    return self.refuse(cursor, start, context);
                }
                scalars.push(Token::String, start..cursor.at(), string.has_escapes);
            }
            (Data::Scalars(scalars), b't' | b'f') if scalars.takes(Token::Flag) => {
                if first == b't' {
                    cursor.word(b"true")?
                } else {
                    cursor.word(b"false")?
                }
                scalars.push(Token::Flag, start..cursor.at(), false);
            }
            _ => return self.read_other(first, cursor, context),
        }
        self.nulls.append_non_null();
        Ok(())
    }

    /// The part of `read` that recurses.
    fn read_other(
        &mut self,
        first: u8,
        cursor: &mut Cursor<'_>,
        context: &mut Context<'_>,
    ) -> Step {
        let (start, row) = (cursor.at(), self.len());
        match (&mut self.data, first) {
            (Data::Struct(members), b'{') => members.read(self.node, row, cursor, context)?,
            (Data::List(offsets, items), b'[') => {
                let mut has_more = cursor.enter(Nest::Array)?;
                while has_more {
                    items.read(cursor, context)?;
                    has_more = cursor.has_more(Nest::Array)?;
                }
                offsets.push(items.len());
            }
            (Data::Skipped, _) => drop(cursor.skip()?),
            (_, b'n') => {
                cursor.word(b"null")?;
                self.pad(row + 1);
                return Ok(());
            }
            (Data::Map(offsets, keys, values), b'{') => {
                read_entries(self.node, keys, values, cursor, context)?;
                offsets.push(values.len());
            }
            (Data::Text(Text::EmptyObjects, strings), b'"') => {
                cursor.string()?.append_to(&mut strings.text);
                strings.close();
            }
            (Data::Text(text, strings), _) => {
                let spelling = cursor.skip()?;
                if *text == Text::EmptyObjects && first == b'{' && spelling.contains('"') {
                    return self.refuse(cursor, start, context);
                }
                strings.text.push_str(spelling);
                strings.close();
            }
            _ => {
                cursor.skip()?;
                return self.refuse(cursor, start, context);
            }
        }
        self.nulls.append_non_null();
        Ok(())
    }

    /// Notes that the value from `start` to the cursor does not belong here.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        cursor: &Cursor<'_>,
        start: usize,
        context: &mut Context<'_>,
    ) -> Step {
        context.faults.wrong_kind(self.node, start, cursor.since(start));
        self.pad(self.len() + 1);
        Ok(())
    }

    /// Appends NULLs until there are `len` slots.
    pub(super) fn pad(&mut self, len: usize) {
        let count = len.saturating_sub(self.len());
        if count == 0 {
            return;
        }
        self.nulls.append_n_nulls(count);
        match &mut self.data {
            Data::Skipped | Data::Struct(_) => {}
            Data::Scalars(scalars) => scalars.resize(len),
            Data::Text(_, Strings { offsets, .. })
            | Data::List(offsets, _)
            | Data::Map(offsets, ..) => offsets.0.resize(len + 1, offsets.end() as i32),
        }
    }

    /// Forgets all after the first `len` slots, and any part of a slot.
    pub(super) fn truncate(&mut self, len: usize) {
        let len = len.min(self.len());
        self.nulls.truncate(len);
        match &mut self.data {
            Data::Skipped => {}
            Data::Text(_, strings) => strings.truncate(len),
            Data::Scalars(scalars) => scalars.resize(len),
            Data::Struct(members) => members.columns.iter_mut().for_each(|it| it.truncate(len)),
            Data::List(offsets, items) => items.truncate(offsets.truncate(len)),
            Data::Map(offsets, keys, values) => {
                keys.truncate(offsets.truncate(len));
                values.truncate(offsets.end());
            }
        }
    }
}

impl Members<'_> {
    /// Reads the object at the cursor into slot `row`.
    #[inline(always)]
    fn read(
        &mut self,
        node: &Node,
        row: usize,
        cursor: &mut Cursor<'_>,
        context: &mut Context<'_>,
    ) -> Step {
        let mut previous = 0;
        let mut has_more = cursor.enter(Nest::Object)?;
        while has_more {
            cursor.peek();
            let expected = self.successors[previous];
            let spelling = self.keys.members.get(expected).map(|key| &key.spelling);
            let found = match spelling.and_then(|spelling| spelling.starts(cursor.rest())) {
                Some(len) => {
                    cursor.pass(len);
                    Some(expected)
                }
                None => self.look_up(node, previous, cursor, context)?,
            };
            if let Some(index) = found {
                let column = &mut self.columns[index];
                if column.len() != row {
                    if column.len() > row {
                        context.faults.repeated_key(column.node, cursor.at());
                        column.truncate(row);
                    }
                    column.pad(row);
                }
                column.read(cursor, context)?;
                previous = index + 1;
            }
            has_more = cursor.has_more(Nest::Object)?;
        }
        Ok(())
    }

    /// Reads a key that was not expected. If it is unknown, its value is passed over too.
    #[inline(never)]
    fn look_up(
        &mut self,
        node: &Node,
        previous: usize,
        cursor: &mut Cursor<'_>,
        context: &mut Context<'_>,
    ) -> Step<Option<usize>> {
        let start = cursor.at();
        let key = cursor.key()?.text();
        let found = self.keys.position(&key);
        match found {
            Some(index) => self.successors[previous] = index,
            None => context.faults.unknown_key(node, &key, start, cursor.skip()?),
        }
        Ok(found)
    }
}

/// Reads the object at the cursor as the entries of a map.
#[inline(never)]
fn read_entries(
    node: &Node,
    keys: &mut Strings,
    values: &mut Column<'_>,
    cursor: &mut Cursor<'_>,
    context: &mut Context<'_>,
) -> Step {
    let (start, first) = (cursor.at(), values.len());
    let mut has_more = cursor.enter(Nest::Object)?;
    while has_more {
        cursor.key()?.append_to(&mut keys.text);
        keys.close();
        values.read(cursor, context)?;
        has_more = cursor.has_more(Nest::Object)?;
    }
    if let Some(key) = keys.repeated_since(first) {
        context.faults.repeated_map_key(node, key, start);
    }
    Ok(())
}

impl Offsets {
    fn new(slots: usize) -> Self {
        let mut offsets = Vec::with_capacity(slots + 1);
        offsets.push(0);
        Self(offsets)
    }

    #[inline]
    fn push(&mut self, end: usize) {
        self.0.push(end as i32);
    }

    fn end(&self) -> usize {
        self.0.last().map_or(0, |end| *end as usize)
    }

    /// Keeps `len` slots, and gives their end.
    fn truncate(&mut self, len: usize) -> usize {
        self.0.truncate(len + 1);
        self.end()
    }
}

impl Strings {
    fn new(slots: usize, bytes: usize) -> Self {
        Self { offsets: Offsets::new(slots), text: String::with_capacity(bytes) }
    }

    /// Makes a string of what has been appended to `text`.
    #[inline]
    fn close(&mut self) {
        self.offsets.push(self.text.len());
    }

    fn truncate(&mut self, len: usize) {
        self.text.truncate(self.offsets.truncate(len));
    }

    /// A string that stands twice among those from `first` on.
    fn repeated_since(&self, first: usize) -> Option<&str> {
        const FEW: usize = 8;
        let mut strings = (self.offsets.0.get(first..)?.windows(2))
            .map(|ends| &self.text[ends[0] as usize..ends[1] as usize]);
        if strings.len() > FEW {
            let mut seen = hashbrown::HashSet::with_capacity(strings.len());
            return strings.find(|string| !seen.insert(*string));
        }
        while let Some(string) = strings.next() {
            if strings.clone().any(|later| later == string) {
                return Some(string);
            }
        }
        None
    }
}
