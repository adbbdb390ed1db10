//! YAML text to [`Node`]s.
//!
//! This uses the parser's events rather than serde, which would turn `1.10` into a number before
//! the option's type is known.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use arrowmill_formats::{Error, Result};
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle, ScanError, Tag};

use super::locate::Document;
use super::node::{Content, Entry, Node};

const MOST_DEPTH: usize = 32;
/// Aliases of aliases grow exponentially.
const MOST_NODES: usize = 200_000;

type Located<'a> = (Event<'a>, Range<usize>);

pub(super) fn parse(document: &Document) -> Result<Node> {
    let mut events = Vec::new();
    for event in Parser::new_from_str(document.text()) {
        let (event, span) = event.map_err(|error| not_yaml(document, &error))?;
        if !matches!(
            event,
            Event::StreamStart { .. }
                | Event::StreamEnd { .. }
                | Event::DocumentStart { .. }
                | Event::DocumentEnd { .. }
        ) {
            events.push((event, span.byte_range().unwrap_or_default()));
        }
    }
    let mut tree = Tree { document, events: events.into_iter(), anchors: HashMap::new(), nodes: 0 };
    let root = tree.next(0)?.unwrap_or_else(|| Node::new(Content::Map(Vec::new())));
    match tree.next(0)? {
        Some(second) if !second.is_null() => {
            let error = Error::invalid("a second YAML document starts here");
            Err(document.point(error.with_help("Keep one job in each file."), second.span))
        }
        _ => Ok(root),
    }
}

fn not_yaml(document: &Document, error: &ScanError) -> Error {
    let at = error.marker().byte_offset().unwrap_or_default();
    let mistake = Error::invalid(format!("this is not valid YAML: {}", error.info())).with_help(
        "Indent with spaces, and quote a value that holds `: `, ` #` or a brace, or starts with `*`.",
    );
    document.point(mistake, at..at)
}

struct Tree<'a> {
    document: &'a Document,
    events: std::vec::IntoIter<Located<'a>>,
    /// Each anchored value, with the number of nodes in it.
    anchors: HashMap<usize, (Node, usize)>,
    nodes: usize,
}

impl Tree<'_> {
    /// The next value, or `None` at the end of a list, a map or the text.
    fn next(&mut self, depth: usize) -> Result<Option<Node>> {
        let Some((event, span)) = self.events.next() else { return Ok(None) };
        if depth > MOST_DEPTH || self.nodes > MOST_NODES {
            return Err(self.mistake("the job file is too large or too deeply nested", span));
        }
        let before = self.nodes;
        self.nodes += 1;
        let (content, anchor, tag) = match event {
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => return Ok(None),
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id, span).map(Some),
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let is_bare = matches!(style, ScalarStyle::Plain { .. }) && tag.is_none();
                let content = match &*value {
                    _ if is_bare && span.is_empty() => Content::Null(String::new()),
                    "" | "~" | "null" if is_bare => Content::Null(value.into_owned()),
                    _ => Content::Text(value.into_owned()),
                };
                (content, anchor_id, tag)
            }
            Event::SequenceStart { anchor_id, tag, .. } => {
                let items = std::iter::from_fn(|| self.next(depth + 1).transpose());
                (Content::List(items.collect::<Result<_>>()?), anchor_id, tag)
            }
            Event::MappingStart { anchor_id, tag, .. } => {
                (Content::Map(self.entries(depth + 1)?), anchor_id, tag)
            }
            _ => return Err(self.mistake("a job file has no use for this YAML", span)),
        };
        if let Some(tag) = tag.as_deref().filter(|tag| !Tag::is_yaml_core_schema(tag)) {
            let error =
                self.mistake(&format!("the tag `{}` means nothing here", tag.original()), span);
            return Err(error.with_help("Quote a value that starts with `!`."));
        }
        let node = Node { content, span };
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.nodes - before));
        }
        Ok(Some(node))
    }

    fn alias(&mut self, anchor: usize, span: Range<usize>) -> Result<Node> {
        let Some((node, size)) = self.anchors.get(&anchor) else {
            return Err(self.mistake("an alias cannot stand inside its own anchor", span));
        };
        self.nodes += size;
        Ok(node.clone())
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<Entry>> {
        let (mut entries, mut merged, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        while let Some(Node { content, span: key_span }) = self.next(depth)? {
            let (Content::Text(key) | Content::Null(key)) = content else {
                return Err(self.mistake("a key must be text", key_span));
            };
            let Some(node) = self.next(depth)? else { break };
            if !seen.insert(key.clone()) {
                let error = self.mistake(&format!("`{key}` is set twice"), key_span);
                return Err(error.with_help("Remove or rename one of the two."));
            }
            match key.as_str() {
                "<<" => self.merge(node, &mut merged)?,
                _ => entries.push(Entry { key, key_span, node }),
            }
        }
        entries.extend(merged.into_iter().filter(|entry| seen.insert(entry.key.clone())));
        Ok(entries)
    }

    fn merge(&self, node: Node, merged: &mut Vec<Entry>) -> Result<()> {
        match node.content {
            Content::Map(entries) => merged.extend(entries),
            Content::List(maps) => maps.into_iter().try_for_each(|map| self.merge(map, merged))?,
            _ => return Err(self.mistake("`<<` merges only maps", node.span)),
        }
        Ok(())
    }

    fn mistake(&self, message: &str, span: Range<usize>) -> Error {
        self.document.point(Error::invalid(message), span)
    }
}
