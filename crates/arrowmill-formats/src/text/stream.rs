//! The text of one file, from start to end.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::codec;
use crate::{Compression, Error, Place, Result};

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";
const UTF16_MARKS: [&[u8]; 2] = [b"\xff\xfe", b"\xfe\xff"];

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

/// Decompressed text, without a byte order mark. Its errors name the file.
pub(crate) struct TextStream {
    name: Arc<str>,
    reader: Box<dyn Read + Send>,
    /// Bytes that were read in order to look at them, and come before the reader's.
    ahead: Vec<u8>,
    codec: Compression,
    stored_size: Option<u64>,
    compressed_read: Arc<AtomicU64>,
    given: u64,
    record_limit: usize,
}

impl TextStream {
    pub(super) fn new(
        name: &Arc<str>,
        reader: Box<dyn Read + Send>,
        stored_size: Option<u64>,
        record_limit: usize,
    ) -> Self {
        Self {
            name: Arc::clone(name),
            reader,
            ahead: Vec::new(),
            codec: Compression::None,
            stored_size,
            compressed_read: Arc::default(),
            given: 0,
            record_limit,
        }
    }

    /// The file's name.
    pub(crate) fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// Appends text to `buffer` until it is `len` long. It reads straight into spare capacity.
    pub(crate) fn fill(&mut self, buffer: &mut Vec<u8>, len: usize) -> Result<Fill> {
        let before = buffer.len();
        let wanted = len.saturating_sub(before);
        buffer.reserve_exact(wanted.min(self.likely_rest()));
        buffer.extend(self.ahead.drain(..wanted.min(self.ahead.len())));
        let missing = len.saturating_sub(buffer.len());
        let result = self.reader.by_ref().take(missing as u64).read_to_end(buffer);
        self.given += (buffer.len() - before) as u64;
        match result {
            Ok(count) if count == missing => Ok(Fill::Full),
            Ok(_) => Ok(Fill::End),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Fill::Paused),
            Err(error) => Err(self.explain(error)),
        }
    }

    pub(crate) fn record_limit(&self) -> usize {
        self.record_limit
    }

    /// About how many bytes of text each stored byte has given so far.
    pub(super) fn expansion(&self) -> f64 {
        match self.compressed_read.load(Ordering::Relaxed) {
            0 => 1.0,
            read => self.given as f64 / read as f64,
        }
    }

    /// Reads no further than it takes to tell whether the stream starts with one of `signatures`,
    /// so that a pipe's short first row is not held back.
    pub(super) fn look_for(&mut self, signatures: &[&[u8]]) -> Result<&[u8]> {
        let is_undecided = |start: &[u8]| {
            signatures.iter().any(|it| it.len() > start.len() && it.starts_with(start))
        };
        let mut bytes = [0; 16];
        while is_undecided(&self.ahead) {
            match self.reader.read(&mut bytes) {
                Ok(0) => break,
                Ok(count) => self.ahead.extend(bytes.iter().take(count)),
                Err(error) => match error.kind() {
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => {}
                    _ => return Err(self.explain(error)),
                },
            }
        }
        Ok(&self.ahead)
    }

    pub(super) fn decompressed(mut self, codec: Compression) -> Result<Self> {
        if codec != Compression::None {
            let stored = Cursor::new(std::mem::take(&mut self.ahead)).chain(self.reader);
            self.reader = codec::decompress(codec, Box::new(stored), &self.compressed_read)?;
            self.codec = codec;
        }
        Ok(self)
    }

    pub(super) fn skip_mark(&mut self) -> Result<()> {
        let start = self.look_for(&[UTF8_MARK, UTF16_MARKS[0], UTF16_MARKS[1]])?;
        if UTF16_MARKS.iter().any(|mark| start.starts_with(mark)) {
            return Err(Error::failed("the text is UTF-16").with_help("Save the file as UTF-8."));
        }
        if start.starts_with(UTF8_MARK) {
            self.ahead.drain(..UTF8_MARK.len());
        }
        Ok(())
    }

    /// Room for the rest of the text and for the read that finds its end. Too little only costs a
    /// reallocation.
    fn likely_rest(&self) -> usize {
        const USUAL_EXPANSION: u64 = 16;
        const UNKNOWN: u64 = 4 << 20;
        let rest = match (self.stored_size, self.codec) {
            (Some(size), Compression::None) => size.checked_sub(self.given),
            (Some(size), _) => size.saturating_mul(USUAL_EXPANSION).checked_sub(self.given),
            (None, _) => None,
        };
        usize::try_from(rest.unwrap_or(UNKNOWN).saturating_add(1)).unwrap_or(usize::MAX)
    }

    fn explain(&self, error: io::Error) -> Error {
        codec::explain(self.codec, error).at(Place::file(Arc::clone(&self.name)))
    }
}
