//! Deciding where in the documents the records are.

use std::sync::Arc;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::cursor::{Cursor, Nest, Step};
use super::finder::{Document, Finders, Guess, Run};
use super::flaws::parsable;
use super::framing::is_called_lines;
use super::outline::Outline;
use super::shape::{Shape, kind};
use crate::document::{
    Choice, FILES_TO_GUESS_FROM, LeftOut, Parts, Path, Sight, has_pipe, listed, look_ahead,
};
use crate::text::TextInput;
use crate::{Depth, Findings, Notice, Place, ReadOptions, Result, Survey};

/// An object is taken for a map of records if this many members, or all, are alike.
const MEMBERS_COMPARED: usize = 64;

/// How to find the records of `inputs`. What is guessed goes into `findings`.
pub(super) fn locate(
    inputs: &[TextInput],
    options: &ReadOptions,
    survey: &Survey,
    findings: &mut Findings,
) -> Result<Finders> {
    let mut finders = Finders::new(inputs.len(), options.format, options.json.limits()?.depth);
    finders.path = options.json.path.as_deref().map(Path::parse).transpose()?;
    let Some(first) = inputs.first() else { return Ok(finders) };
    if inputs.iter().any(|input| is_called_lines(input, options.format)) {
        return Ok(finders);
    }
    let locator = Locator { inputs, first, finders: &finders, survey };
    let verdict = match finders.path() {
        Some(path) => locator.refine(path)?,
        None => locator.guess()?,
    };
    match verdict {
        Some(Verdict::Inside(choice, guess)) => {
            (finders.path, finders.guess) = (Some(choice.path.clone()), guess);
            choice.tell(first, findings);
        }
        Some(Verdict::Whole { advice }) => {
            Choice::whole(&advice).tell(first, findings);
            finders.advice = Some(advice);
        }
        None => {}
    }
    Ok(finders)
}

/// The warning for `records` that are themselves arrays of objects, as when a whole document is
/// called JSON Lines.
pub(super) fn warn_of_lists(records: &Shape, inputs: &[TextInput]) -> Option<Notice> {
    let items = records.items.as_ref().filter(|_| records.kinds == kind::ARRAY)?;
    let message = "each record is an array of objects, and is read as one row. For a row of each \
                   object, set `path=$` if the arrays are whole lines, or else `path=*`.";
    let place = Place::file(Arc::clone(inputs.first()?.name()));
    (items.kinds == kind::OBJECT).then(|| Notice::new(message, place))
}

/// A decision that the user is told of.
enum Verdict {
    Inside(Choice, Option<Guess>),
    Whole { advice: String },
}

/// What one file says about the place of the records.
#[derive(Serialize, Deserialize)]
struct Hints {
    /// Anything but one object counts as several.
    documents: u64,
    /// Whether the root has enough keys to be a map of records.
    is_wide: bool,
    candidates: IndexSet<String>,
    arrays: IndexSet<String>,
}

struct Locator<'a> {
    inputs: &'a [TextInput],
    first: &'a TextInput,
    finders: &'a Finders,
    survey: &'a Survey,
}

impl Locator<'_> {
    /// The members of the object that `path` names, if it is a map of records.
    fn refine(&self, path: &Path) -> Result<Option<Verdict>> {
        let Some(members) = path.members() else { return Ok(None) };
        if !self.finders.opening(0, self.first)?.may_wrap || self.alike(&members)? < 2 {
            return Ok(None);
        }
        let exactly = regex::escape(&path.to_string());
        let warning = format!(
            "`{path}` is an object whose members are alike, so each is a record. Set \
             `path={members}` to confirm that, or `path=/^{exactly}$/` to read it as one row."
        );
        let reason = "an object whose members are alike";
        Ok(Some(Verdict::Inside(Choice { path: members, reason, warning }, None)))
    }

    /// The place of the records, if every file is one object and they agree on it.
    fn guess(&self) -> Result<Option<Verdict>> {
        let is_provisional = self.survey.depth == Depth::Sample || has_pipe(self.inputs);
        let mut candidates = IndexSet::new();
        // The arrays that all files have.
        let mut arrays: Option<IndexSet<String>> = None;
        let (mut is_map, mut ahead) = (None, None);
        let journal = &self.survey.journal;
        for (index, input) in self.inputs.iter().enumerate() {
            let is_settled = is_map == Some(true) || !candidates.is_empty();
            if if is_settled { is_provisional } else { index >= FILES_TO_GUESS_FROM } {
                break;
            }
            // From here on whole files are read, which other processes can do side by side.
            if ahead.is_none()
                && journal.is_kept()
                && !is_provisional
                && self.finders.opening(index, input)?.may_wrap
            {
                let rest = journal.each(index..self.inputs.len(), true, |at| self.hints(at, false));
                ahead = Some(rest?.into_iter());
            }
            let hints = match ahead.as_mut().and_then(Iterator::next) {
                Some(hints) => hints,
                None => self.hints(index, is_provisional)?,
            };
            match hints.documents {
                0 => continue,
                1 => {}
                _ => return Ok(None),
            }
            if is_map.is_none() {
                is_map = Some(hints.is_wide && self.alike(&Path::parse("*")?)? >= MEMBERS_COMPARED);
            }
            candidates.extend(hints.candidates.iter().cloned());
            arrays = Some(arrays.map_or(hints.arrays.clone(), |all| &all & &hints.arrays));
            if is_map != Some(true)
                && (candidates.len() > 1 || arrays.iter().all(IndexSet::is_empty))
            {
                break;
            }
        }
        let Some(arrays) = arrays else { return Ok(None) };
        let (path, reason, is_array) = match candidates.first() {
            _ if is_map == Some(true) => {
                (Path::parse("*")?, "the members of the root object", false)
            }
            Some(only) if candidates.len() == 1 && arrays.contains(only) => {
                (Path::parse(only)?, "the one array of records", true)
            }
            _ => return self.whole(&candidates, &arrays),
        };
        let named = match is_array {
            true => self.outline(0, self.first, Some(path.clone()), true)?.1.left_out,
            false => LeftOut::default(),
        };
        let choice = Choice::inside(path, reason, &named);
        Ok(Some(Verdict::Inside(choice, Some(Guess { is_array, is_provisional, named }))))
    }

    fn hints(&self, index: usize, is_sampled: bool) -> Result<Arc<Hints>> {
        let (documents, outline) = self.outline(index, &self.inputs[index], None, is_sampled)?;
        let Outline { candidates, arrays, keys, .. } = outline;
        let is_wide = keys.len() >= MEMBERS_COMPARED;
        Ok(Arc::new(Hints { documents, is_wide, candidates, arrays }))
    }

    /// Says how to choose, where a document is left as one row though it may hold records.
    fn whole(
        &self,
        candidates: &IndexSet<String>,
        arrays: &IndexSet<String>,
    ) -> Result<Option<Verdict>> {
        let advice = if !candidates.is_empty() {
            format!(
                "It has arrays of records at {}: set `path` to one of them.",
                listed(candidates)
            )
        } else if self.inputs.len() > 1 {
            return Ok(None);
        } else if self.alike(&Path::parse("*")?)? > 1 {
            "Set `path=*` for a row of each member.".to_owned()
        } else if !arrays.is_empty() {
            format!("It has arrays at {}: set `path` to one of them.", listed(arrays))
        } else {
            return Ok(None);
        };
        Ok(Some(Verdict::Whole { advice }))
    }

    /// How many documents `input` has, of which anything but one object counts as several, and its
    /// outline.
    fn outline(
        &self,
        index: usize,
        input: &TextInput,
        path: Option<Path>,
        is_sampled: bool,
    ) -> Result<(u64, Outline)> {
        if !self.finders.opening(index, input)?.may_wrap {
            let (head, _) = input.head(1 << 10)?;
            return Ok((if head.trim_ascii().is_empty() { 0 } else { 2 }, Outline::default()));
        }
        let mut document = self.finders.document(path, None);
        document.walker.always_outlines = true;
        let sight = |Document { walker, .. }: &Document| match walker.documents {
            2.. => Sight::Enough,
            _ if walker.has_matched || walker.outline.candidates.len() == 1 => Sight::Likely,
            _ => Sight::Open,
        };
        look_ahead(
            input,
            self.survey,
            is_sampled,
            document,
            sight,
            |Document { walker, .. }| (walker.documents, std::mem::take(&mut walker.outline)),
        )
    }

    /// How many members the first input has at `members`, up to [`MEMBERS_COMPARED`], if those are
    /// all objects with much the same keys. If not, 0.
    fn alike(&self, members: &Path) -> Result<usize> {
        let finder = self.finders.document(Some(members.clone()), None);
        let parts = Parts::new(self.first.peek()?, finder, 64 << 10).peeking_at(self.first);
        let (mut seen, mut model) = (IndexSet::new(), None);
        for part in parts.map_while(Result::ok) {
            let text = parsable(&part.piece.text);
            for run in &part.records {
                let Run::List { bytes, key: Some(key) } = run else { return Ok(0) };
                let key = Cursor::new(&text, *key, 0).key().map(|key| key.text().into_owned());
                let (Ok(key), Ok(keys)) = (key, keys_at(&text, bytes.start)) else { return Ok(0) };
                let model = model.get_or_insert_with(|| keys.clone());
                let shared = keys.intersection(model).count();
                if shared == 0 || 2 * shared < keys.len().min(model.len()) || !seen.insert(key) {
                    return Ok(0);
                }
                if seen.len() == MEMBERS_COMPARED {
                    return Ok(seen.len());
                }
            }
        }
        Ok(seen.len())
    }
}

/// The keys of the value at `at`. There are none unless it is an object.
fn keys_at(text: &str, at: usize) -> Step<IndexSet<String>> {
    let (mut cursor, mut keys) = (Cursor::new(text, at, usize::MAX), IndexSet::new());
    let mut has_more = cursor.peek() == b'{' && cursor.enter(Nest::Object)?;
    while has_more {
        keys.insert(cursor.key()?.text().into_owned());
        cursor.skip()?;
        has_more = cursor.has_more(Nest::Object)?;
    }
    Ok(keys)
}
