//! One text file, and what has been detected about it.

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};

use super::encoding::{Basis, Charset, Opening, Verdict};
use super::unpacked::Unpacked;
use super::{Fill, TextLog, TextStream, codec};
use crate::{Compression, Detected, Input, Place, ReadOptions, Result};

/// An [`Input`] that holds text. What one reading detects, later ones and clones reuse.
#[derive(Debug, Clone)]
pub(crate) struct TextInput {
    input: Arc<dyn Input>,
    codec: Arc<OnceLock<Compression>>,
    codec_is_declared: bool,
    declared_charset: Option<Charset>,
    verdict: Arc<OnceLock<Verdict>>,
    is_binary: bool,
    record_limit: usize,
    log: TextLog,
}

impl TextInput {
    /// Checks the options. It reads nothing.
    pub(crate) fn new(input: Arc<dyn Input>, options: &ReadOptions) -> Result<Self> {
        options.compression.map(codec::check).transpose()?;
        // A zip has given way to its member by now.
        let codec = options.compression.filter(|codec| *codec != Compression::Zip);
        let log = options.text.log.clone().unwrap_or_default();
        Ok(Self {
            codec: Arc::new(codec.map(OnceLock::from).unwrap_or_default()),
            codec_is_declared: codec.is_some(),
            declared_charset: options.text.charset()?,
            verdict: log.verdict_of(input.as_ref()),
            is_binary: false,
            record_limit: options.text.record_limit()?,
            input,
            log,
        })
    }

    /// [`new`](Self::new) for each of `inputs`.
    pub(crate) fn all(inputs: Vec<Arc<dyn Input>>, options: &ReadOptions) -> Result<Vec<Self>> {
        inputs.into_iter().map(|input| Self::new(input, options)).collect()
    }

    /// The same file as bytes that are only decompressed, for what is not text.
    pub(crate) fn binary(&self) -> Self {
        Self { is_binary: true, ..self.clone() }
    }

    /// The name for messages.
    pub(crate) fn name(&self) -> &Arc<str> {
        self.input.name()
    }

    /// The stored size. A pipe has none.
    pub(crate) fn size(&self) -> Option<u64> {
        self.input.size()
    }

    /// The text from its start, for a look at a sample. See [`Input::peek`].
    pub(crate) fn peek(&self) -> Result<TextStream> {
        self.stream(self.peek_bytes()?)
    }

    /// The text from its start to its end. See [`Input::open`].
    pub(crate) fn open(&self) -> Result<TextStream> {
        self.stream(self.unpack(self.input.open())?)
    }

    /// Up to `bytes` from the start of the text, and why there are no more. A quiet pipe gives
    /// what it has, though never nothing.
    pub(crate) fn head(&self, bytes: usize) -> Result<(Vec<u8>, Fill)> {
        let mut stream = self.peek()?;
        let mut head = Vec::new();
        loop {
            match stream.fill(&mut head, bytes)? {
                Fill::Paused if head.is_empty() => {}
                fill => return Ok((head, fill)),
            }
        }
    }

    /// The codec, once it is declared or a reading has detected it.
    pub(crate) fn codec(&self) -> Option<Compression> {
        self.codec.get().copied()
    }

    /// The encoding of the text that has been read. While that is all ASCII, it is UTF-8.
    pub(crate) fn charset(&self) -> Charset {
        self.verdict().map_or(Charset::UTF_8, |verdict| verdict.charset)
    }

    /// What the readings so far have detected, for `inspect`.
    pub(crate) fn detected(&self) -> Vec<Detected> {
        let codec = (self.codec())
            .filter(|codec| *codec != Compression::None && !self.codec_is_declared)
            .map(|codec| Detected::new("compression", codec.to_string(), "the file's first bytes"));
        // One option would misread files that differ.
        let encoding = (self.verdict())
            .filter(|verdict| self.declared_charset.is_none() && self.log.is_unanimous(*verdict))
            .and_then(|it| Some(Detected::new("encoding", it.charset.to_string(), it.reason()?)));
        codec.into_iter().chain(encoding).collect()
    }

    /// Warns of something about the whole file, once however often it is read.
    pub(crate) fn warn(&self, message: impl Into<String>) {
        self.log.warn(self.name(), message.into());
    }

    pub(crate) fn record_limit(&self) -> usize {
        self.record_limit
    }

    pub(super) fn peek_bytes(&self) -> Result<Unpacked> {
        self.unpack(self.input.peek())
    }

    pub(super) fn verdict(&self) -> Option<Verdict> {
        self.verdict.get().copied()
    }

    /// What the file's `start` says, or else an earlier reading, about its encoding.
    pub(super) fn opening(&self, start: &[u8]) -> Result<Opening> {
        let Opening { mark, verdict } = Opening::of(start, self.declared_charset)
            .map_err(|error| error.at(Place::file(Arc::clone(self.name()))))?;
        Ok(Opening { mark, verdict: verdict.map(|it| self.settle(it)).or(self.verdict()) })
    }

    /// Keeps and reports the encoding. The first verdict stands.
    pub(super) fn settle(&self, verdict: Verdict) -> Verdict {
        let verdict = *self.verdict.get_or_init(|| verdict);
        let charset = verdict.charset;
        if verdict.is_guess() {
            self.warn(format!(
                "the text is not UTF-8, and was read as {charset}, which is a guess. Set \
                 `encoding={charset}` if that is right, or name the right one."
            ));
        }
        // `utf-16` and `utf-32` leave the byte order to the mark.
        let is_overruled = |declared: &Charset| {
            *declared != charset
                && (declared.unit_bytes() == 1 || declared.unit_bytes() != charset.unit_bytes())
        };
        if let (Basis::Mark, Some(declared)) =
            (verdict.basis, self.declared_charset.filter(is_overruled))
        {
            self.warn(format!(
                "the text was read as {charset}, as its byte order mark says, and not as \
                 {declared}. Check `encoding`."
            ));
        }
        verdict
    }

    pub(super) fn report_inner_mark(&self) {
        if self.declared_charset.is_none() {
            self.warn(
                "a byte order mark at the start of a later line was dropped, as if files had been \
                 joined there. Set `encoding` if that is expected.",
            );
        }
    }

    fn unpack(&self, stored: io::Result<Box<dyn Read + Send>>) -> Result<Unpacked> {
        let bytes = Unpacked::new(self.name(), stored, self.size(), self.codec())?;
        self.codec.get_or_init(|| bytes.codec());
        Ok(bytes)
    }

    fn stream(&self, bytes: Unpacked) -> Result<TextStream> {
        match self.is_binary {
            true => Ok(TextStream::binary(self.clone(), bytes)),
            false => TextStream::new(self.clone(), bytes),
        }
    }
}
