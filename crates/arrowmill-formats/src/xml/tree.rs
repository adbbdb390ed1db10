//! One record, parsed.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::entities::push_lines;
use super::finder::Span;
use super::scope::{Purpose, Scope};
use super::tokens::{SPACE, Tag, Token, Tokens, is_blank, split_name};
use crate::document::Part;
use crate::json::TYPED_LEVELS;
use crate::text::LineEnds;
use crate::{Error, Place, Result};

/// What tells an attribute or a child from the others of its element.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Name<'a> {
    pub(super) is_attribute: bool,
    pub(super) local: Cow<'a, str>,
    pub(super) namespace: Cow<'a, str>,
}

impl Name<'_> {
    pub(super) fn owned(&self) -> Name<'static> {
        let [local, namespace] = [&self.local, &self.namespace].map(|it| it.to_string().into());
        Name { is_attribute: self.is_attribute, local, namespace }
    }
}

/// An element or an attribute.
#[derive(Debug)]
pub(super) struct Node<'a> {
    pub(super) name: Name<'a>,
    /// The name with its prefix.
    pub(super) spelling: &'a str,
    pub(super) has_children: bool,
    /// Its text, unless it is nil or has only white space around its children.
    text: Option<Range<usize>>,
    /// The index after the last node inside it.
    end: usize,
}

/// An element whose end has not come yet.
struct Open {
    index: usize,
    /// Where its content starts, in the piece and in the tree's text.
    markup: usize,
    text: usize,
    /// From the start of its first CDATA section or reference to the end of its last.
    literal: Option<Range<usize>>,
    has_words: bool,
    is_nil: bool,
    outer_bindings: usize,
    outer_keeps_space: bool,
}

/// The nodes of a record in document order. The record itself is the first.
#[derive(Default)]
pub(super) struct Tree<'a> {
    nodes: Vec<Node<'a>>,
    /// All character data in order, so that an element's has that of its children in it.
    text: String,
    attributes: String,
    open: Vec<Open>,
}

/// The text of `part`.
pub(super) fn text_of(part: &Part<Span>) -> &str {
    // The finder has checked it up to the last record.
    let end = part.records.last().map_or(0, |span| span.bytes.end);
    part.piece
        .text
        .get(..end)
        .and_then(|it| simdutf8::basic::from_utf8(it).ok())
        .unwrap_or_default()
}

/// Shows each record of `part`, whose text is `text`, to `visit`, with its line.
pub(super) fn for_each<'a>(
    part: &'a Part<Span>,
    text: &'a str,
    mut visit: impl FnMut(&Tree<'a>, &Span, u64) -> Result<()>,
) -> Result<()> {
    let file = Place::file(Arc::clone(&part.piece.file));
    let lines = |bytes| LineEnds::count(part.piece.text.get(bytes).unwrap_or_default());
    let (mut tree, mut counted, mut line) = (Tree::default(), 0, part.piece.first_line);
    for span in &part.records {
        line += lines(counted..span.bytes.start);
        counted = span.bytes.start;
        let mut tokens = Tokens::new(text, counted);
        tree.parse(text, &mut tokens, span.scope.borrowed())
            .map_err(|error| error.at(file.clone().line(line + lines(counted..tokens.start))))?;
        visit(&tree, span, line).map_err(|error| error.at(file.clone().line(line)))?;
    }
    Ok(())
}

impl<'a> Tree<'a> {
    pub(super) fn node(&self, index: usize) -> &Node<'a> {
        &self.nodes[index]
    }

    /// The text of a node. Beside children, it has theirs in it.
    pub(super) fn text(&self, index: usize) -> Option<&str> {
        let node = self.node(index);
        (if node.name.is_attribute { &self.attributes } else { &self.text }).get(node.text.clone()?)
    }

    /// The attributes and then the children of a node.
    pub(super) fn members(&self, index: usize) -> impl Iterator<Item = usize> {
        let end = self.node(index).end;
        let within = move |member: usize| (member < end).then_some(member);
        std::iter::successors(within(index + 1), move |member| within(self.node(*member).end))
    }

    /// Becomes the element that `tokens` start with. Its tags are known to pair.
    fn parse(
        &mut self,
        source: &'a str,
        tokens: &mut Tokens<'a>,
        mut scope: Scope<'a>,
    ) -> Result<()> {
        self.nodes.clear();
        self.text.clear();
        self.attributes.clear();
        loop {
            let before = self.text.len();
            match tokens.read()? {
                Token::Start(tag) if self.open.len() > TYPED_LEVELS => {
                    self.keep_as_markup(tag, source, tokens)?;
                    self.close(&mut scope);
                }
                Token::Start(tag) => {
                    self.enter(tag, tokens.end, &mut scope)?;
                    if tag.is_empty {
                        self.close(&mut scope);
                    }
                }
                Token::End(_) => self.close(&mut scope),
                Token::Text(text) => {
                    push_lines(text, &mut self.text);
                    self.open
                        .last_mut()
                        .into_iter()
                        .for_each(|open| open.has_words |= !is_blank(text));
                }
                Token::CData(text) => {
                    push_lines(text, &mut self.text);
                    self.note_literal(before);
                }
                Token::Reference(name) => {
                    scope.entities.append(name, &mut self.text)?;
                    self.note_literal(before);
                }
                Token::Other | Token::DocType(_) => {}
                Token::Finish | Token::Cut(_) => return Err(unpaired()),
            }
            if self.open.is_empty() {
                return if self.nodes.is_empty() { Err(unpaired()) } else { Ok(()) };
            }
        }
    }

    fn enter(&mut self, tag: Tag<'a>, markup: usize, scope: &mut Scope<'a>) -> Result<()> {
        if let Some(parent) = self.open.last() {
            self.nodes[parent.index].has_children = true;
        }
        let mut open = Open {
            index: self.nodes.len(),
            markup,
            text: self.text.len(),
            literal: None,
            has_words: false,
            is_nil: false,
            outer_bindings: scope.bindings.len(),
            outer_keeps_space: scope.keeps_space,
        };
        let has_attributes = tag.has_attributes();
        if has_attributes {
            scope.enter(tag)?;
        }
        self.push(tag.name, None, scope);
        for attribute in has_attributes.then(|| tag.attributes()).into_iter().flatten() {
            let (name, value) = attribute?;
            match scope.purpose(name) {
                Purpose::Scope => {}
                Purpose::Nil => open.is_nil = matches!(value.trim_matches(SPACE), "true" | "1"),
                Purpose::Data | Purpose::Schema => {
                    let start = self.attributes.len();
                    scope.entities.append_attribute(value, &mut self.attributes)?;
                    self.push(name, Some(start..self.attributes.len()), scope);
                }
            }
        }
        self.open.push(open);
        Ok(())
    }

    /// Adds an element, or an attribute with its `value`.
    fn push(&mut self, spelling: &'a str, value: Option<Range<usize>>, scope: &Scope<'a>) {
        let ((prefix, local), is_attribute) = (split_name(spelling), value.is_some());
        // An attribute is not in the default namespace.
        let namespace =
            if is_attribute && prefix.is_empty() { "".into() } else { scope.namespace(prefix) };
        let (name, end) =
            (Name { is_attribute, local: local.into(), namespace }, self.nodes.len() + 1);
        self.nodes.push(Node { name, spelling, has_children: false, text: value, end });
    }

    /// The text from `start` on is there on purpose, and so is no indentation.
    fn note_literal(&mut self, start: usize) {
        if let Some(open) = self.open.last_mut() {
            open.has_words |= !is_blank(&self.text[start..]);
            open.literal =
                Some(open.literal.as_ref().map_or(start, |it| it.start)..self.text.len());
        }
    }

    /// Makes the content of the open element its text, and passes its end tag. `child` is its first.
    fn keep_as_markup(
        &mut self,
        child: Tag<'a>,
        source: &str,
        tokens: &mut Tokens<'a>,
    ) -> Result<()> {
        let mut depth = 1 + usize::from(!child.is_empty);
        while depth > 0 {
            match tokens.read()? {
                Token::Start(tag) => depth += usize::from(!tag.is_empty),
                Token::End(_) => depth -= 1,
                Token::Finish | Token::Cut(_) => return Err(unpaired()),
                _ => {}
            }
        }
        let open = self.open.last_mut().ok_or_else(unpaired)?;
        self.text.truncate(open.text);
        push_lines(source.get(open.markup..tokens.start).unwrap_or_default(), &mut self.text);
        (open.literal, open.has_words) = (None, true);
        Ok(())
    }

    fn close(&mut self, scope: &mut Scope<'a>) {
        let Some(open) = self.open.pop() else { return };
        let mut text = open.text..self.text.len();
        if !scope.keeps_space {
            text = unindented(&self.text, text, open.literal);
        }
        let end = self.nodes.len();
        let node = &mut self.nodes[open.index];
        node.end = end;
        node.text = (open.has_words || !node.has_children && !open.is_nil).then_some(text);
        scope.bindings.truncate(open.outer_bindings);
        scope.keeps_space = open.outer_keeps_space;
    }
}

fn unpaired() -> Error {
    Error::failed("internal error: a record's tags do not pair")
}

/// `range` of `text` without the white space at its ends, if it stands on lines of its own. The
/// `literal` part stays whole.
fn unindented(text: &str, range: Range<usize>, literal: Option<Range<usize>>) -> Range<usize> {
    let literal = literal.unwrap_or(Range { start: range.end, end: range.start });
    let start = literal.start - text[range.start..literal.start].trim_start_matches(SPACE).len();
    let end = literal.end + text[literal.end..range.end].trim_end_matches(SPACE).len();
    match text[range.start..start].contains('\n') && text[end..range.end].contains('\n') {
        true => start..end.max(start),
        false => range,
    }
}
