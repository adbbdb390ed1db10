//! Which elements there are outside the records, and which of them repeat.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::document::{Path, listed};

/// Elements beyond these many, or further down, are not outlined.
const MOST_ELEMENTS: usize = 10_000;
const MOST_LEVELS: usize = 32;

/// The elements of some documents, by path. What is inside a repeated one does not count.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Outline {
    /// By parent and name. A parent comes before its children.
    #[serde(with = "indexmap::map::serde_seq")]
    elements: IndexMap<(Option<usize>, String), Element>,
    #[serde(skip)]
    visits: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Element {
    level: usize,
    repeats: bool,
    has_attributes: bool,
    has_children: bool,
    is_record: bool,
    /// The visit to the parent in which it last stood.
    #[serde(skip)]
    last_parent: Option<u64>,
}

/// One occurrence of an element.
#[derive(Debug, Clone, Copy)]
pub(super) struct Visit {
    element: Option<usize>,
    number: u64,
}

impl Outline {
    /// Notes an element in `parent`, or a root.
    pub(super) fn visit(
        &mut self,
        parent: Option<Visit>,
        name: &str,
        has_attributes: bool,
        is_record: bool,
    ) -> Visit {
        self.visits += 1;
        let mut visit = Visit { element: None, number: self.visits };
        let mut level = 0;
        if let Some(parent) = parent {
            let Some(above) = parent.element.map(|index| &mut self.elements[index]) else {
                return visit;
            };
            above.has_children = true;
            level = above.level + 1;
            if above.repeats || level >= MOST_LEVELS {
                return visit;
            }
        }
        let key = (parent.and_then(|parent| parent.element), name.to_owned());
        if self.elements.len() >= MOST_ELEMENTS && !self.elements.contains_key(&key) {
            return visit;
        }
        let entry = self.elements.entry(key);
        visit.element = Some(entry.index());
        let element = entry.or_insert(Element { level, is_record, ..Element::default() });
        let last_parent = parent.map(|parent| parent.number);
        element.repeats |= last_parent.is_some() && last_parent == element.last_parent;
        element.last_parent = last_parent;
        element.has_attributes |= has_attributes;
        visit
    }

    /// Takes in the outline of a later document, but for what lies within repeated elements.
    pub(super) fn add(&mut self, later: &Self) {
        // Where each of its elements is here, if what it holds counts.
        let mut places = Vec::<Option<usize>>::new();
        for ((parent, name), seen) in &later.elements {
            let parent = parent.map(|parent| places.get(parent).copied().flatten());
            let key = (parent.flatten(), name.clone());
            let has_room = self.elements.len() < MOST_ELEMENTS || self.elements.contains_key(&key);
            if parent == Some(None) || !has_room {
                places.push(None);
                continue;
            }
            let entry = self.elements.entry(key);
            let place = entry.index();
            let element = entry.or_insert(Element { last_parent: None, ..*seen });
            element.repeats |= seen.repeats;
            element.has_attributes |= seen.has_attributes;
            element.has_children |= seen.has_children;
            places.push((!element.repeats).then_some(place));
        }
    }

    /// The outermost repeated elements with attributes or children, apart from the records.
    pub(super) fn candidates(&self) -> Vec<String> {
        self.outermost_repeated(|element| element.has_members() && !element.is_record)
    }

    /// All outermost repeated elements.
    pub(super) fn repeated(&self) -> Vec<String> {
        self.outermost_repeated(|_| true)
    }

    /// Whether all documents have a root of one name.
    pub(super) fn has_one_root(&self) -> bool {
        self.only_child(None).is_some()
    }

    /// The innermost element that has only bare wrappers around it, unless that is the root.
    pub(super) fn wrapped(&self) -> Option<String> {
        let root = self.only_child(None)?;
        let mut index = root;
        while let (parent, Some(inner)) = (&self.elements[index], self.only_child(Some(index))) {
            let child = &self.elements[inner];
            let is_wrapper = !parent.has_attributes || index == root && child.repeats;
            if parent.repeats || !is_wrapper || !(child.repeats || child.has_members()) {
                break;
            }
            index = inner;
        }
        (index != root).then(|| self.spell(index))
    }

    /// The error for a `path` that matched nothing.
    pub(super) fn no_match(&self, path: &Path) -> Error {
        let mut paths = self.repeated();
        let what = if paths.is_empty() { "elements" } else { "repeated elements" };
        if paths.is_empty() {
            paths = (0..self.elements.len()).map(|index| self.spell(index)).collect();
        }
        Error::failed(format!("`path={path}` matches nothing")).with_help(format!(
            "A path starts at the root. There are {what} at {}.",
            listed(&paths)
        ))
    }

    fn outermost_repeated(&self, is_wanted: impl Fn(&Element) -> bool) -> Vec<String> {
        let repeats = |index: usize| self.elements[index].repeats;
        (0..self.elements.len())
            .filter(|index| repeats(*index) && is_wanted(&self.elements[*index]))
            .filter(|index| !self.lineage(*index).skip(1).any(|(index, _)| repeats(index)))
            .map(|index| self.spell(index))
            .collect()
    }

    fn only_child(&self, parent: Option<usize>) -> Option<usize> {
        let mut children = self.elements.keys().enumerate().filter(|(_, key)| key.0 == parent);
        children.next().filter(|_| children.next().is_none()).map(|(index, _)| index)
    }

    /// An element and those around it, with their names.
    fn lineage(&self, index: usize) -> impl Iterator<Item = (usize, &str)> {
        let key = |index: usize| self.elements.get_index(index).map(|(key, _)| (index, key));
        std::iter::successors(key(index), move |(_, (parent, _))| key((*parent)?))
            .map(|(index, (_, name))| (index, name.as_str()))
    }

    fn spell(&self, index: usize) -> String {
        let mut steps: Vec<_> = self.lineage(index).map(|(_, name)| Path::step(name)).collect();
        steps.reverse();
        steps.join(".")
    }
}

impl Element {
    fn has_members(&self) -> bool {
        self.has_attributes || self.has_children
    }
}
