//! Random access to an input, whether or not it has that of itself.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::spool::Spool;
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
    pub(crate) fn new(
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
        let text = TextInput::new(input.clone(), options)?.binary();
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

        let mut spool = Spool::new(self.name())?;
        let (mut stream, mut buffer) = (self.text.open()?, Vec::new());
        loop {
            let fill = stream.fill(&mut buffer, STEP)?;
            if fill == Fill::Paused {
                continue;
            }
            // The caller refuses what starts wrongly, so the rest of that is not worth copying.
            let is_foreign = spool.size() == Some(0) && !buffer.starts_with(magic);
            spool.push(&buffer)?;
            buffer.clear();
            if fill == Fill::End || is_foreign {
                return Ok(spool);
            }
        }
    }
}
