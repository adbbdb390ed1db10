//! Spelling records as JSON, by their form.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexMap;

use super::finder::Span;
use super::form::{Form, RecordForm};
use super::survey::ByName;
use super::tokens::is_blank;
use super::tree::{self, Tree};
use crate::document::Part;
use crate::json::{Record, RecordText, VALUE_COLUMN, Visitor, push_string, visit_sound};
use crate::{Error, ErrorKind, Notice, Place, Result};

/// The records of one part.
pub(super) struct Rendered<'a> {
    file: &'a Arc<str>,
    source: &'a str,
    json: String,
    /// Where each stands in `json`, and in `source`.
    records: Vec<(Record, Range<usize>)>,
    notices: Vec<Notice>,
}

impl<'a> Rendered<'a> {
    /// Fails at the first record that has something which `form` lacks.
    pub(super) fn new(part: &'a Part<Span>, form: &RecordForm, is_surveyed: bool) -> Result<Self> {
        let (file, source) = (&part.piece.file, tree::text_of(part));
        let mut renderer = Renderer {
            json: String::with_capacity(source.len()),
            members: Vec::new(),
            mixed: IndexMap::new(),
            line: 0,
            is_surveyed,
        };
        let mut records = Vec::with_capacity(part.records.len());
        tree::for_each(part, source, |tree, span, line| {
            let start = renderer.json.len();
            renderer.line = line;
            renderer.record(tree, form)?;
            if i32::try_from(renderer.json.len()).is_err() {
                return Err(Error::failed(
                    "the values of an XML record cannot be longer than 2GiB",
                ));
            }
            records.push((Record { bytes: start..renderer.json.len(), line }, span.bytes.clone()));
            Ok(())
        })?;
        let notices = renderer.mixed.into_iter().map(|(column, (line, count))| {
            let message = "text is mixed with elements, so it is kept with their text in it and \
                           without their tags. `add_columns=_raw` keeps the markup.";
            Notice::new(message, Place::file(Arc::clone(file)).line(line).column(column))
                .counting(count, "value")
        });
        Ok(Self { file, source, notices: notices.collect(), json: renderer.json, records })
    }
}

impl RecordText for Rendered<'_> {
    fn text(&self) -> &str {
        &self.json
    }

    fn visit(&self, visitor: &mut impl Visitor) -> Result<Vec<Notice>> {
        visit_sound(&self.json, self.records.iter().map(|(record, _)| record.clone()), visitor)?;
        Ok(self.notices.clone())
    }

    fn place(&self, line: Option<u64>) -> Place {
        Place { line, ..Place::file(Arc::clone(self.file)) }
    }

    fn raw(&self, record: &Record) -> Cow<'_, str> {
        let index = self.records.partition_point(|(it, _)| it.bytes.start < record.bytes.start);
        let raw = self.records.get(index).and_then(|(_, bytes)| self.source.get(bytes.clone()));
        raw.unwrap_or_default().into()
    }
}

struct Renderer {
    json: String,
    /// The members of the elements that are being written: their place in the form, and their node.
    members: Vec<(usize, usize)>,
    /// For each path with mixed content, its first line and its count.
    mixed: IndexMap<String, (u64, u64)>,
    line: u64,
    is_surveyed: bool,
}

impl Renderer {
    fn record(&mut self, tree: &Tree<'_>, form: &RecordForm) -> Result<()> {
        let record = tree.node(0);
        self.json.push('{');
        if let Some(column) = &form.name_column {
            self.key(column);
            push_string(record.spelling, &mut self.json);
        } else if form.name.as_ref().is_some_and(|name| *name != record.name) {
            let found =
                format!("the record `<{}>` has another name than earlier ones", record.spelling);
            return Err(self.surprise(found, "End `path` in one name, with its prefix.".to_owned()));
        }
        self.members(tree, 0, &form.form)?;
        self.json.push('}');
        Ok(())
    }

    fn value(&mut self, tree: &Tree<'_>, index: usize, form: &Form) -> Result<()> {
        match (tree.members(index).next(), tree.text(index)) {
            (None, None) => self.json.push_str("null"),
            (None, Some(text)) if !form.has_members => push_string(text, &mut self.json),
            _ => {
                self.json.push('{');
                self.members(tree, index, form)?;
                self.json.push('}');
            }
        }
        Ok(())
    }

    fn members(&mut self, tree: &Tree<'_>, index: usize, form: &Form) -> Result<()> {
        let first = self.members.len();
        for member in tree.members(index) {
            self.members.push((self.position(tree, member, form)?, member));
        }
        self.members[first..].sort_unstable();
        let end = self.members.len();
        for at in first..end {
            let (position, member) = self.members[at];
            let inner = &form.members[position];
            if at == first || self.members[at - 1].0 != position {
                self.key(&inner.key);
                self.json.extend(inner.is_list.then_some('['));
            } else if inner.is_list {
                self.json.push(',');
            } else {
                let (name, path) = (tree.node(member).spelling, &inner.path);
                let example =
                    inner.members.first().map_or(String::new(), |it| format!(".{}", it.key));
                let help = format!("Declare a list, as in `types.{path}[]{example}=text`.");
                let found = format!("`<{name}>` repeats, as it does in none of the earlier rows");
                return Err(self.surprise(found, help).at(Place::default().column(path)));
            }
            self.value(tree, member, inner)?;
            if inner.is_list && (at + 1 == end || self.members[at + 1].0 != position) {
                self.json.push(']');
            }
        }
        self.members.truncate(first);
        let Some(text) = tree.text(index).filter(|text| !is_blank(text)) else { return Ok(()) };
        let Some(key) = &form.text_key else {
            let is_taken = form.members.iter().any(|member| member.key == VALUE_COLUMN);
            let path = form.path_of(if is_taken { "#text" } else { VALUE_COLUMN });
            return Err(self.unknown(&format!("text in `<{}>`", tree.node(index).spelling), path));
        };
        if tree.node(index).has_children {
            self.mixed.entry(form.path_of(key)).or_insert((self.line, 0)).1 += 1;
        }
        self.key(key);
        push_string(text, &mut self.json);
        Ok(())
    }

    /// The place of the node `member` among the members of `form`.
    fn position(&self, tree: &Tree<'_>, member: usize, form: &Form) -> Result<usize> {
        let node = tree.node(member);
        let positions: &ByName<'_, usize> = &form.positions;
        let found = positions.get(&node.name).or_else(|| form.declared.get(&*node.name.local));
        found.copied().ok_or_else(|| {
            let what = if node.name.is_attribute { "attribute" } else { "element" };
            self.unknown(&format!("the {what} `{}`", node.spelling), form.path_of(&node.name.local))
        })
    }

    fn key(&mut self, key: &str) {
        self.json.extend((!self.json.ends_with('{')).then_some(','));
        push_string(key, &mut self.json);
        self.json.push(':');
    }

    fn unknown(&self, what: &str, path: String) -> Error {
        let found =
            format!("{what} is in none of the earlier rows, from which the columns were guessed");
        let help = format!("Declare it, as in `types.{path}=text`.");
        self.surprise(found, help).at(Place::default().column(path))
    }

    /// The error for something that the survey did not meet.
    fn surprise(&self, found: String, help: String) -> Error {
        match self.is_surveyed {
            true => Error::failed("the record was not like this when the file was surveyed")
                .with_help("Run again once the file has stopped changing."),
            false => Error::new(ErrorKind::Contradicted, found).with_help(help),
        }
    }
}
