//! What the elements at each place in the records have looked like.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::finder::Span;
use super::locate::Location;
use super::tokens::is_blank;
use super::tree::{self, Name, Tree};
use crate::document::{Part, Parts};
use crate::json::{MOST_FIELDS, Settings};
use crate::text::{self, Spread, TextInput};
use crate::values::{Evidence, Rules};
use crate::{Error, Place, Result, Survey};

/// Something for each attribute and child, in the order in which they first stood.
pub(super) type ByName<'a, T> = IndexMap<Name<'a>, T, foldhash::fast::RandomState>;

/// What some records have looked like.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Seen {
    #[serde(with = "flat")]
    pub(super) record: Element,
    /// The name of the first.
    pub(super) name: Option<Name<'static>>,
    pub(super) has_several_names: bool,
}

/// The elements or attributes at one place. Merging in order gives the same result however the
/// records were split.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Element {
    /// The name with its prefix, as it first stood.
    pub(super) spelling: String,
    pub(super) count: u64,
    /// How long their texts were in all.
    pub(super) bytes: u64,
    /// Whether one parent had several.
    pub(super) repeats: bool,
    /// Whether some text was not blank.
    pub(super) has_text: bool,
    pub(super) text: Evidence,
    #[serde(skip)]
    pub(super) members: ByName<'static, Element>,
    /// The parent's count when it last stood in one.
    #[serde(skip)]
    last_parent: u64,
}

/// What the records of `inputs` look like, and how much of them that stands for.
pub(super) fn survey(
    inputs: &[TextInput],
    location: &Location,
    settings: &Arc<Settings>,
    survey: &Survey,
) -> Result<(Seen, text::Coverage)> {
    let settings = Arc::clone(settings);
    let merge = |all: &mut Seen, index: usize, later: Seen| {
        later.name.iter().for_each(|name| all.note_name(name));
        all.has_several_names |= later.has_several_names;
        all.record.merge(later.record);
        if all.record.size() <= MOST_FIELDS {
            return Ok(());
        }
        Err(Error::failed(format!("the records have over {MOST_FIELDS} nested fields"))
            .with_help("If the names of elements are data, end `path` in `*` at their level.")
            .at(Place::file(Arc::clone(inputs[index].name()))))
    };
    let (all, coverage) = text::examine(
        inputs,
        survey,
        Spread::Start,
        |index, stream, bytes| {
            Ok(Parts::new(stream, location.finder(), bytes).peeking_at(&inputs[index]))
        },
        move |_, part: Part<Span>| {
            let mut seen = Seen::default();
            tree::for_each(&part, tree::text_of(&part), |tree, _, _| {
                seen.note_name(&tree.node(0).name);
                seen.record.observe(tree, 0, &settings.guessing.strings);
                Ok(())
            })?;
            Ok(seen)
        },
        merge,
        merge,
    )?;
    Ok((all, coverage))
}

impl Seen {
    fn note_name(&mut self, name: &Name<'_>) {
        self.has_several_names |= *name != *self.name.get_or_insert_with(|| name.owned());
    }
}

impl Element {
    fn observe(&mut self, tree: &Tree<'_>, index: usize, rules: &Rules) {
        self.count += 1;
        if let Some(text) = tree.text(index) {
            self.bytes += text.len() as u64;
            self.has_text |= !is_blank(text);
            self.text.observe_one(text, rules);
        }
        for index in tree.members(index) {
            let node = tree.node(index);
            let known: &ByName<'_, Self> = &self.members;
            let position = known.get_index_of(&node.name).unwrap_or_else(|| {
                let member = Self { spelling: node.spelling.to_owned(), ..Self::default() };
                self.members.insert_full(node.name.owned(), member).0
            });
            let member = &mut self.members[position];
            member.repeats |= std::mem::replace(&mut member.last_parent, self.count) == self.count;
            member.observe(tree, index, rules);
        }
    }

    fn merge(&mut self, later: Self) {
        if self.count == 0 {
            *self = later;
            return;
        }
        self.count += later.count;
        self.bytes += later.bytes;
        self.repeats |= later.repeats;
        self.has_text |= later.has_text;
        self.text.merge(&later.text);
        for (name, member) in later.members {
            self.members.entry(name).or_default().merge(member);
        }
    }

    fn size(&self) -> usize {
        1 + self.members.values().map(Self::size).sum::<usize>()
    }
}

/// An element and all within it as one list, since JSON is not read to the depth that XML is. Each
/// comes with the names of its members, which follow it.
mod flat {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::{Element, Name};

    pub(super) fn serialize<S: Serializer>(top: &Element, to: S) -> Result<S::Ok, S::Error> {
        let mut waiting = vec![top];
        to.collect_seq(std::iter::from_fn(|| {
            let element = waiting.pop()?;
            waiting.extend(element.members.values().rev());
            Some((element, element.members.keys().collect::<Vec<_>>()))
        }))
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Element, D::Error> {
        let all = Vec::<(Element, Vec<Name<'static>>)>::deserialize(from)?;
        let mut whole = Vec::new();
        for (mut element, names) in all.into_iter().rev() {
            element.members = names.into_iter().zip(std::iter::from_fn(|| whole.pop())).collect();
            whole.push(element);
        }
        whole.pop().ok_or_else(|| D::Error::custom("there is no element"))
    }
}
