//! Batches parked on disk.

use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrowmill_formats::{Error, Result};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::runtime::joined;

/// Writes batches to a file that has no name, so not even a kill leaves it behind. The file is
/// given back to the system whenever all its batches have been dropped.
#[derive(Clone)]
pub(crate) struct Spool {
    folder: Arc<Path>,
    file: Arc<Mutex<Weak<Mutex<File>>>>,
}

/// One batch in a [`Spool`].
#[derive(Clone)]
pub(crate) struct Spooled {
    file: Arc<Mutex<File>>,
    offset: u64,
    len: usize,
}

impl Spool {
    pub(crate) fn new(folder: PathBuf) -> Self {
        Self { folder: folder.into(), file: Arc::default() }
    }

    pub(crate) async fn put(&self, batch: RecordBatch) -> Result<Spooled> {
        let spool = self.clone();
        joined(spawn_blocking(move || spool.write(&batch)).await)?.map_err(|error| {
            let folder = self.folder.display();
            Error::failed(format!("rows cannot be spilled to {folder}: {}", error.message()))
                .with_help("Free some space there, or choose another folder with --temp-dir.")
        })
    }

    fn write(&self, batch: &RecordBatch) -> Result<Spooled> {
        let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
        writer.write(batch)?;
        let bytes = writer.into_inner()?;

        let mut current = self.file.lock();
        let file = match current.upgrade() {
            Some(file) => file,
            None => Arc::new(Mutex::new(tempfile::tempfile_in(&self.folder)?)),
        };
        *current = Arc::downgrade(&file);
        let mut open = file.lock();
        let offset = open.seek(SeekFrom::End(0))?;
        open.write_all(&bytes)?;
        drop(open);
        Ok(Spooled { file, offset, len: bytes.len() })
    }
}

impl Spooled {
    pub(crate) async fn get(self) -> Result<RecordBatch> {
        joined(spawn_blocking(move || self.read()).await)?
    }

    fn read(&self) -> Result<RecordBatch> {
        let mut bytes = vec![0; self.len];
        let mut file = self.file.lock();
        file.seek(SeekFrom::Start(self.offset))?;
        file.read_exact(&mut bytes)?;
        drop(file);
        let batch = StreamReader::try_new(Cursor::new(bytes), None)?.next();
        Ok(batch.ok_or_else(|| Error::failed("spilled rows could not be read back"))??)
    }
}
