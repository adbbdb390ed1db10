//! One combination of values, and how it is shown.

use std::collections::HashSet;
use std::fmt;
use std::ops::Index;
use std::sync::Arc;

use arrowmill_core::mask::mask;
use arrowmill_formats::{Error, Result};
use serde::{Serialize, Serializer};
use twox_hash::XxHash64;

/// The report has an entry for each.
const MOST_TASKS: usize = 1_000_000;
/// Databases limit the length of the name under which a position is stored.
const LONGEST_TAG: usize = 120;

pub(super) struct List {
    pub(super) name: String,
    pub(super) values: Vec<String>,
}

/// One value of each list of an [`Each`](crate::Each): `&task["day"]`.
///
/// It displays as `day=monday, shop=7` and serialises as a map, both with passwords masked.
#[derive(Clone)]
pub struct Task {
    lists: Arc<[List]>,
    index: usize,
}

impl Task {
    /// Every combination.
    pub(super) fn all(lists: Vec<List>) -> Result<impl ExactSizeIterator<Item = Self>> {
        let mut names = HashSet::new();
        for List { name, values } in &lists {
            if !names.insert(name) {
                return Err(Error::invalid(format!("two lists are called `{name}`")));
            }
            let mut seen = HashSet::new();
            if let Some(value) = values.iter().find(|value| !seen.insert(*value)) {
                return Err(Error::invalid(format!("{} is listed twice", pair(name, value)))
                    .with_help("List it once, or its rows would be loaded twice."));
            }
        }
        let count = lists.iter().fold(1_usize, |count, it| count.saturating_mul(it.values.len()));
        if count > MOST_TASKS {
            return Err(Error::invalid(format!("the lists make more than {MOST_TASKS} tasks"))
                .with_help("Share them out among several runs."));
        }
        let lists: Arc<[List]> = lists.into();
        Ok((0..count).map(move |index| Self { lists: Arc::clone(&lists), index }))
    }

    /// Its place among the tasks, counted from 0.
    pub fn position(&self) -> usize {
        self.index
    }

    /// Each list's name, with this task's value of it.
    pub fn values(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lists.iter().enumerate().map(|(at, list)| {
            let later: usize = self.lists[at + 1..].iter().map(|it| it.values.len()).product();
            (&*list.name, &*list.values[self.index / later % list.values.len()])
        })
    }

    /// What is added to the job's name. Positions are stored under it, so it must never change.
    pub(super) fn tag(&self) -> String {
        let mut pairs: Vec<_> = self.values().map(|(name, value)| pair(name, value)).collect();
        pairs.sort();
        let tag = pairs.join(",");
        if tag.len() <= LONGEST_TAG {
            return format!("[{tag}]");
        }
        let start = &tag[..tag.floor_char_boundary(LONGEST_TAG - 20)];
        format!("[{start}~{:016x}]", XxHash64::oneshot(0, tag.as_bytes()))
    }

    /// A number that stands for its values in a file's name.
    pub(super) fn fingerprint(&self) -> u64 {
        XxHash64::oneshot(
            0,
            serde_json::json!(Vec::from_iter(self.values())).to_string().as_bytes(),
        )
    }

    /// `text` without this task's secret values, which a path or a server's answer may repeat.
    pub(super) fn hide(&self, text: &str) -> String {
        let values = self.values().filter(|(_, value)| !value.is_empty());
        values.fold(text.to_owned(), |text, (name, value)| text.replace(value, &shown(name, value)))
    }

    /// The same for an error.
    pub(super) fn hide_in(&self, error: Error) -> Error {
        let mut place = error.place().clone();
        place.file = place.file.map(|file| self.hide(&file).into());
        let mut hidden = Error::new(error.kind(), self.hide(error.message())).at(place);
        if let Some(help) = error.help() {
            hidden = hidden.with_help(self.hide(help));
        }
        if let Some(excerpt) = error.excerpt() {
            hidden = hidden.with_excerpt(excerpt.clone());
        }
        error.keys().iter().rev().fold(hidden, Error::under)
    }
}

/// A value without its password, or nothing of it if the name says that it is a secret.
fn shown(name: &str, value: &str) -> String {
    let probe = format!("{name}=x");
    if mask(&probe) == probe { mask(value) } else { "***".to_owned() }
}

fn pair(name: &str, value: &str) -> String {
    let value = shown(name, value);
    let is_awkward = |c: char| c.is_ascii_control() || " ,\"[]".contains(c);
    match value.is_empty() || value.contains(is_awkward) {
        true => format!("{name}={}", serde_json::json!(value)),
        false => format!("{name}={value}"),
    }
}

impl Index<&str> for Task {
    type Output = str;

    /// The value of the list `name`. It panics if there is no such list.
    fn index(&self, name: &str) -> &str {
        let found = self.values().find(|(known, _)| *known == name);
        found.unwrap_or_else(|| panic!("no list is called `{name}`")).1
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<_> = self.values().map(|(name, value)| pair(name, value)).collect();
        f.write_str(&pairs.join(", "))
    }
}

impl fmt::Debug for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Task({self})")
    }
}

impl Serialize for Task {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.values().map(|(name, value)| (name, shown(name, value))))
    }
}
