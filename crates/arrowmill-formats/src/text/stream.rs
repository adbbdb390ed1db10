//! The text of one file, from start to end, as UTF-8.
//!
//! ASCII reads the same in UTF-8 and in every code page. So a file's encoding is left open until
//! its first other byte, however late that comes, and nothing has to be read again when it does.
//! ASCII and UTF-8 go straight into the caller's buffer, and are only glanced over there.

use std::sync::Arc;

use super::TextInput;
use super::encoding::{Evidence, Opening, Tidy, Transcoder, Verdict};
use super::unpacked::Unpacked;
use crate::{Compression, Result};

/// How many stored bytes are decoded or looked through at a time.
const STEP_BYTES: usize = 64 << 10;
/// How far a pipe is read ahead for evidence, where a file is read to its end.
const PIPE_LOOKAHEAD_BYTES: usize = 4 << 20;

/// Why [`TextStream::fill`] returned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fill {
    /// The buffer has the length that was asked for. There may be more.
    Full,
    /// A pipe has gone quiet. There may be more later.
    Paused,
    /// There is no more.
    End,
}

enum Mode {
    /// Not text at all.
    Binary,
    /// Only ASCII so far.
    Open,
    Utf8,
    Other(Box<Transcoder>),
}

/// Decompressed text in UTF-8, without byte order marks. Its errors name the file.
///
/// Bytes that the file's encoding does not allow come out as bytes that UTF-8 does not allow.
pub(crate) struct TextStream {
    input: TextInput,
    bytes: Unpacked,
    mode: Mode,
    tidy: Tidy,
    /// Text that was decoded ahead, of which `taken` bytes have been given.
    ready: Vec<u8>,
    taken: usize,
    /// What follows `ready`.
    after: Fill,
    decoded: u64,
}

impl TextStream {
    pub(super) fn binary(input: TextInput, bytes: Unpacked) -> Self {
        let (mode, tidy, ready) = (Mode::Binary, Tidy::default(), Vec::new());
        Self { input, bytes, mode, tidy, ready, taken: 0, after: Fill::Full, decoded: 0 }
    }

    pub(super) fn new(input: TextInput, bytes: Unpacked) -> Result<Self> {
        let mut stream = Self::binary(input, bytes);
        let mut start = Vec::new();
        stream.after = stream.bytes.fill(&mut start, Opening::BYTES)?;
        while stream.after == Fill::Paused && Opening::is_undecided(&start) {
            stream.after = stream.bytes.fill(&mut start, Opening::BYTES)?;
        }
        let Opening { mark, verdict } = stream.input.opening(&start)?;
        stream.mode = verdict.map_or(Mode::Open, Mode::of);
        start.drain(..mark);
        stream.digest(start)?;
        Ok(stream)
    }

    /// The file's name.
    pub(crate) fn name(&self) -> &Arc<str> {
        self.bytes.name()
    }

    /// Appends text to `buffer` until it is `len` long, which may be inside a character.
    pub(crate) fn fill(&mut self, buffer: &mut Vec<u8>, len: usize) -> Result<Fill> {
        loop {
            let ready = self.ready.get(self.taken..).unwrap_or_default();
            let count = ready.len().min(len.saturating_sub(buffer.len()));
            buffer.extend_from_slice(&ready[..count]);
            self.taken += count;
            if buffer.len() >= len {
                return Ok(Fill::Full);
            }
            self.ready.clear();
            self.taken = 0;
            match self.after {
                Fill::End => return Ok(Fill::End),
                Fill::Paused => return Ok(std::mem::replace(&mut self.after, Fill::Full)),
                Fill::Full => self.read(buffer, len)?,
            }
        }
    }

    /// Whether the text was followed by a DOS end-of-file byte.
    pub(crate) fn had_end_byte(&self) -> bool {
        self.tidy.had_end_byte
    }

    pub(crate) fn record_limit(&self) -> usize {
        self.input.record_limit()
    }

    /// About how many bytes of text each stored byte has given so far.
    pub(super) fn expansion(&self) -> f64 {
        match (self.bytes.codec(), &self.mode, self.bytes.consumed()) {
            (Compression::None, Mode::Binary | Mode::Open | Mode::Utf8, _) | (.., 0) => 1.0,
            (.., consumed) => self.decoded as f64 / consumed as f64,
        }
    }

    /// Reads on, into `buffer` as far as the bytes need no work, and from there into `ready`.
    fn read(&mut self, buffer: &mut Vec<u8>, len: usize) -> Result<()> {
        let start = buffer.len();
        if matches!(self.mode, Mode::Other(_)) || self.tidy.is_holding() {
            let mut stored = Vec::new();
            self.after = self.bytes.fill(&mut stored, (len - start).clamp(16, STEP_BYTES))?;
            return self.digest(stored);
        }
        self.after = self.bytes.fill(buffer, len)?;
        let fresh = &buffer[start..];
        let is_plain = match self.mode {
            Mode::Open => fresh.is_ascii() && self.tidy.passes_ascii(fresh),
            Mode::Utf8 => self.tidy.passes(fresh),
            _ => true,
        };
        if is_plain {
            self.decoded += fresh.len() as u64;
            return Ok(());
        }
        self.digest(buffer.split_off(start))
    }

    fn digest(&mut self, mut stored: Vec<u8>) -> Result<()> {
        if matches!(self.mode, Mode::Open) && !stored.is_ascii() {
            self.mode = Mode::of(self.settle(&mut stored)?);
        }
        let is_last = self.after == Fill::End;
        let text = match &mut self.mode {
            Mode::Other(transcoder) => transcoder.decode(&stored, is_last),
            _ => stored,
        };
        self.decoded += text.len() as u64;
        if self.tidy.copy(&text, is_last, &mut self.ready) {
            self.input.report_inner_mark();
        }
        Ok(())
    }

    /// Finds the encoding, now that `stored` holds the first byte that is not ASCII. What it reads
    /// ahead, it adds to `stored`.
    fn settle(&mut self, stored: &mut Vec<u8>) -> Result<Verdict> {
        if let Some(verdict) = self.input.verdict() {
            return Ok(verdict);
        }
        let is_pipe = self.input.size().is_none();
        let first = encoding_rs::Encoding::ascii_valid_up_to(stored);
        let mut evidence = Evidence::default();
        evidence.feed(&self.tidy.last_bytes());
        evidence.feed(&stored[..first]);
        // Fixed steps from the first such byte, so that the sizes of reads change nothing.
        let (mut seen, mut goal) = (first, first + STEP_BYTES);
        loop {
            if stored.len() < goal && self.after != Fill::End {
                // A quiet pipe is waited for only in the middle of a character.
                if self.after == Fill::Full || stored.last().is_some_and(|it| !it.is_ascii()) {
                    self.after = self.bytes.fill(stored, goal)?;
                    continue;
                }
            }
            let end = goal.min(stored.len());
            evidence.feed(&stored[seen..end]);
            let is_all = end < goal && self.after == Fill::End;
            let is_stuck = is_pipe && (end < goal || goal - first >= PIPE_LOOKAHEAD_BYTES);
            if is_all || is_stuck || evidence.is_full() || evidence.is_plainly_utf8() {
                return Ok(self.input.settle(evidence.verdict(is_all)));
            }
            if !is_pipe {
                return Ok(self.input.settle(self.scan()?));
            }
            (seen, goal) = (end, goal + STEP_BYTES);
        }
    }

    /// Goes through the file on its own, until it has seen enough that is not ASCII.
    fn scan(&self) -> Result<Verdict> {
        let mut bytes = self.input.peek_bytes()?;
        let (mut evidence, mut step) = (Evidence::default(), Vec::new());
        loop {
            step.clear();
            let is_all = bytes.fill(&mut step, STEP_BYTES)? == Fill::End;
            evidence.feed(&step);
            if is_all || evidence.is_full() {
                return Ok(evidence.verdict(is_all));
            }
        }
    }
}

impl Mode {
    fn of(verdict: Verdict) -> Self {
        match verdict.charset {
            charset if charset.is_utf8() => Self::Utf8,
            _ => Self::Other(Box::new(Transcoder::new(verdict))),
        }
    }
}
