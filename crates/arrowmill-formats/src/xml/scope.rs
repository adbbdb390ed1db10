//! What an element inherits from those around it.

use std::borrow::Cow;
use std::sync::Arc;

use super::entities::Entities;
use super::tokens::{Tag, split_name};
use crate::{Error, Result};

const SCHEMA_INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";
/// Bounds the time that looking a prefix up takes.
const MOST_BINDINGS: usize = 1000;

/// The entities, the namespaces and the treatment of white space at some place.
#[derive(Debug, Clone, Default)]
pub(super) struct Scope<'a> {
    pub(super) entities: Arc<Entities>,
    /// Prefixes and their namespaces, innermost last.
    pub(super) bindings: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    /// Whether `xml:space` is `preserve`.
    pub(super) keeps_space: bool,
}

/// What an attribute is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Data,
    /// `xsi:nil`.
    Nil,
    /// Another attribute for a schema, such as `xsi:type`.
    Schema,
    /// `xmlns` or `xml:space`.
    Scope,
}

impl<'a> Scope<'a> {
    /// Takes in what `tag` declares, and tells whether it declares anything.
    pub(super) fn enter(&mut self, tag: Tag<'a>) -> Result<bool> {
        let mut has_changed = false;
        for attribute in tag.attributes() {
            let (name, value) = attribute?;
            match split_name(name) {
                ("xml", "space") => self.keeps_space = value == "preserve",
                (prefix @ "", "xmlns") | ("xmlns", prefix) => self.bind(prefix, value)?,
                _ => continue,
            }
            has_changed = true;
        }
        Ok(has_changed)
    }

    fn bind(&mut self, prefix: &'a str, value: &'a str) -> Result<()> {
        if self.bindings.len() >= MOST_BINDINGS {
            return Err(Error::failed(format!(
                "over {MOST_BINDINGS} namespaces are declared at once"
            )));
        }
        let mut namespace = Cow::Borrowed(value);
        if value.contains('&') {
            namespace = Cow::Owned(String::new());
            self.entities.append_attribute(value, namespace.to_mut())?;
        }
        self.bindings.push((prefix.into(), namespace));
        Ok(())
    }

    /// The namespace of `prefix`. One that is not declared stands for itself, since fragments that
    /// were cut out of larger documents have them.
    pub(super) fn namespace(&self, prefix: &'a str) -> Cow<'a, str> {
        let binding = self.bindings.iter().rev().find(|(bound, _)| bound == prefix);
        binding.map_or(prefix.into(), |(_, namespace)| namespace.clone())
    }

    /// What the attribute called `name` is for.
    pub(super) fn purpose(&self, name: &'a str) -> Purpose {
        match split_name(name) {
            ("", "xmlns") | ("xmlns", _) | ("xml", "space") => Purpose::Scope,
            ("", _) => Purpose::Data,
            (prefix, local) => match (&*self.namespace(prefix), local) {
                (SCHEMA_INSTANCE | "xsi", "nil") => Purpose::Nil,
                (SCHEMA_INSTANCE | "xsi", _) => Purpose::Schema,
                _ => Purpose::Data,
            },
        }
    }

    /// The same scope, borrowing from this one.
    pub(super) fn borrowed(&self) -> Scope<'_> {
        let bindings =
            self.bindings.iter().map(|(prefix, it)| ((&**prefix).into(), (&**it).into()));
        Scope {
            entities: Arc::clone(&self.entities),
            bindings: bindings.collect(),
            keeps_space: self.keeps_space,
        }
    }

    pub(super) fn into_owned(self) -> Scope<'static> {
        let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        let bindings = self.bindings.into_iter().map(|(prefix, it)| (owned(prefix), owned(it)));
        Scope {
            entities: self.entities,
            bindings: bindings.collect(),
            keeps_space: self.keeps_space,
        }
    }
}
