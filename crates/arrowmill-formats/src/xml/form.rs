//! From a survey to the names and nesting that the elements get.

use std::collections::{HashMap, HashSet};

use arrow::datatypes::{DataType, Fields, Schema};

use super::survey::{ByName, Element, Seen};
use super::tree::Name;
use crate::json::shape::{KeyLimit, Member, Members, Object, Shape, kind};
use crate::json::{Settings, TYPED_LEVELS, VALUE_COLUMN};
use crate::names;

/// The column for the names of records that have several.
const ELEMENT_COLUMN: &str = "element";

/// The form of the records.
#[derive(Debug)]
pub(super) struct RecordForm {
    pub(super) form: Form,
    /// The name of the first record of the survey.
    pub(super) name: Option<Name<'static>>,
    /// The column for a record's name, if the survey saw several.
    pub(super) name_column: Option<String>,
}

/// How the elements or attributes at one place are spelled as JSON.
#[derive(Debug, Default)]
pub(super) struct Form {
    /// The name of its field.
    pub(super) key: String,
    /// Its name in messages and in `types`, without the `[]` of a list.
    pub(super) path: String,
    pub(super) is_list: bool,
    /// Without members, it is its text.
    pub(super) has_members: bool,
    /// The field for its text beside members.
    pub(super) text_key: Option<String>,
    pub(super) members: Vec<Form>,
    pub(super) positions: ByName<'static, usize>,
    /// The members that `types` declares and the survey did not meet, by local name.
    pub(super) declared: HashMap<String, usize>,
}

impl Form {
    /// The path of its member `key`.
    pub(super) fn path_of(&self, key: &str) -> String {
        match (self.path.as_str(), self.is_list) {
            ("", _) => key.to_owned(),
            (path, true) => format!("{path}[].{key}"),
            (path, false) => format!("{path}.{key}"),
        }
    }
}

/// What the options and the target say about one place.
struct Hints<'a> {
    /// What follows its path in the names that `types` has.
    declared: Vec<&'a str>,
    target: Option<&'a DataType>,
    level: usize,
    limit: KeyLimit,
}

/// The form of the records that a survey has `seen`, and their shape as JSON.
pub(super) fn settle(
    seen: &Seen,
    settings: &Settings,
    target: Option<&Schema>,
) -> (RecordForm, Shape) {
    let named = settings.declaring.strings.named_types();
    let target = target.map(|schema| DataType::Struct(schema.fields().clone()));
    let hints = Hints {
        declared: named.iter().map(|(path, _)| path.as_str()).collect(),
        target: target.as_ref(),
        level: 0,
        limit: KeyLimit::of_records(settings.limits.keys),
    };
    let (mut form, record) = (Form::default(), &seen.record);
    let mut shapes = settle_members(&mut form, record, &hints);
    let name_column = seen.has_several_names.then(|| {
        let mut key = ELEMENT_COLUMN.to_owned();
        while shapes.iter().any(|(taken, _)| names::equal_ignoring_case(taken, &key)) {
            key.insert(0, '_');
        }
        let names =
            Shape { kinds: kind::STRING | kind::TEXT, count: record.count, ..Shape::default() };
        shapes.insert(0, (key.clone(), names));
        form.declared.remove(&key);
        key
    });
    (RecordForm { form, name: seen.name.clone(), name_column }, object(record, shapes, hints.limit))
}

/// Completes `form`, which has its names, and gives the shape.
fn settle_one(form: &mut Form, element: &Element, mut hints: Hints<'_>) -> Shape {
    let items = match hints.target {
        Some(
            DataType::List(items)
            | DataType::LargeList(items)
            | DataType::ListView(items)
            | DataType::LargeListView(items)
            | DataType::FixedSizeList(items, _),
        ) => Some(items.data_type()),
        _ => None,
    };
    form.is_list =
        element.repeats || items.is_some() || hints.declared.iter().any(|it| it.starts_with("[]"));
    let level = hints.level;
    if form.is_list {
        hints.declared = hints.declared.iter().filter_map(|rest| rest.strip_prefix("[]")).collect();
        (hints.target, hints.level) = (items, level + 1);
    }
    hints.declared = hints.declared.iter().filter_map(|rest| rest.strip_prefix('.')).collect();
    let is_nested = matches!(hints.target, Some(DataType::Struct(_) | DataType::Map(..)));
    let mut shape = match element.members.is_empty() && hints.declared.is_empty() && !is_nested {
        true => text(element),
        false => {
            let members = settle_members(form, element, &hints);
            within(hints.level, object(element, members, hints.limit))
        }
    };
    if form.is_list {
        let (count, bytes, items) = (shape.count, shape.bytes, Some(Box::new(shape)));
        shape =
            within(level, Shape { kinds: kind::ARRAY, count, bytes, items, ..Shape::default() });
    }
    shape
}

/// Gives `form` its members, and gives their keys and shapes. `hints.declared` start at those keys.
fn settle_members(form: &mut Form, element: &Element, hints: &Hints<'_>) -> Vec<(String, Shape)> {
    let keys = keys(element);
    let key_refs: Vec<_> = keys.iter().map(String::as_str).collect();
    let positions: HashMap<_, _> = key_refs.iter().copied().zip(0_usize..).collect();
    let text_key = if positions.contains_key(VALUE_COLUMN) { "#text" } else { VALUE_COLUMN };
    let (mut declared, mut unseen) = (vec![Vec::new(); keys.len()], Vec::new());
    for path in &hints.declared {
        // A name may hold dots, so the longest that fits is meant.
        let mut ends =
            [path.len()].into_iter().chain(path.rmatch_indices(['.', '[']).map(|it| it.0));
        match ends.find_map(|end| Some((*positions.get(&path[..end])?, &path[end..]))) {
            Some((position, rest)) => declared[position].push(rest),
            None => unseen.push(*path),
        }
    }
    let no_fields = Fields::empty();
    let fields =
        if let Some(DataType::Struct(fields)) = hints.target { fields } else { &no_fields };
    let field_names: Vec<_> = fields.iter().map(|field| field.name().as_str()).collect();
    let targets = names::pair(&key_refs, &field_names);

    let mut shapes = Vec::new();
    for (index, ((name, member), declared)) in element.members.iter().zip(declared).enumerate() {
        let key = &keys[index];
        let target = targets[index].map(|found| fields[found].data_type());
        let hints = Hints { declared, target, level: hints.level + 1, limit: hints.limit.below() };
        let mut inner = Form { key: key.clone(), path: form.path_of(key), ..Form::default() };
        shapes.push((key.clone(), settle_one(&mut inner, member, hints)));
        form.positions.insert(name.clone(), index);
        form.members.push(inner);
    }
    let is_bare = hints.level == 0 && keys.is_empty() && element.count > 0;
    if element.has_text || is_bare {
        shapes.push((text_key.to_owned(), text(element)));
    }
    form.has_members = true;
    form.text_key =
        (element.has_text || is_bare || unseen.contains(&text_key)).then(|| text_key.to_owned());
    for key in unseen.into_iter().filter(|key| *key != text_key) {
        form.declared.insert(key.to_owned(), form.members.len());
        form.members.push(Form { key: key.to_owned(), path: form.path_of(key), ..Form::default() });
    }
    shapes
}

/// A distinct key for each member: its local name where that will do. Else an attribute gets `@`, a
/// name keeps its prefix, and what still clashes is numbered.
fn keys(element: &Element) -> Vec<String> {
    let mut counts: HashMap<_, usize> = HashMap::new();
    for name in element.members.keys() {
        *counts.entry((name.is_attribute, &*name.local)).or_default() += 1;
    }
    let wanted: Vec<_> = (element.members.iter())
        .map(|(name, member)| {
            let count =
                |is_attribute| counts.get(&(is_attribute, &*name.local)).map_or(0, |it| *it);
            let mark = if name.is_attribute && count(false) > 0 { "@" } else { "" };
            let name =
                if count(name.is_attribute) > 1 { member.spelling.as_str() } else { &name.local };
            format!("{mark}{name}")
        })
        .collect();
    let mut taken: HashSet<_> = wanted.iter().cloned().collect();
    let mut numbers: HashMap<&str, usize> = HashMap::new();
    let distinct = wanted.iter().map(|key| {
        let number = numbers.entry(key).or_default();
        loop {
            *number += 1;
            match (*number, format!("{key}_{number}")) {
                (1, _) => return key.clone(),
                (_, numbered) if taken.insert(numbered.clone()) => return numbered,
                _ => {}
            }
        }
    });
    distinct.collect()
}

fn text(element: &Element) -> Shape {
    let Element { count, bytes, text: strings, .. } = *element;
    Shape { kinds: kind::STRING, count, bytes: bytes + 2 * count, strings, ..Shape::default() }
}

fn object(element: &Element, shapes: Vec<(String, Shape)>, limit: KeyLimit) -> Shape {
    let spelled =
        |(key, shape): &(String, Shape)| shape.bytes + (key.len() as u64 + 4) * shape.count;
    let bytes = shapes.iter().map(spelled).sum::<u64>() + 2 * element.count;
    let members = shapes.into_iter().zip(0..).map(|((key, shape), position)| {
        (key.into_boxed_str(), Member { first_seen: (0, position), shape })
    });
    let mut object = Object::Struct(members.collect::<Members>());
    object.keep_within(limit);
    let object = Some(Box::new(object));
    Shape { kinds: kind::OBJECT, count: element.count, bytes, object, ..Shape::default() }
}

/// A list or a struct at `level`, which is JSON text if that is too far down.
fn within(level: usize, shape: Shape) -> Shape {
    let Shape { count, bytes, .. } = shape;
    if level > TYPED_LEVELS {
        Shape { kinds: kind::TEXT, count, bytes, ..Shape::default() }
    } else {
        shape
    }
}
