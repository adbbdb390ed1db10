//! One text file, and what has been detected about it.

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};

use super::{Fill, TextStream, codec};
use crate::{Compression, Detected, Error, Input, Place, ReadOptions, Result};

/// An [`Input`] that holds text. What one reading detects, later ones reuse.
#[derive(Debug)]
pub(crate) struct TextInput {
    input: Arc<dyn Input>,
    codec: OnceLock<Compression>,
    codec_is_declared: bool,
    record_limit: usize,
}

impl TextInput {
    /// Checks the options. It reads nothing.
    pub(crate) fn new(input: Arc<dyn Input>, options: &ReadOptions) -> Result<Self> {
        options.compression.map(codec::check).transpose()?;
        Ok(Self {
            input,
            codec: options.compression.map(OnceLock::from).unwrap_or_default(),
            codec_is_declared: options.compression.is_some(),
            record_limit: options.text.record_limit()?,
        })
    }

    /// [`new`](Self::new) for each of `inputs`.
    pub(crate) fn all(inputs: Vec<Arc<dyn Input>>, options: &ReadOptions) -> Result<Vec<Self>> {
        inputs.into_iter().map(|input| Self::new(input, options)).collect()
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
        self.stream(self.input.peek())
    }

    /// The text from its start to its end. See [`Input::open`].
    pub(crate) fn open(&self) -> Result<TextStream> {
        self.stream(self.input.open())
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

    /// What the readings so far have detected, for `inspect`.
    pub(crate) fn detected(&self) -> Vec<Detected> {
        let codec = self.codec.get().filter(|codec| **codec != Compression::None);
        (codec.filter(|_| !self.codec_is_declared).into_iter())
            .map(|codec| Detected::new("compression", codec.to_string(), "the file's first bytes"))
            .collect()
    }

    fn stream(&self, stored: io::Result<Box<dyn Read + Send>>) -> Result<TextStream> {
        let open = || {
            let mut stream = TextStream::new(self.name(), stored?, self.size(), self.record_limit);
            let codec = match self.codec.get() {
                Some(codec) => *codec,
                None => codec::detect(self.name(), stream.look_for(codec::SIGNATURES)?)?,
            };
            stream = stream.decompressed(*self.codec.get_or_init(|| codec))?;
            stream.skip_mark()?;
            Ok(stream)
        };
        open().map_err(|error: Error| error.at(Place::file(Arc::clone(self.name()))))
    }
}
