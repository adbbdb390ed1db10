//! Walking a document to the records at a path, a stretch of text at a time.
//!
//! All tags are paired here. The attributes and references of records are checked when those are
//! parsed.

use std::ops::Range;
use std::sync::Arc;

use super::entities::{Entities, MOST_EXPANSION, too_much_expansion};
use super::locate::{Guess, Location};
use super::outline::{Outline, Visit};
use super::scope::{Purpose, Scope};
use super::tokens::{Tag, Token, Tokens, is_blank, malformed, split_name};
use crate::document::{Choice, DeadEnds, Finder, Fit, Found, LeftOut, Path, Stretch, listed};
use crate::{Error, Notice, Result, quoted};

/// A piece ends once its entities stand for this much text.
const PIECE_EXPANSION: usize = 4 << 20;
/// Beyond [`MOST_EXPANSION`], entities may stand for this many times the length of their file.
const MOST_AMPLIFICATION: u64 = 100;

/// Where a record stands in its piece.
#[derive(Debug, Clone)]
pub(super) struct Span {
    pub(super) bytes: Range<usize>,
    pub(super) scope: Arc<Scope<'static>>,
}

/// A place in a document.
#[derive(Debug)]
pub(super) struct Walker {
    location: Location,
    /// The elements that are open, apart from a record.
    frames: Vec<Frame>,
    /// The scope around the root.
    outermost: Arc<Scope<'static>>,
    has_root: bool,
    /// How much text the entities in the records so far stand for.
    expansion: u64,
    dead_ends: DeadEnds,
    pub(super) has_matched: bool,
    pub(super) outline: Outline,
    pub(super) left_out: LeftOut,
}

#[derive(Debug)]
struct Frame {
    name: String,
    fit: Fit,
    scope: Arc<Scope<'static>>,
    visit: Visit,
    has_children: bool,
}

impl Finder for Walker {
    type Record = Span;

    fn walk(&mut self, stretch: &Stretch<'_>, found: &mut Found<Span>) -> Result<usize> {
        // What follows the last `>` may be part of a character, a reference or a CRLF.
        let len = match stretch.is_last {
            true => stretch.bytes.len(),
            false => memchr::memrchr(b'>', stretch.bytes).map_or(0, |last| last + 1),
        };
        let text = simdutf8::compat::from_utf8(&stretch.bytes[..len]).map_err(|error| {
            let at = error.valid_up_to();
            let byte = stretch.bytes.get(at).copied().unwrap_or_default();
            Error::failed(format!("the byte 0x{byte:02X} is not valid UTF-8"))
                .with_help("Set `encoding` to that of the file.")
                .at(stretch.place(at))
        })?;
        let mut tokens = Tokens::new(text, 0);
        let walked = self.walk_text(text, &mut tokens, stretch, found);
        let end = walked.map_err(|error| error.at(stretch.place(tokens.start)))?;
        let is_finished = stretch.is_last && end == len;
        self.conclude(is_finished, stretch, found).map_err(|error| error.at(stretch.file()))?;
        Ok(end)
    }

    fn overlong_hint(&self) -> &str {
        self.location.advice.as_deref().unwrap_or(
            "If it holds the real records, name them with `path`, as in `path=orders.order`. Else \
             look for a tag, a comment or a quote that is not closed.",
        )
    }
}

impl Walker {
    pub(super) fn new(location: Location) -> Self {
        Self {
            location,
            frames: Vec::new(),
            outermost: Arc::default(),
            has_root: false,
            expansion: 0,
            dead_ends: DeadEnds::default(),
            has_matched: false,
            outline: Outline::default(),
            left_out: LeftOut::default(),
        }
    }

    /// Gives the position from which to go on. An error is at the last of the `tokens`.
    fn walk_text<'a>(
        &mut self,
        text: &'a str,
        tokens: &mut Tokens<'a>,
        stretch: &Stretch<'_>,
        found: &mut Found<Span>,
    ) -> Result<usize> {
        let (mut passed, enough) = (0, self.expansion + PIECE_EXPANSION as u64);
        while self.expansion < enough {
            match tokens.read()? {
                Token::Start(tag) => {
                    let (start, fit) = (tokens.start, self.fit(tag.name)?);
                    if fit != Fit::Here {
                        self.enter(tag, fit)?;
                    } else if !self.has_matched && start > stretch.first_records_by()
                        || !self.pass_record(tag, tokens, stretch.is_last)?
                    {
                        return Ok(start);
                    } else {
                        let bytes = start..tokens.end;
                        tokens.start = start;
                        self.note_record(tag, &text[bytes.clone()], stretch.offset + start as u64)?;
                        found.records.push(Span { bytes, scope: Arc::clone(self.scope()) });
                    }
                }
                Token::End(name) => {
                    check_end(self.frames.last().map(|frame| &*frame.name), name)?;
                    self.leave();
                }
                Token::Text(text) if is_blank(text) => continue,
                Token::Text(words) => {
                    tokens.start += words.len() - words.trim_ascii_start().len();
                    self.pass_text(words)?;
                    continue;
                }
                Token::CData(words) => self.pass_text(words)?,
                Token::Reference(name) => {
                    self.pass_text(name)?;
                    self.scope().entities.check(name)?;
                }
                Token::DocType(_) if self.has_root => return Err(misplaced_doctype()),
                Token::DocType(doctype) => {
                    let entities = Arc::new(Entities::declared_in(doctype));
                    let message =
                        "the default values that the DOCTYPE gives attributes are not filled in";
                    found.notices.extend(
                        entities.has_defaults.then(|| Notice::new(message, stretch.file())),
                    );
                    self.outermost = Arc::new(Scope { entities, ..Scope::default() });
                }
                Token::Other => {}
                Token::Finish | Token::Cut(_) if !stretch.is_last => break,
                Token::Cut(what) => return Err(cut_short(what)),
                Token::Finish => {
                    let open = self.frames.last().map(|frame| format!("`<{}>`", frame.name));
                    return open.map_or(Ok(text.len()), |open| Err(cut_short(&open)));
                }
            }
            passed = tokens.end;
        }
        Ok(passed)
    }

    fn scope(&self) -> &Arc<Scope<'static>> {
        self.frames.last().map_or(&self.outermost, |frame| &frame.scope)
    }

    /// How an element called `name` that starts here stands to the path.
    fn fit(&self, name: &str) -> Result<Fit> {
        let parent = self.frames.last().map(|frame| frame.fit);
        if parent.is_none() && self.has_root {
            return Err(malformed(format!("`<{name}>` follows the end of the root element"))
                .with_help("Put all elements inside one root, or each document in its own file."));
        }
        Ok(match &self.location.path {
            Some(path) if path.depth() == Some(0) => Fit::Here,
            Some(path) if parent != Some(Fit::Nowhere) => path.fit(
                self.frames.len() + 1,
                |step| step == name || step == split_name(name).1,
                || self.names().chain([name]).collect::<Vec<_>>().join("."),
            ),
            _ => Fit::Nowhere,
        })
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.frames.iter().map(|frame| frame.name.as_str())
    }

    /// Notes that the path leaves out the member of the open element that `step` names.
    fn leave_out(&mut self, step: &str) {
        if self.frames.last().is_none_or(|frame| frame.fit != Fit::Inside) {
            return;
        }
        if !step.starts_with('@') {
            self.dead_ends.other(self.frames.len() + 1);
        }
        if self.location.guess.is_some() {
            let steps = self.frames.iter().map(|frame| Path::step(&frame.name));
            self.left_out.add(|| steps.chain([step.into()]).collect::<Vec<_>>().join("."));
        }
    }

    fn visit(&mut self, name: &str, has_attributes: bool, is_record: bool) -> Visit {
        self.has_root = true;
        let parent = self.frames.last_mut().map(|frame| {
            frame.has_children = true;
            frame.visit
        });
        self.outline.visit(parent, name, has_attributes, is_record)
    }

    /// Enters an element that is no record.
    fn enter(&mut self, tag: Tag<'_>, fit: Fit) -> Result<()> {
        if self.frames.len() >= self.location.max_depth {
            return Err(self.too_deep());
        }
        let (mut scope, mut data) = (Arc::clone(self.scope()), Vec::new());
        if tag.has_attributes() {
            let mut inner = self.scope().borrowed();
            let has_changed = inner.enter(tag)?;
            for attribute in tag.attributes() {
                let (name, value) = attribute?;
                inner.entities.check_attribute(value)?;
                data.extend((inner.purpose(name) == Purpose::Data).then_some(name));
            }
            if has_changed {
                scope = Arc::new(inner.into_owned());
            }
        }
        if fit == Fit::Nowhere {
            self.leave_out(&Path::step(tag.name));
        }
        let visit = self.visit(tag.name, !data.is_empty(), false);
        self.frames.push(Frame {
            name: tag.name.to_owned(),
            fit,
            scope,
            visit,
            has_children: false,
        });
        data.into_iter().for_each(|name| self.leave_out(&format!("@{name}")));
        if tag.is_empty {
            self.leave();
        }
        Ok(())
    }

    fn leave(&mut self) {
        let is_named = self.location.path.as_ref().and_then(Path::depth).is_some();
        let (depth, left) = (self.frames.len(), self.frames.pop());
        if is_named && left.is_some_and(|it| it.fit == Fit::Inside && !it.has_children) {
            self.dead_ends.empty(depth + 1);
        }
    }

    fn pass_text(&mut self, text: &str) -> Result<()> {
        if self.frames.is_empty() {
            let found = quoted(text.trim_ascii());
            return Err(malformed(format!("the text {found} stands outside the root element")));
        }
        self.leave_out("#text");
        Ok(())
    }

    /// Passes over the element that `tag` starts, and tells whether it is whole.
    fn pass_record<'a>(
        &self,
        tag: Tag<'a>,
        tokens: &mut Tokens<'a>,
        is_last: bool,
    ) -> Result<bool> {
        let mut open = Vec::from_iter((!tag.is_empty).then_some(tag.name));
        while let Some(&innermost) = open.last() {
            match tokens.read()? {
                Token::Start(_) if open.len() >= self.location.max_depth => {
                    return Err(self.too_deep());
                }
                Token::Start(tag) if !tag.is_empty => open.push(tag.name),
                Token::End(name) => check_end(open.pop(), name)?,
                Token::DocType(_) => return Err(misplaced_doctype()),
                Token::Finish | Token::Cut(_) if !is_last => return Ok(false),
                Token::Cut(what) => return Err(cut_short(what)),
                Token::Finish => return Err(cut_short(&format!("`<{innermost}>`"))),
                _ => {}
            }
        }
        Ok(true)
    }

    /// Notes a whole record, which starts `offset` bytes into its file.
    fn note_record(&mut self, tag: Tag<'_>, record: &str, offset: u64) -> Result<()> {
        self.has_matched = true;
        self.visit(tag.name, false, true);
        let expansion = self.scope().entities.expansion(record);
        self.expansion = self.expansion.saturating_add(expansion as u64);
        let allowed = MOST_EXPANSION as u64 + offset.saturating_mul(MOST_AMPLIFICATION);
        if expansion > MOST_EXPANSION || self.expansion > allowed {
            return Err(too_much_expansion());
        }
        Ok(())
    }

    fn too_deep(&self) -> Error {
        Error::failed(format!("the nesting depth of elements is over {}", self.location.max_depth))
            .with_help("If they really are that deep, raise `max_depth`.")
    }

    /// Holds what has been walked against the path, and against the reasons for a guessed one.
    fn conclude(
        &self,
        is_finished: bool,
        stretch: &Stretch<'_>,
        found: &mut Found<Span>,
    ) -> Result<()> {
        let Some(path) = &self.location.path else { return Ok(()) };
        let has_it = self.has_matched || self.dead_ends.is_for_want_of_data();
        let lacks_it = is_finished && self.has_root && !has_it;
        let Some(Guess { is_provisional, named }) = &self.location.guess else {
            return if lacks_it { Err(self.outline.no_match(path)) } else { Ok(()) };
        };
        if *is_provisional {
            let others = self.outline.candidates();
            if !others.is_empty() {
                return Err(Choice::contradicted(
                    path,
                    &format!("{} repeats too", listed(&others)),
                ));
            }
            if lacks_it {
                return Err(Choice::contradicted(path, "this file has none there"));
            }
        }
        let warning = match lacks_it {
            true => Some(format!("left out, since it has nothing at `{path}`")),
            false => self.left_out.beyond(named, path).filter(|_| is_finished),
        };
        found.notices.extend(warning.map(|message| Notice::new(message, stretch.file())));
        Ok(())
    }
}

/// Refuses an end tag for `name` unless that is the element which is `open`.
fn check_end(open: Option<&str>, name: &str) -> Result<()> {
    let found = || quoted(&format!("</{name}>"));
    match open {
        Some(open) if open == name => Ok(()),
        Some(open) => Err(malformed(format!("expected `</{open}>`, found {}", found()))),
        None => Err(malformed(format!("{} ends no element", found()))),
    }
}

fn cut_short(inside: &str) -> Error {
    malformed(format!("the file ends inside {inside}")).with_help("It may have been cut short.")
}

fn misplaced_doctype() -> Error {
    malformed("a DOCTYPE follows the start of the root element")
}
