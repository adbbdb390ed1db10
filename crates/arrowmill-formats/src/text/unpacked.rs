//! The bytes of one file, with its codec undone.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Fill, codec};
use crate::{Compression, Error, Place, Result};

/// Decompressed bytes, in whatever encoding. Its errors name the file.
pub(super) struct Unpacked {
    name: Arc<str>,
    reader: Box<dyn Read + Send>,
    /// Bytes that were read in order to look at them, and come before the reader's.
    ahead: Vec<u8>,
    codec: Compression,
    stored_size: Option<u64>,
    compressed_read: Arc<AtomicU64>,
    given: u64,
}

impl Unpacked {
    /// Undoes `codec`, or else the one that the first bytes show.
    pub(super) fn new(
        name: &Arc<str>,
        reader: io::Result<Box<dyn Read + Send>>,
        stored_size: Option<u64>,
        codec: Option<Compression>,
    ) -> Result<Self> {
        let open = || {
            let mut bytes = Self {
                name: Arc::clone(name),
                reader: reader?,
                ahead: Vec::new(),
                codec: Compression::None,
                stored_size,
                compressed_read: Arc::default(),
                given: 0,
            };
            bytes.codec = match codec {
                Some(codec) => codec,
                None => codec::detect(name, bytes.look_at_start()?),
            };
            if bytes.codec != Compression::None {
                let stored = Cursor::new(std::mem::take(&mut bytes.ahead)).chain(bytes.reader);
                bytes.reader =
                    codec::decompress(bytes.codec, Box::new(stored), &bytes.compressed_read)?;
            }
            Ok(bytes)
        };
        open().map_err(|error: Error| error.at(Place::file(Arc::clone(name))))
    }

    pub(super) fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub(super) fn codec(&self) -> Compression {
        self.codec
    }

    /// Appends bytes to `buffer` until it is `len` long. It reads straight into spare capacity.
    pub(super) fn fill(&mut self, buffer: &mut Vec<u8>, len: usize) -> Result<Fill> {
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

    /// About how many stored bytes have been read.
    pub(super) fn consumed(&self) -> u64 {
        match self.codec {
            Compression::None => self.given,
            _ => self.compressed_read.load(Ordering::Relaxed),
        }
    }

    /// Reads no further than it takes to tell the codec, so that a pipe's short first row is not
    /// held back.
    fn look_at_start(&mut self) -> Result<&[u8]> {
        let mut bytes = [0; 16];
        while codec::is_undecided(&self.ahead) {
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

    /// Room for the rest of the bytes and for the read that finds their end. Too little only costs
    /// a reallocation.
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
