//! A temporary copy of bytes that come in order, but are needed out of order.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{Error, Input, Result};

/// An [`Input`] in a temporary file that has no name. It is filled first, and then read.
#[derive(Debug)]
pub(crate) struct Spool {
    name: Arc<str>,
    file: Mutex<File>,
    size: u64,
}

impl Spool {
    /// An empty copy of the file called `name`.
    pub(crate) fn new(name: &Arc<str>) -> Result<Self> {
        let file = Mutex::new(tempfile::tempfile().map_err(no_room)?);
        Ok(Self { name: Arc::clone(name), file, size: 0 })
    }

    /// A copy of all that `input` holds, even if that is a pipe which pauses.
    pub(crate) fn of(input: &dyn Input) -> Result<Self> {
        use io::ErrorKind::{Interrupted, WouldBlock};

        let (mut spool, mut reader) = (Self::new(input.name())?, input.open()?);
        let mut buffer = vec![0; 256 << 10];
        loop {
            match reader.read(&mut buffer) {
                Ok(0) => return Ok(spool),
                Ok(count) => spool.push(&buffer[..count])?,
                Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Adds bytes to the end.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.size += bytes.len() as u64;
        self.file.get_mut().write_all(bytes).map_err(no_room)
    }
}

fn no_room(error: io::Error) -> Error {
    Error::failed(format!("cannot copy it to a temporary file: {error}"))
        .with_help("Set TMPDIR to a folder with room for it.")
}

impl Input for Spool {
    fn name(&self) -> &Arc<str> {
        &self.name
    }

    fn size(&self) -> Option<u64> {
        Some(self.size)
    }

    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "a temporary copy is read by position"))
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; len];
        let mut file = self.file.lock();
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}
