//! A file on this machine, held to the state in which it was listed.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use arrowmill_formats::{Error, Input, Place, Result};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// What tells one state of a file from the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) size: u64,
    /// Nanoseconds since 1970, where the file system keeps a time.
    pub(crate) modified: Option<u64>,
    /// A hash of an object's ETag.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) tag: Option<u64>,
}

#[cfg(feature = "cloud")]
impl Stamp {
    /// `modified` is in seconds since 1970.
    pub(super) fn of_object(size: u64, modified: i64, e_tag: Option<&str>) -> Self {
        let modified = u64::try_from(modified).ok().and_then(|it| it.checked_mul(1_000_000_000));
        Self { size, modified, tag: e_tag.map(crate::store::Object::tag_of) }
    }
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        let age = metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let modified = age.and_then(|age| age.as_nanos().try_into().ok());
        Self { size: metadata.len(), modified, tag: None }
    }
}

/// An [`Input`] that is open only while it is being read, and fails if the file has changed.
#[derive(Debug, Clone)]
pub(crate) struct LocalFile {
    name: Arc<str>,
    pub(super) path: Arc<Path>,
    stamp: Stamp,
    /// Whether it was listed by a cluster's client, and not here.
    is_clients: bool,
}

impl LocalFile {
    /// The file at `path` as it is now.
    pub(crate) fn at(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        let metadata = path.metadata().map_err(|error| unreadable(&path, &error))?;
        Ok(Self::listed(path, &metadata))
    }

    pub(super) fn listed(path: PathBuf, metadata: &Metadata) -> Self {
        let name = path.to_string_lossy().into();
        Self { name, path: path.into(), stamp: metadata.into(), is_clients: false }
    }

    /// On an executor, the file that the client has listed as `name`.
    pub(crate) fn of_client(name: &str, path: PathBuf, stamp: Stamp) -> Self {
        Self { name: name.into(), path: path.into(), stamp, is_clients: true }
    }

    pub(crate) fn called(self, name: &str) -> Self {
        Self { name: name.into(), ..self }
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.stamp
    }

    fn open_at(&self, offset: u64) -> io::Result<File> {
        let mut file = File::open(&self.path).map_err(|error| self.explain(&error))?;
        self.confirm(&file)?;
        // Also to 0: on some systems /dev/fd/N shares its position with every other opening.
        file.seek(SeekFrom::Start(offset)).map_err(|error| self.explain(&error))?;
        Ok(file)
    }

    fn confirm(&self, file: &File) -> io::Result<()> {
        let now = Stamp::from(&file.metadata().map_err(|error| self.explain(&error))?);
        if now == self.stamp { Ok(()) } else { Err(self.changed()) }
    }

    fn changed(&self) -> io::Error {
        Error::failed("the file changed while it was being read")
            .at(Place::file(Arc::clone(&self.name)))
            .with_help("Run the job again when nothing writes to it, or pipe it in as `-`.")
            .into()
    }

    fn explain(&self, error: &io::Error) -> io::Error {
        match error.kind() {
            io::ErrorKind::Interrupted => error.kind().into(),
            io::ErrorKind::NotFound if self.is_clients => {
                Error::failed(format!("an executor finds no file at {}", self.path.display()))
                    .at(Place::file(Arc::clone(&self.name)))
                    .with_help(
                        "It must be on storage that all machines mount at the same path, and stay \
                         there until the run ends.",
                    )
                    .into()
            }
            _ => unreadable(Path::new(&*self.name), error).into(),
        }
    }
}

impl Input for LocalFile {
    fn name(&self) -> &Arc<str> {
        &self.name
    }

    fn size(&self) -> Option<u64> {
        Some(self.stamp.size)
    }

    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        let file = Some(self.open_at(0)?);
        Ok(Box::new(Reading { source: self.clone(), file, left: self.stamp.size }))
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        // Checked before anything is allocated, as a damaged file can ask for any length.
        if offset.checked_add(len as u64).is_none_or(|end| end > self.stamp.size) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let file = self.open_at(offset)?;
        let mut bytes = Vec::with_capacity(len);
        (&file).take(len as u64).read_to_end(&mut bytes).map_err(|error| self.explain(&error))?;
        self.confirm(&file)?;
        if bytes.len() == len { Ok(bytes.into()) } else { Err(self.changed()) }
    }
}

struct Reading {
    source: LocalFile,
    /// Closed as soon as the last byte has been read.
    file: Option<File>,
    left: u64,
}

impl Read for Reading {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(file) = self.file.as_mut().filter(|_| !buffer.is_empty()) else { return Ok(0) };
        let count = file.read(buffer).map_err(|error| self.source.explain(&error))?;
        // After every read, since a job with a limit may never come to the end.
        self.source.confirm(file)?;
        match self.left.checked_sub(count as u64) {
            Some(0) => self.file = None,
            Some(left) if count > 0 => self.left = left,
            _ => return Err(self.source.changed()),
        }
        Ok(count)
    }
}

pub(crate) fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::failed(format!("it cannot be read: {error}")).at(Place::file(path.to_string_lossy()))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::time::Duration;

    use super::*;

    fn listed(content: &str) -> (tempfile::NamedTempFile, LocalFile) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, content).unwrap();
        let input = LocalFile::at(file.path()).unwrap();
        (file, input)
    }

    fn assert_changed<T>(result: io::Result<T>) {
        let error = Error::from(result.err().expect("the change went unnoticed"));
        assert_eq!(error.message(), "the file changed while it was being read");
    }

    #[test]
    fn reads_the_whole_and_any_part() {
        let (_file, input) = listed("abcdef");
        assert_eq!(io::read_to_string(input.open().unwrap()).unwrap(), "abcdef");
        assert_eq!(input.read_at(2, 3).unwrap(), "cde");
        let beyond = input.read_at(2, usize::MAX).unwrap_err();
        assert_eq!(beyond.kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_file_that_shrinks_or_grows_under_a_reader_is_an_error() {
        for content in ["abc", "abcdefgh"] {
            let (file, input) = listed("abcdef");
            let mut reader = input.open().unwrap();
            reader.read_exact(&mut [0; 3]).unwrap();
            fs::write(&file, content).unwrap();
            assert_changed(io::read_to_string(reader));
        }
    }

    #[test]
    fn a_file_rewritten_to_the_same_size_is_an_error() {
        let (file, input) = listed("abcdef");
        fs::write(&file, "uvwxyz").unwrap();
        file.as_file().set_modified(UNIX_EPOCH + Duration::from_secs(1)).unwrap();
        assert_changed(input.open());
        assert_changed(input.read_at(0, 1));
    }
}
