//! Cutting a document into parts whose records have been found.

use std::mem::take;
use std::sync::Arc;

use crate::text::{Boundary, Cut, Cutter, LineEnds, Piece, Pieces, TextInput, TextStream};
use crate::{ByteSize, Error, Notice, Place, Result};

/// A walk through a document, a stretch at a time.
pub(crate) trait Finder: Send {
    /// Where one or more records stand in a stretch.
    type Record: Send;

    /// Walks as far as it can, and tells how far that is. The next stretch starts there. It never
    /// stops between a CR and its LF.
    fn walk(&mut self, stretch: &Stretch<'_>, found: &mut Found<Self::Record>) -> Result<usize>;

    /// What usually makes a record seem endless, as a sentence for the user.
    fn overlong_hint(&self) -> &str;
}

/// The text that a [`Finder`] has not yet passed, as far as it has been read.
pub(crate) struct Stretch<'a> {
    pub(crate) bytes: &'a [u8],
    /// Whether the file ends with it.
    pub(crate) is_last: bool,
    /// How many bytes of the file's text come before it.
    pub(crate) offset: u64,
    file: &'a Arc<str>,
    line: u64,
}

impl Stretch<'_> {
    pub(crate) fn file(&self) -> Place {
        Place::file(Arc::clone(self.file))
    }

    /// The line of the byte at `at`.
    pub(crate) fn place(&self, at: usize) -> Place {
        self.file().line(self.line + LineEnds::count(self.bytes.get(..at).unwrap_or(self.bytes)))
    }

    /// A finder stops before the first records of a file if they start beyond this position, as
    /// the rest of the stretch would be a poor sample.
    pub(crate) fn first_records_by(&self) -> usize {
        if self.is_last { usize::MAX } else { self.bytes.len() / 2 }
    }
}

/// What a walk has come across.
#[derive(Debug)]
pub(crate) struct Found<R> {
    pub(crate) records: Vec<R>,
    pub(crate) notices: Vec<Notice>,
}

/// A piece, and where its records stand in it.
#[derive(Debug)]
pub(crate) struct Part<R> {
    pub(crate) piece: Piece,
    pub(crate) records: Vec<R>,
    pub(crate) notices: Vec<Notice>,
    /// The length of the piece, and of those without records just before it.
    passed: usize,
}

/// A finder as the boundary of a [`Cutter`].
struct Walk<F: Finder> {
    finder: F,
    file: Arc<str>,
    offset: u64,
    line: u64,
    found: Found<F::Record>,
    /// It is held back behind the records before it, one of which may hold the real flaw.
    failure: Option<Error>,
}

impl<F: Finder> Walk<F> {
    fn advance(&mut self, bytes: &[u8], is_last: bool) -> Option<Cut> {
        let Self { offset, line, .. } = *self;
        let stretch = Stretch { bytes, is_last, offset, file: &self.file, line };
        let end = self.finder.walk(&stretch, &mut self.found).unwrap_or_else(|error| {
            self.failure = Some(error);
            bytes.len()
        });
        let lines = LineEnds::count(bytes.get(..end).filter(|passed| !passed.is_empty())?);
        self.offset += end as u64;
        self.line += lines;
        Some(Cut { end, lines })
    }
}

impl<F: Finder> Boundary for Walk<F> {
    fn last_end(&mut self, text: &[u8]) -> Option<Cut> {
        self.advance(text, false)
    }

    fn cut_rest(&mut self, text: &[u8]) -> Option<Cut> {
        self.advance(text, true).filter(|cut| cut.end < text.len())
    }

    fn overlong_hint(&self) -> &str {
        self.finder.overlong_hint()
    }
}

/// The parts of a document that hold records, in order. It ends after an error.
pub(crate) struct Parts<F: Finder> {
    cutter: Cutter<Walk<F>>,
    record_limit: usize,
    /// Whether all that is read stays in memory, so that records must come soon.
    is_remembered: bool,
    has_failed: bool,
}

impl<F: Finder> Parts<F> {
    pub(crate) fn new(stream: TextStream, finder: F, piece_bytes: usize) -> Self {
        let (file, record_limit) = (Arc::clone(stream.name()), stream.record_limit());
        let found = Found { records: Vec::new(), notices: Vec::new() };
        let walk = Walk { finder, file, offset: 0, line: 1, found, failure: None };
        let cutter = Cutter::new(stream, walk, piece_bytes);
        Self { cutter, record_limit, is_remembered: false, has_failed: false }
    }

    /// Says that the text is a look at `input`, which remembers it all if it is a pipe.
    pub(crate) fn peeking_at(self, input: &TextInput) -> Self {
        Self { is_remembered: input.size().is_none(), ..self }
    }

    pub(crate) fn finder(&mut self) -> &mut F {
        &mut self.cutter.boundary().finder
    }

    fn cut(&mut self) -> Result<Option<Part<F::Record>>> {
        let mut passed = 0;
        loop {
            if let Some(error) = self.cutter.boundary().failure.take() {
                return Err(error);
            }
            let piece = self.cutter.next().transpose()?;
            let walk = self.cutter.boundary();
            let has_news = !walk.found.records.is_empty() || !walk.found.notices.is_empty();
            let piece = match piece {
                Some(piece) if !walk.found.records.is_empty() => piece,
                Some(piece) => {
                    passed += piece.text.len();
                    if self.is_remembered && passed > self.record_limit {
                        return Err(self.too_late().at(Place::file(piece.file)));
                    }
                    continue;
                }
                None if has_news => Piece {
                    file: Arc::clone(&walk.file),
                    text: Vec::new(),
                    offset: walk.offset,
                    first_line: walk.line,
                    is_rest: true,
                },
                None if walk.failure.is_some() => continue,
                None => return Ok(None),
            };
            let (records, notices) = (take(&mut walk.found.records), take(&mut walk.found.notices));
            self.has_failed = walk.failure.is_some();
            return Ok(Some(Part { passed: passed + piece.text.len(), piece, records, notices }));
        }
    }

    fn too_late(&self) -> Error {
        let limit = ByteSize::from(self.record_limit as u64);
        Error::failed(format!("there is no record in the first {limit} of the pipe"))
            .with_help("Check `path`. If they come later, read a file or raise `max_record_size`.")
    }
}

impl<F: Finder> Iterator for Parts<F> {
    type Item = Result<Part<F::Record>>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_failed {
            return self.cutter.boundary().failure.take().map(Err);
        }
        self.cut().inspect_err(|_| self.has_failed = true).transpose()
    }
}

impl<F: Finder> Pieces<Part<F::Record>> for Parts<F> {
    fn bytes(part: &Part<F::Record>) -> usize {
        part.passed
    }

    fn is_done(&self) -> bool {
        self.cutter.is_done() && !self.has_failed
    }

    fn expansion(&self) -> f64 {
        Pieces::expansion(&self.cutter)
    }
}
