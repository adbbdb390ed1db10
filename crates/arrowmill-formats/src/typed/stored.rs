//! Random access to an input, whether or not it has that of itself.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::text::{Fill, TextInput};
use crate::{Compression, Error, Input, ReadOptions, Result};

/// An input that may be a pipe, or compressed as a whole.
#[derive(Debug)]
pub(crate) struct Stored {
    input: Arc<dyn Input>,
    text: TextInput,
    keeps_copy: bool,
    copy: Mutex<Option<Arc<dyn Input>>>,
}

impl Stored {
    pub(super) fn new(
        input: Arc<dyn Input>,
        options: &ReadOptions,
        keeps_copy: bool,
    ) -> Result<Self> {
        if let Some(codec @ (Compression::Snappy | Compression::Lz4 | Compression::Brotli)) =
            options.compression
        {
            return Err(Error::invalid(format!("a whole file cannot be compressed with {codec}"))
                .with_help("Remove `compression`: the file itself says how its columns are packed.")
                .under("compression"));
        }
        let text = TextInput::new(input.clone(), options)?;
        Ok(Self { input, text, keeps_copy, copy: Mutex::default() })
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        self.input.name()
    }

    /// The unpacked bytes, to be read from start to end.
    pub(crate) fn text(&self) -> &TextInput {
        &self.text
    }

    /// The unpacked bytes with a size and random access. A stored file that begins with `magic`
    /// is that already; anything else is copied to a temporary file that has no name.
    pub(crate) fn seekable(&self, magic: &[u8]) -> Result<Arc<dyn Input>> {
        if self.input.size().is_some_and(|size| size >= magic.len() as u64)
            && self.input.read_at(0, magic.len())? == magic
        {
            return Ok(self.input.clone());
        }
        let mut kept = self.copy.lock();
        if let Some(copy) = &*kept {
            return Ok(copy.clone());
        }
        let copy: Arc<dyn Input> = Arc::new(self.spool(magic)?);
        *kept = self.keeps_copy.then(|| copy.clone());
        Ok(copy)
    }

    fn spool(&self, magic: &[u8]) -> Result<Spool> {
        const STEP: usize = 256 << 10;

        let no_room = |error: io::Error| {
            Error::failed(format!("cannot copy it to a temporary file: {error}"))
                .with_help("Set TMPDIR to a folder with room for it.")
        };
        let mut file = tempfile::tempfile().map_err(no_room)?;
        let (mut stream, mut buffer, mut size) = (self.text.open()?, Vec::new(), 0);
        loop {
            let fill = stream.fill(&mut buffer, STEP)?;
            if fill == Fill::Paused {
                continue;
            }
            file.write_all(&buffer).map_err(no_room)?;
            // The caller refuses what starts wrongly, so the rest of that is not worth copying.
            let is_foreign = size == 0 && !buffer.starts_with(magic);
            size += buffer.len() as u64;
            buffer.clear();
            if fill == Fill::End || is_foreign {
                return Ok(Spool { name: self.name().clone(), file: Mutex::new(file), size });
            }
        }
    }
}

#[derive(Debug)]
struct Spool {
    name: Arc<str>,
    file: Mutex<File>,
    size: u64,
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
