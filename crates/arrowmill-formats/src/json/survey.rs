//! Surveying records into a shape.

use std::sync::Arc;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::Settings;
use super::cursor::{Cursor, Nest, Step};
use super::finder::{Finders, Run};
use super::outline::Outline;
use super::records::{Record, Records, Visitor};
use super::shape::{KeyLimit, Member, Object, Shape, kind};
use super::string::is_blank;
use crate::document::{Part, Parts};
use crate::text::{self, Spread, TextInput};
use crate::values::{Coverage, Evidence, Rules, Typing};
use crate::{BadRow, Error, Place, Result, Survey};

/// Objects and arrays below this level are kept as JSON text. Arrow IPC, Parquet's copy of the
/// Arrow schema and Delta's log cannot describe much deeper types, and it bounds our recursion.
pub(crate) const TYPED_LEVELS: usize = 24;
/// Bounds the memory of a survey where maps that are each under `max_keys` nest.
pub(crate) const MOST_FIELDS: usize = 500_000;

/// What some records have looked like.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Shapes {
    pub(super) records: Shape,
    /// The keys of records that are members of an object.
    pub(super) keys: Shape,
    /// What there is in lines in which `path` matches nothing.
    unmatched: Option<Outline>,
    has_matched: bool,
}

/// The shape of the records of `inputs`, and how much of them it stands for.
pub(super) fn survey(
    inputs: &[TextInput],
    finders: &Arc<Finders>,
    settings: &Arc<Settings>,
    survey: &Survey,
) -> Result<(Shapes, text::Coverage)> {
    let limit = KeyLimit::of_records(settings.limits.keys);
    let merge = |all: &mut Shapes, index: usize, later: Shapes| {
        all.records.merge(later.records, limit);
        all.keys.merge(later.keys, limit);
        all.has_matched |= later.has_matched;
        all.unmatched = all.unmatched.take().or(later.unmatched);
        if all.records.size() <= MOST_FIELDS {
            return Ok(());
        }
        Err(Error::failed(format!("the records have over {MOST_FIELDS} nested fields"))
            .with_help("Lower `max_keys`, so that objects with many keys are read as maps.")
            .at(Place::file(Arc::clone(inputs[index].name()))))
    };
    let (all, coverage) = text::examine(
        inputs,
        survey,
        Spread::Start,
        |index, stream, bytes| {
            let input = &inputs[index];
            Ok(Parts::new(stream, finders.finder(index, input)?, bytes).peeking_at(input))
        },
        {
            let (settings, finders) = (Arc::clone(settings), Arc::clone(finders));
            move |index, part: Part<Run>| shapes_of(index, &part, &finders, &settings)
        },
        merge,
        merge,
    )?;
    let is_all_there_is = coverage.is_complete || crate::document::has_pipe(inputs);
    if let (Some(outline), Some(path), [first, ..]) = (&all.unmatched, finders.path(), inputs)
        && is_all_there_is
        && !all.has_matched
    {
        return Err(outline.no_match(path).at(Place::file(Arc::clone(first.name()))));
    }
    Ok((all, coverage))
}

fn shapes_of(
    input: usize,
    part: &Part<Run>,
    finders: &Finders,
    settings: &Settings,
) -> Result<Shapes> {
    let records = Records::new(part, finders.path(), settings.limits.depth)?;
    let observer = Observer { settings, input, offset: part.piece.offset };
    let pass = |checks_first| {
        let mut pass = Pass { observer, shapes: Shapes::default(), checks_first, met_flaw: false };
        let walker = records.walk(&mut pass)?;
        pass.shapes.has_matched = walker.as_ref().is_none_or(|walker| walker.has_matched);
        pass.shapes.unmatched = walker.filter(|it| it.documents > 0).map(|it| it.outline);
        Ok::<_, Error>(pass)
    };
    // A shape cannot forget half a record, so a piece with a bad line is looked at again.
    let first = pass(false)?;
    Ok(if first.met_flaw { pass(true)?.shapes } else { first.shapes })
}

/// One pass over the records of a piece.
struct Pass<'a> {
    observer: Observer<'a>,
    shapes: Shapes,
    /// Whether a line must prove to be JSON before it is observed.
    checks_first: bool,
    met_flaw: bool,
}

impl Visitor for Pass<'_> {
    fn key(&mut self, cursor: &mut Cursor<'_>) -> Step {
        let limit = KeyLimit::of_records(self.observer.settings.limits.keys);
        self.observer.value(&mut self.shapes.keys, cursor, limit, 0)
    }

    fn read(&mut self, cursor: &mut Cursor<'_>) -> Step {
        let limit = KeyLimit::of_records(self.observer.settings.limits.keys);
        self.observer.value(&mut self.shapes.records, cursor, limit, 0)
    }

    fn read_line(&mut self, cursor: &mut Cursor<'_>) -> Step {
        if self.checks_first && !cursor.clone().holds_one_value() {
            return cursor.skip().map(drop);
        }
        self.read(cursor)
    }

    fn keep(&mut self, _: Record) {}

    fn discard(&mut self, _: impl FnOnce() -> BadRow) {
        self.met_flaw = true;
    }
}

#[derive(Clone, Copy)]
struct Observer<'a> {
    settings: &'a Settings,
    input: usize,
    offset: u64,
}

impl Observer<'_> {
    fn value(
        &self,
        shape: &mut Shape,
        cursor: &mut Cursor<'_>,
        limit: KeyLimit,
        level: usize,
    ) -> Step {
        let first = cursor.peek();
        let start = cursor.at();
        shape.count += 1;
        match first {
            _ if !self.settings.nulls.is_empty() && cursor.take_listed(&self.settings.nulls) => {}
            b'"' => self.string(shape, cursor)?,
            b'-' | b'0'..=b'9' => {
                cursor.number()?;
                shape.kinds |= kind::NUMBER;
                shape.numbers.observe_one(cursor.since(start), &self.settings.guessing.numbers);
            }
            b'{' | b'[' if level > TYPED_LEVELS => {
                cursor.skip()?;
                shape.kinds |= kind::TEXT;
            }
            b'{' => {
                shape.kinds |= kind::OBJECT;
                self.object(shape.object.get_or_insert_default(), cursor, limit, level)?;
            }
            b'[' => {
                shape.kinds |= kind::ARRAY;
                let items = shape.items.get_or_insert_default();
                let mut has_more = cursor.enter(Nest::Array)?;
                while has_more {
                    self.value(items, cursor, limit.below(), level + 1)?;
                    has_more = cursor.has_more(Nest::Array)?;
                }
            }
            b'n' => cursor.word(b"null")?,
            _ => {
                cursor.skip()?;
                shape.kinds |= kind::FLAG;
            }
        }
        shape.bytes += (cursor.at() - start) as u64;
        Ok(())
    }

    fn string(&self, shape: &mut Shape, cursor: &mut Cursor<'_>) -> Step {
        let string = cursor.string()?;
        shape.kinds |= kind::STRING;
        // A declared type still needs to know the decimal mark, and the order of day and month.
        if shape.kinds & kind::TEXT != 0 && !self.settings.has_declared_types {
            return Ok(());
        }
        let (rules, before) = (&self.settings.guessing.strings, shape.strings);
        shape.strings.observe_one(&string.text(), rules);
        if is_blank(string.spelling) || shape.strings != before && is_text(&shape.strings, rules) {
            shape.kinds |= kind::TEXT;
        }
        Ok(())
    }

    fn object(
        &self,
        object: &mut Object,
        cursor: &mut Cursor<'_>,
        limit: KeyLimit,
        level: usize,
    ) -> Step {
        let mut next = 0;
        let mut has_more = cursor.enter(Nest::Object)?;
        while has_more {
            let seen = (self.input, self.offset + cursor.at() as u64);
            let key = cursor.key()?.text();
            let shape = match object {
                Object::Map(values) => values,
                Object::Struct(members) => {
                    let index = match members.get_index(next) {
                        Some((expected, _)) if **expected == *key => next,
                        _ => (members.get_index_of(&*key)).unwrap_or_else(|| {
                            members.insert_full(key.into(), Member::new(seen)).0
                        }),
                    };
                    next = index + 1;
                    &mut members[index].shape
                }
            };
            self.value(shape, cursor, limit.below(), level + 1)?;
            object.keep_within(limit);
            has_more = cursor.has_more(Nest::Object)?;
        }
        Ok(())
    }
}

/// Whether strings that have shown `evidence` are text whatever follows, with nothing to warn of.
/// Only dates and timestamps are guessed: `"10:30"` may as well be a score or a duration.
fn is_text(evidence: &Evidence, rules: &Rules) -> bool {
    let typing = Typing::settle("", evidence, None, rules, Coverage::Sample);
    matches!(typing.data_type(), DataType::Time64(_))
        || !typing.is_provisional() && typing.notice(Place::default()).is_none()
}
