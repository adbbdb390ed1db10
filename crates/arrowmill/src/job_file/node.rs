//! What the user wrote, before anything has a type.

use std::ops::Range;

use arrowmill_formats::{Error, Result};
use serde::{Deserialize, Serialize};

/// A value, and the bytes of the job file that hold it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Node {
    pub(super) content: Content,
    pub(super) span: Range<usize>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Content {
    /// Any scalar as it is spelled, so that `007` and `no` can still be text.
    Text(String),
    /// One of YAML's spellings of no value.
    Null(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

/// A key with its value. A dotted key stands for nested ones.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) key: String,
    pub(super) key_span: Range<usize>,
    pub(super) node: Node,
}

impl Node {
    /// A value that is in no file.
    pub(super) fn new(content: Content) -> Self {
        Self { content, span: 0..0 }
    }

    pub(super) fn text(&self) -> Option<&str> {
        match &self.content {
            Content::Text(text) => Some(text),
            _ => None,
        }
    }

    pub(super) fn is_null(&self) -> bool {
        matches!(self.content, Content::Null(_))
    }

    /// The entries of a map, or else an error that shows `example`.
    pub(super) fn entries(&self, example: &str) -> Result<&[Entry]> {
        match &self.content {
            Content::Map(entries) => Ok(entries),
            Content::Null(_) => Ok(&[]),
            _ => Err(Error::invalid("keys with values are wanted here")
                .with_help(format!("Write it like `{example}`."))),
        }
    }
}

impl Entry {
    /// An entry that is in no file.
    pub(super) fn new(key: &str, content: Content) -> Self {
        Self { key: key.to_owned(), key_span: 0..0, node: Node::new(content) }
    }

    /// The key up to its first dot.
    pub(super) fn head(&self) -> &str {
        self.key.split_once('.').map_or(&self.key, |(head, _)| head)
    }
}
