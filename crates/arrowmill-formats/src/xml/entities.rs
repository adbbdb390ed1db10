//! References, and the entities that a DOCTYPE declares.
//!
//! quick-xml passes over a DOCTYPE without reading it. Nothing here opens a file or an address: a
//! reference that would need it is an error.

use std::collections::HashMap;

use super::tokens::{SPACE, is_name, lone_ampersand, malformed};
use crate::{ByteSize, Error, Result};

/// How much text the entities of a DOCTYPE may stand for together, and those of one record.
pub(super) const MOST_EXPANSION: usize = 16 << 20;
/// How deep entities may refer to one another.
const MOST_LEVELS: usize = 16;

/// The text of each entity, or the error for using it.
#[derive(Debug, Default)]
pub(super) struct Entities {
    texts: HashMap<String, Result<String>>,
    /// Whether the DOCTYPE gives some attribute a default value.
    pub(super) has_defaults: bool,
}

/// The error for entities that stand for too much text.
pub(super) fn too_much_expansion() -> Error {
    let limit = ByteSize::from(MOST_EXPANSION as u64);
    Error::failed(format!("the expansion of entities is over the limit of {limit}"))
        .with_help("If the file can be trusted, expand them first, as `xmllint --noent` does.")
}

impl Entities {
    /// Reads what follows `<!DOCTYPE`.
    pub(super) fn declared_in(doctype: &str) -> Self {
        let (mut entities, mut values) = (Self::default(), HashMap::new());
        let mut order = Vec::new();
        let mut rest = split_outside_quotes(doctype, '[').1;
        while let Some((_, markup)) = rest.split_once('<') {
            let ending =
                [("!--", "-->"), ("?", "?>")].into_iter().find(|it| markup.starts_with(it.0));
            if let Some((_, ending)) = ending {
                rest = markup.split_once(ending).unwrap_or_default().1;
                continue;
            }
            let declaration;
            (declaration, rest) = split_outside_quotes(markup, '>');
            entities.has_defaults |=
                declaration.starts_with("!ATTLIST") && declaration.contains(QUOTES);
            let entity = declaration.strip_prefix("!ENTITY").unwrap_or_default();
            if let Some((name, definition)) = entity.trim_matches(SPACE).split_once(SPACE) {
                let definition = definition.trim_start_matches(SPACE);
                let value = definition.strip_prefix(QUOTES).and_then(|it| it.strip_suffix(QUOTES));
                values.entry(name).or_insert(value);
                order.push(name);
            }
        }
        let mut room = MOST_EXPANSION;
        order.into_iter().for_each(|name| entities.settle(name, &values, &mut room, 0));
        entities
    }

    /// Works out the text of `name`, after those that it refers to. `None` is an external value.
    fn settle(
        &mut self,
        name: &str,
        values: &HashMap<&str, Option<&str>>,
        room: &mut usize,
        level: usize,
    ) {
        let Some(value) = values.get(name).filter(|_| !self.texts.contains_key(name)) else {
            return;
        };
        let refuse = |why: &str| Error::failed(format!("the entity `&{name};` {why}"));
        // This is what a reference from inside its own text meets.
        self.texts.insert(name.to_owned(), Err(refuse("refers to itself, or nests too deep")));
        let text = match value {
            None => Err(refuse("is external, and external entities are never read")
                .with_help("Put its text in the place of the reference.")),
            Some(value)
                if ["<", "&#60;", "&#x3C;", "&#x3c;"].iter().any(|it| value.contains(it)) =>
            {
                Err(refuse("holds markup, which is not expanded")
                    .with_help("Put its text in the place of the reference."))
            }
            Some(_) if level >= MOST_LEVELS => return,
            Some(value) => {
                references(value).for_each(|inner| self.settle(inner, values, room, level + 1));
                self.expand(value, room)
            }
        };
        self.texts.insert(name.to_owned(), text);
    }

    fn expand(&self, value: &str, room: &mut usize) -> Result<String> {
        *room = room.checked_sub(self.expansion(value)).ok_or_else(too_much_expansion)?;
        // Character references are replaced when an entity is declared, and again when it is used.
        let value = value.replace("&#38;", "&").replace("&#x26;", "&");
        let mut text = String::new();
        self.append_with(&value, &mut text, push_lines)?;
        Ok(text)
    }

    /// How many bytes the declared entities that `text` refers to stand for.
    pub(super) fn expansion(&self, text: &str) -> usize {
        if self.texts.is_empty() {
            return 0;
        }
        let texts = references(text).filter_map(|name| self.texts.get(name)?.as_ref().ok());
        texts.fold(0, |sum, text| sum.saturating_add(text.len()))
    }

    /// Appends what `&name;` stands for.
    pub(super) fn append(&self, name: &str, out: &mut String) -> Result<()> {
        if let Some(number) = name.strip_prefix('#') {
            let (digits, radix) = number.strip_prefix('x').map_or((number, 10), |hex| (hex, 16));
            let code = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
            let character = code.and_then(char::from_u32).filter(|it| *it != '\0');
            out.push(character.ok_or_else(|| malformed(format!("`&{name};` is no character")))?);
        } else if let Some(text) = quick_xml::escape::resolve_xml_entity(name) {
            out.push_str(text);
        } else if let Some(text) = self.texts.get(name) {
            out.push_str(text.as_ref().map_err(Error::clone)?);
        } else if is_name(name) {
            return Err(Error::failed(format!(
                "the entity `&{name};` is not declared in the file"
            ))
            .with_help(
                "An external DTD is never read: declare it in the DOCTYPE, or replace it.",
            ));
        } else {
            return Err(lone_ampersand());
        }
        Ok(())
    }

    /// Refuses what [`append`](Self::append) would, without copying an entity's text.
    pub(super) fn check(&self, name: &str) -> Result<()> {
        match self.texts.get(name) {
            Some(Ok(_)) => Ok(()),
            _ => self.append(name, &mut String::new()),
        }
    }

    /// The same for each reference in the value of an attribute.
    pub(super) fn check_attribute(&self, spelling: &str) -> Result<()> {
        (spelling.split('&').skip(1))
            .try_for_each(|rest| self.check(rest.split_once(';').ok_or_else(lone_ampersand)?.0))
    }

    /// Appends the value of an attribute, in which a tab or a line end is a space.
    pub(super) fn append_attribute(&self, spelling: &str, out: &mut String) -> Result<()> {
        if self.expansion(spelling) > MOST_EXPANSION {
            return Err(too_much_expansion());
        }
        self.append_with(spelling, out, |plain, out| match plain.contains(&SPACE[1..]) {
            true => out.push_str(&plain.replace("\r\n", " ").replace(SPACE, " ")),
            false => out.push_str(plain),
        })
    }

    fn append_with(
        &self,
        mut text: &str,
        out: &mut String,
        push: fn(&str, &mut String),
    ) -> Result<()> {
        while let Some((plain, reference)) = text.split_once('&') {
            push(plain, out);
            let (name, rest) = reference.split_once(';').ok_or_else(lone_ampersand)?;
            self.append(name, out)?;
            text = rest;
        }
        push(text, out);
        Ok(())
    }
}

/// Appends `text` with each line end as LF, as XML demands.
pub(super) fn push_lines(text: &str, out: &mut String) {
    match text.contains('\r') {
        true => out.push_str(&text.replace("\r\n", "\n").replace('\r', "\n")),
        false => out.push_str(text),
    }
}

const QUOTES: [char; 2] = ['"', '\''];

/// The names that `text` refers to, also by way of an escaped `&`.
fn references(text: &str) -> impl Iterator<Item = &str> {
    text.split('&').skip(1).filter_map(|rest| {
        let rest = rest.strip_prefix("#38;").or(rest.strip_prefix("#x26;")).unwrap_or(rest);
        Some(rest.split_once(';')?.0)
    })
}

/// What stands before and after the first `separator` outside quotes.
fn split_outside_quotes(text: &str, separator: char) -> (&str, &str) {
    let mut open = None;
    let is_separator = |next: char| {
        match open {
            Some(quote) if quote == next => open = None,
            None if QUOTES.contains(&next) => open = Some(next),
            _ => {}
        }
        open.is_none() && next == separator
    };
    text.split_once(is_separator).unwrap_or((text, ""))
}
