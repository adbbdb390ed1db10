//! Folders named `key=value`, as Hive, Spark and pyarrow write them.

use std::path::{Component, Path};

use percent_encoding::percent_decode_str;

use super::{Member, Partitions};
use crate::{Error, Notice, Result, names};

/// How Hive spells NULL in a folder's name.
const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// One key, and what each file's folders say of it.
#[derive(Debug)]
pub(super) struct Key {
    pub name: String,
    /// For each file: nothing if no folder has the key, else the value, which may be NULL.
    pub values: Vec<Option<Option<String>>>,
}

impl Key {
    /// The value for each file, NULL where there is none.
    pub fn cells(&self) -> Vec<Option<&str>> {
        self.values.iter().map(|value| value.as_ref()?.as_deref()).collect()
    }

    /// The warning for files that lie outside the folders of this key.
    pub fn gaps(&self, members: &[Member]) -> Option<Notice> {
        let mut outside = members.iter().zip(&self.values).filter(|(_, value)| value.is_none());
        let place = outside.next()?.0.place().column(&self.name);
        let message = "other files lie in a folder for this column and this one does not, so it \
                       is NULL. Name the keys you want in `partitions`, or set it to `false`.";
        let mut notice = Notice::new(message, place);
        notice.count += outside.count() as u64;
        Some(notice)
    }
}

/// The keys that become columns: in the order of the option, or else as they are first met.
pub(super) fn keys(members: &[Member], option: Option<&Partitions>) -> Result<Vec<Key>> {
    match option {
        Some(Partitions::Beneath(false)) => Ok(Vec::new()),
        Some(Partitions::Named(wanted)) => wanted.iter().map(|name| named(members, name)).collect(),
        None | Some(Partitions::Beneath(true)) => beneath(members),
    }
}

fn beneath(members: &[Member]) -> Result<Vec<Key>> {
    let mut keys: Vec<Key> = Vec::new();
    for (index, member) in members.iter().enumerate() {
        let pairs: Vec<_> = folders(member).take(member.depth).filter_map(pair).collect();
        for (name, value) in pairs.into_iter().rev() {
            let known = keys.iter().position(|key| names::equal_ignoring_case(&key.name, &name));
            let at = known.unwrap_or_else(|| {
                keys.push(Key { name, values: vec![None; members.len()] });
                keys.len() - 1
            });
            let key = &mut keys[at];
            if *key.values[index].get_or_insert_with(|| value.clone()) != value {
                return Err(Error::failed("two of its folders give this column different values")
                    .at(member.place().column(&key.name))
                    .with_help("Name the key in `partitions` to take the inner folder's value."));
            }
        }
    }
    Ok(keys)
}

fn named(members: &[Member], name: &str) -> Result<Key> {
    let value = |member| {
        let mut pairs = folders(member).filter_map(pair);
        pairs.find(|(key, _)| names::equal_ignoring_case(key, name)).map(|(_, value)| value)
    };
    let values: Vec<_> = members.iter().map(value).collect();
    if values.iter().any(Option::is_some) {
        return Ok(Key { name: name.to_owned(), values });
    }
    let there: Vec<_> = members.iter().take(1).flat_map(folders).filter_map(pair).collect();
    Err(Error::invalid(format!("no file lies in a folder named `{name}=...`"))
        .with_help(names::suggest(name, there.iter().map(|(key, _)| key.as_str())))
        .under("partitions"))
}

/// The names of a file's folders, from the inside out.
fn folders(member: &Member) -> impl Iterator<Item = &str> {
    Path::new(&**member.input.name()).components().rev().skip(1).map_while(|part| match part {
        Component::Normal(name) => name.to_str(),
        _ => None,
    })
}

fn pair(folder: &str) -> Option<(String, Option<String>)> {
    let (key, value) = folder.split_once('=').filter(|(key, _)| !key.is_empty())?;
    Some((unescaped(key), (value != NULL).then(|| unescaped(value))))
}

/// What does not decode to UTF-8 was never escaped, as in `rise=5%ab`.
fn unescaped(text: &str) -> String {
    percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), Into::into)
}
