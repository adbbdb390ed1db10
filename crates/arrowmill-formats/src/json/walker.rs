//! Walking a document to the records at a path, a stretch of text at a time.
//!
//! All that is outside the records is checked here. The records themselves are only measured.

use super::cursor::{Cursor, Flaw, Nest};
use super::extent::{Extent, Gap, extent};
use super::finder::Run;
use super::outline::{Outline, note};
use crate::document::{DeadEnds, Fit, Path};
use crate::vector::Scanner;
use crate::{Notice, Place};

/// A flaw this near the end of a stretch may be a token that goes on in the next.
const LONGEST_TOKEN_TAIL: usize = r"\ud83d\ude00".len();
/// Places further down are not outlined.
const OUTLINED_LEVELS: usize = 32;
/// How often in a stretch skipping a whole value may fail, which keeps the time linear.
const FAILED_SKIPS: u8 = 8;

/// A place in a run of documents.
#[derive(Debug)]
pub(super) struct Walker {
    /// With none, nothing is a record.
    path: Option<Path>,
    max_depth: usize,
    /// The objects and arrays that are open.
    frames: Vec<Frame>,
    expect: Expect,
    scanner: Scanner,
    failed_skips: u8,
    /// Whether only an array of objects may follow a document.
    pub(super) takes_only_arrays: bool,
    /// Whether to go on with the outline once the path has matched.
    pub(super) always_outlines: bool,
    /// It stops at the first match if that is beyond this position.
    pub(super) first_records_by: usize,
    pub(super) outline: Outline,
    /// How many documents have begun.
    pub(super) documents: u64,
    pub(super) has_matched: bool,
    /// Whether the path has matched something that is no array.
    pub(super) has_matched_other: bool,
    document_has_matched: bool,
    dead_ends: DeadEnds,
    /// How many documents had no match, and where in its stretch the first of them ended.
    unmatched: Option<(u64, usize)>,
}

#[derive(Debug)]
struct Frame {
    nest: Nest,
    /// How the object or array itself stands to the path.
    fit: Fit,
    is_outlined: bool,
    /// The member that the walk is at.
    index: u64,
    key: String,
}

/// What comes next in the innermost object or array.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Expect {
    MemberOrEnd,
    Member,
    CommaOrEnd,
}

/// Why a step was not taken.
enum Halt {
    /// It is left for the next stretch.
    Later,
    Flaw(Flaw),
}

impl From<Flaw> for Halt {
    fn from(flaw: Flaw) -> Self {
        Self::Flaw(flaw)
    }
}

impl Frame {
    fn is_at(&self, name: &str) -> bool {
        match self.nest {
            Nest::Object => self.key == name,
            Nest::Array => name.parse() == Ok(self.index),
        }
    }
}

impl Walker {
    pub(super) fn new(path: Option<Path>, max_depth: usize) -> Self {
        Self {
            path,
            max_depth,
            frames: Vec::new(),
            expect: Expect::Member,
            scanner: Scanner::fastest(),
            failed_skips: 0,
            takes_only_arrays: false,
            always_outlines: false,
            first_records_by: usize::MAX,
            outline: Outline::default(),
            documents: 0,
            has_matched: false,
            has_matched_other: false,
            document_has_matched: false,
            dead_ends: DeadEnds::default(),
            unmatched: None,
        }
    }

    /// Walks `text` from `start`, and gives the position from which to go on. That follows a token.
    pub(super) fn walk(
        &mut self,
        text: &str,
        start: usize,
        is_last: bool,
        runs: &mut Vec<Run>,
    ) -> Result<usize, (Flaw, usize)> {
        let mut cursor = Cursor::new(text, start, usize::MAX);
        self.failed_skips = 0;
        loop {
            let passed = cursor.at();
            if self.frames.is_empty() && cursor.is_at_end() {
                return Ok(if is_last { text.len() } else { passed });
            }
            let had_matched = self.has_matched;
            match self.step(&mut cursor, is_last, runs) {
                Ok(()) if self.frames.is_empty() && !self.document_has_matched => {
                    self.unmatched.get_or_insert((0, cursor.at())).0 += 1;
                }
                Ok(()) if self.has_matched != had_matched && passed > self.first_records_by => {
                    return Ok(cursor.at());
                }
                Ok(()) => {}
                Err(Halt::Flaw(flaw)) if is_last || cursor.rest().len() > LONGEST_TOKEN_TAIL => {
                    return Err((flaw, cursor.at()));
                }
                Err(_) => return Ok(passed),
            }
        }
    }

    /// The warning for the documents without a match that have ended since it was last taken.
    pub(super) fn take_unmatched(&mut self, place: impl FnOnce(usize) -> Place) -> Option<Notice> {
        let (count, at) = self.unmatched.take()?;
        let message =
            format!("left out, since `path={}` matches nothing there", self.path.as_ref()?);
        Some(Notice::new(message, place(at)).counting(count, "document"))
    }

    /// Takes one step, or else leaves the walk where it was.
    fn step(
        &mut self,
        cursor: &mut Cursor<'_>,
        is_last: bool,
        runs: &mut Vec<Run>,
    ) -> Result<(), Halt> {
        let Some(frame) = self.frames.last_mut() else {
            if self.takes_only_arrays && self.documents > 0 {
                // A run of other arrays is more likely a table with one for each row.
                let mut ahead = cursor.clone();
                if !ahead.take(b'[') || !matches!(ahead.peek(), b'{' | b']') {
                    let is_cut = ahead.is_at_end() && !is_last;
                    return Err(if is_cut { Halt::Later } else { Flaw::TextAfterValue.into() });
                }
            }
            (self.document_has_matched, self.dead_ends) = (false, DeadEnds::default());
            self.value(cursor, None, is_last, runs)?;
            self.documents += 1;
            return Ok(());
        };
        match self.expect {
            Expect::CommaOrEnd if cursor.take(b',') => {
                frame.index += 1;
                self.expect = Expect::Member;
            }
            Expect::CommaOrEnd | Expect::MemberOrEnd if cursor.take(frame.nest as u8) => {
                self.leave()
            }
            Expect::CommaOrEnd if frame.nest == Nest::Object => Err(Flaw::NoCommaOrBrace)?,
            Expect::CommaOrEnd => Err(Flaw::NoCommaOrBracket)?,
            _ if frame.fit == Fit::Here => self.elements(cursor, is_last, runs)?,
            _ if frame.nest == Nest::Array => self.value(cursor, None, is_last, runs)?,
            _ => {
                cursor.peek();
                let key = cursor.at();
                frame.key.clear();
                cursor.key()?.append_to(&mut frame.key);
                self.value(cursor, Some(key), is_last, runs)?;
            }
        }
        Ok(())
    }

    /// An empty object or array is a match without records if any member would have matched.
    fn leave(&mut self) {
        if self.expect == Expect::MemberOrEnd {
            match self.fit(|_| false) {
                Fit::Here => self.matched(),
                Fit::Inside if self.path.as_ref().and_then(Path::depth).is_some() => {
                    self.dead_ends.empty(self.frames.len());
                }
                _ => {}
            }
        }
        self.frames.pop();
        if self.frames.is_empty() && self.dead_ends.is_for_want_of_data() {
            self.matched();
        }
        self.expect = Expect::CommaOrEnd;
    }

    fn matched(&mut self) {
        (self.has_matched, self.document_has_matched) = (true, true);
    }

    /// Passes over as many elements of an array of records as are whole.
    fn elements(
        &mut self,
        cursor: &mut Cursor<'_>,
        is_last: bool,
        runs: &mut Vec<Run>,
    ) -> Result<(), Halt> {
        let (start, rest) = (cursor.at(), cursor.rest());
        let (len, expect) = match extent(self.scanner, rest, Gap::Comma) {
            Extent::Closed(len) => (len, Expect::CommaOrEnd),
            Extent::Open(_) if is_last => (rest.len(), Expect::CommaOrEnd),
            Extent::Open(Some(len)) => (len, Expect::Member),
            Extent::Open(None) => return Err(Halt::Later),
        };
        // Decoding needs the byte after a run to tell what is wrong, so that must be passed too.
        let closes = rest.get(len) == Some(&b']');
        cursor.pass(len + usize::from(closes || expect == Expect::Member));
        if !closes
            && expect == Expect::CommaOrEnd
            && !is_last
            && cursor.rest().len() <= LONGEST_TOKEN_TAIL
        {
            return Err(Halt::Later);
        }
        runs.push(Run::List { bytes: start..start + len, key: None });
        self.expect = expect;
        if closes {
            self.leave();
        }
        Ok(())
    }

    /// Enters or passes over the value at the cursor, whose key stands at `key`.
    fn value(
        &mut self,
        cursor: &mut Cursor<'_>,
        key: Option<usize>,
        is_last: bool,
        runs: &mut Vec<Run>,
    ) -> Result<(), Halt> {
        let (first, start) = (cursor.peek(), cursor.at());
        let fit = self.fit(|name| self.frames.last().is_some_and(|frame| frame.is_at(name)));
        if fit == Fit::Nowhere && self.frames.last().is_some_and(|it| it.fit == Fit::Inside) {
            self.dead_ends.other(self.frames.len());
        }
        let is_outlined = fit != Fit::Here && self.is_outlined();
        let is_nest = matches!(first, b'{' | b'[');
        if is_nest && fit != Fit::Here && self.frames.len() >= self.max_depth {
            return Err(Flaw::TooDeep.into());
        }
        let is_entered = match first {
            b'{' if fit == Fit::Here => {
                let rest = cursor.rest();
                cursor.pass(match extent(self.scanner, &rest[1..], Gap::Comma) {
                    Extent::Closed(inside) => inside + 2,
                    Extent::Open(_) if is_last => rest.len(),
                    Extent::Open(_) => return Err(Halt::Later),
                });
                false
            }
            b'{' | b'[' => fit != Fit::Nowhere || is_outlined || !self.skip(cursor),
            _ => {
                cursor.skip()?;
                // A number may go on.
                if cursor.rest().is_empty() && !is_last {
                    return Err(Halt::Later);
                }
                false
            }
        };
        if is_outlined {
            self.outline(first, fit);
        }
        if fit == Fit::Here {
            self.matched();
            self.has_matched_other |= first != b'[';
            let is_member = self.path.as_ref().is_some_and(Path::ends_openly);
            if !is_entered && (first != b'n' || is_member) {
                runs.push(Run::List { bytes: start..cursor.at(), key: key.filter(|_| is_member) });
            }
        }
        self.expect = Expect::CommaOrEnd;
        if is_entered {
            let nest = if first == b'{' { Nest::Object } else { Nest::Array };
            cursor.pass(1);
            self.frames.push(Frame { nest, fit, is_outlined, index: 0, key: String::new() });
            self.expect = Expect::MemberOrEnd;
        }
        Ok(())
    }

    /// Passes over an object or array in one go, which is quicker, if it can.
    fn skip(&mut self, cursor: &mut Cursor<'_>) -> bool {
        let levels = self.max_depth.saturating_sub(self.frames.len());
        let is_skipped = self.failed_skips < FAILED_SKIPS && cursor.try_skip(levels);
        self.failed_skips = self.failed_skips.saturating_add((!is_skipped).into());
        is_skipped
    }

    /// How the member that the walk is at stands to the path.
    fn fit(&self, is_called: impl FnOnce(&str) -> bool) -> Fit {
        let is_on_the_way = self.frames.last().is_none_or(|frame| frame.fit == Fit::Inside);
        let Some(path) = self.path.as_ref().filter(|_| is_on_the_way) else { return Fit::Nowhere };
        path.fit(self.frames.len(), is_called, || {
            let names = self.frames.iter().map(|frame| match frame.nest {
                Nest::Object => frame.key.clone(),
                Nest::Array => frame.index.to_string(),
            });
            names.collect::<Vec<_>>().join(".")
        })
    }

    fn is_outlined(&self) -> bool {
        let is_shown =
            |frame: &Frame| frame.is_outlined && (frame.nest == Nest::Object || frame.index == 0);
        (self.always_outlines || !self.has_matched)
            && self.frames.len() < OUTLINED_LEVELS
            && self.frames.last().is_none_or(is_shown)
    }

    /// Notes the member that the walk is at, which starts with `first`.
    fn outline(&mut self, first: u8, fit: Fit) {
        let (frames, outline) = (&self.frames[..], &mut self.outline);
        if first == b'[' {
            note(&mut outline.arrays, || spell(frames));
        }
        let Some((parent, above)) = frames.split_last() else { return };
        let is_object = |frame: &Frame| frame.nest == Nest::Object;
        if is_object(parent) && above.is_empty() {
            note(&mut outline.keys, || spell(frames));
        }
        if parent.fit == Fit::Inside && fit == Fit::Nowhere {
            outline.left_out.add(|| spell(frames));
        }
        if first == b'{' && !is_object(parent) && above.iter().all(is_object) {
            note(&mut outline.candidates, || spell(above));
        }
    }
}

/// The path of the member that `frames` are at, with `*` for an index.
fn spell(frames: &[Frame]) -> String {
    let steps = frames.iter().map(|frame| match frame.nest {
        Nest::Object => Path::step(&frame.key),
        Nest::Array => "*".into(),
    });
    if frames.is_empty() { Path::root().to_string() } else { steps.collect::<Vec<_>>().join(".") }
}
