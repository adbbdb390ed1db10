//! Finding runs of records in a JSON file, whatever its framing.

use std::ops::Range;
use std::sync::OnceLock;

use super::extent::{Extent, Gap, extent};
use super::flaws::{Flawed, parsable};
use super::framing::{Framing, Opening};
use super::walker::Walker;
use crate::document::{Choice, Finder, Found, LeftOut, Path, Stretch, listed};
use crate::text::TextInput;
use crate::vector::Scanner;
use crate::{Format, Notice, Result};

const OVERLONG_HINT: &str = "If it holds the real records, name their array with `path`, as in \
    `path=data.rows`, or their object, as in `path=users.*`. Else look for a bracket or a quote that \
    is not closed.";

/// Some records of a piece.
#[derive(Debug, Clone)]
pub(super) enum Run {
    /// Each line of the piece, or what stands at the path in it.
    Lines,
    /// Each value of the piece.
    Values,
    /// One or more values with commas between them.
    List {
        bytes: Range<usize>,
        /// Where the key of a single value stands, if that is a part of the data.
        key: Option<usize>,
    },
}

/// Why a path that the options do not give is used.
#[derive(Debug, Clone)]
pub(super) struct Guess {
    /// Whether it is the one array of records. If not, it is the members of the root.
    pub(super) is_array: bool,
    /// Whether some of the input was not seen.
    pub(super) is_provisional: bool,
    /// What the user has been told that it leaves out.
    pub(super) named: LeftOut,
}

/// How to find the records of each input.
#[derive(Debug)]
pub(super) struct Finders {
    format: Option<Format>,
    max_depth: usize,
    /// Each is worked out when it is first needed. A pipe might answer otherwise when asked again.
    openings: Vec<OnceLock<Opening>>,
    pub(super) path: Option<Path>,
    pub(super) guess: Option<Guess>,
    /// What `path` might be set to, where a whole document is taken as one record.
    pub(super) advice: Option<String>,
}

impl Finders {
    pub(super) fn new(inputs: usize, format: Option<Format>, max_depth: usize) -> Self {
        Self {
            format,
            max_depth,
            openings: vec![OnceLock::new(); inputs],
            path: None,
            guess: None,
            advice: None,
        }
    }

    pub(super) fn path(&self) -> Option<&Path> {
        self.path.as_ref()
    }

    /// The start of `input`, which is the one at `index`.
    pub(super) fn opening(&self, index: usize, input: &TextInput) -> Result<Opening> {
        let known = self.openings.get(index);
        let opening = match known.and_then(OnceLock::get) {
            Some(opening) => *opening,
            None => Opening::of(input, self.format)?,
        };
        Ok(known.map_or(opening, |known| *known.get_or_init(|| opening)))
    }

    /// The finder for one reading of `input` from its start.
    pub(super) fn finder(&self, index: usize, input: &TextInput) -> Result<RunFinder> {
        Ok(match (self.opening(index, input)?.framing, &self.path) {
            (Framing::Lines, _) if self.guess.is_none() => RunFinder::Lines,
            (Framing::Values, None) => RunFinder::Values { advice: self.advice.clone() },
            (_, Some(path)) => self.document(Some(path.clone()), self.guess.clone()).into(),
            (_, None) => {
                let mut document = self.document(Some(Path::root()), None);
                document.walker.takes_only_arrays = true;
                document.into()
            }
        })
    }

    /// A finder that takes any file as a run of documents.
    pub(super) fn document(&self, path: Option<Path>, guess: Option<Guess>) -> Document {
        let mut walker = Walker::new(path.clone(), self.max_depth);
        walker.always_outlines = guess.as_ref().is_some_and(|guess| guess.is_array);
        Document { walker, path, guess, max_depth: self.max_depth }
    }
}

/// Finds the runs of one file.
#[derive(Debug)]
pub(super) enum RunFinder {
    Lines,
    Values { advice: Option<String> },
    Document(Box<Document>),
}

impl From<Document> for RunFinder {
    fn from(document: Document) -> Self {
        Self::Document(Box::new(document))
    }
}

impl Finder for RunFinder {
    type Record = Run;

    fn walk(&mut self, stretch: &Stretch<'_>, found: &mut Found<Run>) -> Result<usize> {
        let bytes = stretch.bytes;
        let (run, last) = match self {
            Self::Document(document) => return document.walk(stretch, found),
            Self::Lines => {
                let settled = bytes.strip_suffix(b"\r").unwrap_or(bytes);
                (Run::Lines, memchr::memrchr2(b'\n', b'\r', settled))
            }
            Self::Values { .. } => match extent(Scanner::fastest(), bytes, Gap::Space) {
                Extent::Closed(stray) => (Run::Values, Some(stray)),
                Extent::Open(gap) => (Run::Values, gap),
            },
        };
        let end = if stretch.is_last { bytes.len() } else { last.map_or(0, |last| last + 1) };
        found.records.extend((end > 0).then_some(run));
        Ok(end)
    }

    fn overlong_hint(&self) -> &str {
        match self {
            Self::Lines => "If the file is one JSON document, set `format=json`.",
            Self::Values { advice } => advice.as_deref().unwrap_or(OVERLONG_HINT),
            Self::Document(document) => document.overlong_hint(),
        }
    }
}

/// Finds the records at a path in a file that is not read by lines.
#[derive(Debug)]
pub(super) struct Document {
    pub(super) walker: Walker,
    path: Option<Path>,
    guess: Option<Guess>,
    max_depth: usize,
}

impl Finder for Document {
    type Record = Run;

    fn walk(&mut self, stretch: &Stretch<'_>, found: &mut Found<Run>) -> Result<usize> {
        let bytes = stretch.bytes;
        // The last character may be cut.
        let cut = bytes.iter().rev().take(size_of::<char>()).position(|byte| *byte >= 0xc0);
        let cut = cut.filter(|_| !stretch.is_last && bytes.last() > Some(&0x7f));
        let text = parsable(&bytes[..bytes.len() - cut.map_or(0, |before| before + 1)]);
        self.walker.first_records_by = stretch.first_records_by();
        let walked = self.walker.walk(&text, 0, stretch.is_last, &mut found.records);
        let end = walked.map_err(|(flaw, at)| {
            let rest = bytes.get(at..).unwrap_or_default();
            let flawed = Flawed { flaw, rest, framing: Framing::Array, max_depth: self.max_depth };
            flawed.explain().at(stretch.place(at))
        })?;
        let Some(path) = &self.path else { return Ok(end) };
        if let Some(guess) = &self.guess {
            self.confirm(guess, path, stretch).map_err(|error| error.at(stretch.file()))?;
            let late = self.walker.outline.left_out.beyond(&guess.named, path);
            let late = late.filter(|_| stretch.is_last);
            found.notices.extend(late.map(|message| Notice::new(message, stretch.file())));
        }
        if stretch.is_last && self.walker.documents > 0 && !self.walker.has_matched {
            return Err(self.walker.outline.no_match(path).at(stretch.file()));
        }
        if let Some(notice) = self.walker.take_unmatched(|at| stretch.place(at)) {
            match found.notices.iter_mut().find(|earlier| earlier.is_like(&notice)) {
                Some(earlier) => earlier.count += notice.count,
                None => found.notices.push(notice),
            }
        }
        Ok(end)
    }

    fn overlong_hint(&self) -> &str {
        OVERLONG_HINT
    }
}

impl Document {
    /// Fails if a look at all the input would not have come to `guess`.
    fn confirm(&self, guess: &Guess, path: &Path, stretch: &Stretch<'_>) -> Result<()> {
        let Walker { documents, has_matched, has_matched_other, outline, .. } = &self.walker;
        let lacks_it = *has_matched_other || stretch.is_last && *documents > 0 && !has_matched;
        let surprise = if !guess.is_provisional {
            return Ok(());
        } else if *documents > 1 {
            "a second document follows the first".to_owned()
        } else if guess.is_array && !outline.candidates.is_empty() {
            format!("there are records at {} too", listed(&outline.candidates))
        } else if guess.is_array && lacks_it {
            "this file has no array there".to_owned()
        } else {
            return Ok(());
        };
        Err(Choice::contradicted(path, &surprise))
    }
}
