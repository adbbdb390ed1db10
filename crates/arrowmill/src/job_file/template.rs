//! A job in text that is built anew for each task, and what its text tells about sharing.

use std::path::Path;

use arrowmill_core::Job;
use arrowmill_formats::{Error, Result};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::JobFile;
use super::assemble::{Assembled, assemble};
use super::node::{Content, Entry, Node};
use super::paths::Location;
use super::transforms::is_sql;
use super::variables::Variables;
use crate::each::{Made, Scope};
use crate::{Sharing, Task};

/// A job file or the arguments of `copy`, with variables that each task fills in.
pub struct Template {
    root: Node,
    variables: Variables,
    file: Option<JobFile>,
}

impl From<JobFile> for Template {
    fn from(file: JobFile) -> Self {
        Self { root: file.root.clone(), variables: file.variables.clone(), file: Some(file) }
    }
}

impl Template {
    pub(super) fn new(root: Node, variables: Variables) -> Self {
        Self { root, variables, file: None }
    }

    /// The task's job.
    pub fn assemble(&self, task: &Task) -> Result<Assembled> {
        let variables = self.variables_of(task);
        match &self.file {
            Some(file) => JobFile { variables, ..file.clone() }.assemble(),
            None => assemble(Job::new(), &variables.expand(&self.root)?, Path::new(""), &variables),
        }
    }

    /// `text` with each `${NAME}` replaced as it is for the task's job.
    pub fn expand(&self, text: &str, task: &Task) -> Result<String> {
        self.variables_of(task).expand_text(text)
    }

    /// See [`JobFile::locate`].
    pub fn locate(&self, error: Error) -> Error {
        match &self.file {
            Some(file) => file.locate(error),
            None => error,
        }
    }

    /// Whether the variable `name` has a say in what is read or written.
    pub fn uses(&self, name: &str) -> bool {
        let uses = |key| get(&self.root, key).is_some_and(|node| uses(node, &[key], name));
        ["sources", "transforms", "sinks"].into_iter().any(uses)
    }

    /// Whether it is part of the job's name, which is `given` or else in the file.
    pub fn is_named_after(&self, name: &str, given: Option<&str>) -> bool {
        given.or_else(|| text(&self.root, "name")).is_some_and(|text| holds(text, name))
    }

    /// Adds to the task's job what its options say about running beside other tasks.
    pub fn describe(&self, job: Job, task: &Task) -> Result<Made> {
        let root = self.variables_of(task).expand(&self.root)?;
        let folder = self.file.as_ref().and_then(|file| file.path.parent());
        let mut made = Made::new(job);
        let sources = section(&root, "sources").iter();
        made.consumed.extend(sources.filter_map(|it| consumed(&it.node, folder)));
        for (name, sink) in made.job.outline().sinks {
            let Some(node) = get(&root, "sinks").and_then(|sinks| get(sinks, name)) else {
                continue;
            };
            made.sharing.extend(sharing(node, sink.accumulates()).map(|it| (name.to_owned(), it)));
            if is_on(node, "replace_partitions") {
                made.scopes.insert(name.to_owned(), Scope::Partitions);
            }
            if let Some(condition) = text(node, "replace_where") {
                made.scopes.insert(name.to_owned(), Scope::Where(condition.to_owned()));
            }
        }
        Ok(made)
    }

    fn variables_of(&self, task: &Task) -> Variables {
        let mut variables = self.variables.clone();
        task.values().for_each(|(name, value)| variables.set(name.to_owned(), value.to_owned()));
        variables
    }
}

/// How several tasks can write through a sink with these options, if they can.
fn sharing(sink: &Node, accumulates: bool) -> Option<Sharing> {
    let is = |key, word: &str| text(sink, key).is_some_and(|it| it.eq_ignore_ascii_case(word));
    let has = |key| get(sink, key).is_some();
    if has("script") || is_on(sink, "delete_missing") {
        return None;
    }
    if is("to", "-") || is("to", "/dev/stdout") {
        let is_headless = has("header") && !is_on(sink, "header");
        return (is("format", "jsonl") || is_headless).then_some(Sharing::InTurn);
    }
    let appends = is("mode", "append") || (accumulates && !has("mode") && !has("key"));
    if has("replace_where") || is_on(sink, "replace_partitions") || is("mode", "upsert") {
        return Some(Sharing::InTurn);
    }
    let alters = is("new_columns", "add") || has("before") || has("after");
    appends.then_some(if alters { Sharing::InTurn } else { Sharing::AtOnce })
}

/// What tells a source's input apart and what it is called, if reading it takes it away.
fn consumed(source: &Node, folder: Option<&Path>) -> Option<(String, String)> {
    let from = text(source, "from")?;
    if from == "-" {
        return Some((from.to_owned(), "standard input".to_owned()));
    }
    let path = Location::new(from.to_owned(), folder.unwrap_or(Path::new(""))).path();
    let is_pipe = path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir());
    let clears = get(source, "move_to").is_some() || is_on(source, "delete");
    let mut key = vec![from];
    for node in ["files", "file_pattern"].into_iter().filter_map(|key| get(source, key)) {
        match &node.content {
            Content::List(items) => key.extend(items.iter().filter_map(Node::text)),
            _ => key.extend(node.text()),
        }
    }
    let name = if is_pipe { from.to_owned() } else { format!("the files of {from}") };
    (is_pipe || clears).then(|| (key.join("\0"), name))
}

fn uses(node: &Node, keys: &[&str], name: &str) -> bool {
    match &node.content {
        Content::Null(_) => false,
        Content::Text(text) => holds(text, name) || (is_sql(keys) && binds(text, name)),
        Content::List(items) => items.iter().any(|item| uses(item, keys, name)),
        Content::Map(entries) => {
            entries.iter().any(|entry| uses(&entry.node, &[keys, &[&entry.key]].concat(), name))
        }
    }
}

/// Whether `text` has `${name}`, other than escaped.
fn holds(text: &str, name: &str) -> bool {
    text.match_indices(&format!("${{{name}}}")).any(|(at, _)| !text[..at].ends_with('$'))
}

/// Whether `sql` has `$name` outside quotes and comments. Broken SQL gets its own error later.
fn binds(sql: &str, name: &str) -> bool {
    let placeholder = Token::Placeholder(format!("${name}"));
    let tokens = Tokenizer::new(&GenericDialect {}, sql).tokenize().ok();
    tokens.is_none_or(|tokens| tokens.contains(&placeholder))
}

fn section<'a>(root: &'a Node, key: &str) -> &'a [Entry] {
    get(root, key).and_then(|node| node.entries("").ok()).unwrap_or_default()
}

/// The value of `key`, unless it is left unset.
fn get<'a>(map: &'a Node, key: &str) -> Option<&'a Node> {
    let entry = map.entries("").ok()?.iter().find(|entry| entry.key == key)?;
    Some(&entry.node).filter(|node| !node.is_null())
}

fn text<'a>(map: &'a Node, key: &str) -> Option<&'a str> {
    get(map, key)?.text()
}

fn is_on(map: &Node, key: &str) -> bool {
    let is_off = |text: &str| ["false", "no", "off"].contains(&&*text.to_ascii_lowercase());
    text(map, key).is_some_and(|text| !is_off(text))
}
