//! One file of a listing, with what identifies it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Write as _;
use std::hash::Hasher;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use arrowmill_core::Context;
use arrowmill_formats::{Error, Input, Place, Result};
use twox_hash::XxHash64;

use super::ledger::{Key, Mark};
use crate::files::read::{Listed, Stamp, or_here};
use crate::files::{Given, Location, stopped, unreadable};
use crate::store::Remote;

const HASHED_AT_ONCE: usize = 256 << 10;

pub(super) enum Address {
    /// As it was listed, so it may be a link.
    Disk(Arc<Path>),
    Bucket(Remote),
}

pub(super) struct Arrival {
    pub(super) key: Key,
    pub(super) address: Address,
    pub(super) input: Arc<dyn Input>,
    pub(super) stamp: Stamp,
    depth: usize,
    hash: OnceLock<u64>,
}

/// Resolves each folder once.
#[derive(Default)]
pub(super) struct RealFolders(HashMap<PathBuf, PathBuf>);

impl RealFolders {
    fn resolve(&mut self, path: &Path) -> io::Result<PathBuf> {
        let (Some(folder), Some(name), false) =
            (path.parent(), path.file_name(), path.symlink_metadata()?.is_symlink())
        else {
            return path.canonicalize();
        };
        if let Some(real) = self.0.get(folder) {
            return Ok(real.join(name));
        }
        let real = or_here(folder).canonicalize()?;
        Ok(self.0.entry(folder.to_owned()).or_insert(real).join(name))
    }
}

impl Arrival {
    /// There is none if the file has just gone.
    pub(super) fn new(listed: Listed, folders: &mut RealFolders) -> Result<Option<Self>> {
        let Listed { input, stamp, depth, path } = listed;
        let stamp = stamp.ok_or_else(super::not_for_pipes)?;
        let (key, address) = match path {
            Some(path) => {
                let real = match folders.resolve(&path) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
                    real => real.map_err(|error| unreadable(&path, &error))?,
                };
                let folder = spelled(real.parent().unwrap_or(&real).as_os_str());
                let name = spelled(real.file_name().unwrap_or_default());
                (Key { folder, name }, Address::Disk(path))
            }
            None => {
                let given = Given::new(Path::new(&**input.name()));
                let Location::Remote(remote) = given.get()? else {
                    return Err(super::not_for_pipes());
                };
                let url = remote.identity();
                let (folder, name) = url.rsplit_once('/').unwrap_or_default();
                (Key { folder: folder.into(), name: name.into() }, Address::Bucket(remote.clone()))
            }
        };
        let hash = stamp.tag.map_or_else(OnceLock::new, OnceLock::from);
        Ok(Some(Self { key, address, input, stamp, depth, hash }))
    }

    pub(super) fn listed(&self) -> Listed {
        let (input, stamp) = (Arc::clone(&self.input), Some(self.stamp));
        let path = match &self.address {
            Address::Disk(path) => Some(Arc::clone(path)),
            Address::Bucket(_) => None,
        };
        Listed { input, stamp, depth: self.depth, path }
    }

    pub(super) fn place(&self) -> Place {
        Place::file(Arc::clone(self.input.name()))
    }

    /// Its path beneath the location.
    pub(super) fn beneath(&self) -> PathBuf {
        let path = match &self.address {
            Address::Disk(path) => path,
            Address::Bucket(remote) => Path::new(remote.key()),
        };
        path.iter().skip(path.iter().count().saturating_sub(self.depth + 1)).collect()
    }

    pub(super) fn modified(&self) -> u64 {
        self.stamp.modified.unwrap_or(0)
    }

    /// Takes the hash of its bytes from another process that has read them.
    pub(super) fn learn_hash(&self, hash: u64) {
        self.hash.get_or_init(|| hash);
    }

    /// The first call reads the file.
    pub(super) fn mark(&self, context: &Context) -> Result<Mark> {
        let hash = match self.hash.get() {
            Some(hash) => *hash,
            None => {
                let hash = hash_of(&*self.input, context)?;
                *self.hash.get_or_init(|| hash)
            }
        };
        Ok(Mark { size: self.stamp.size, modified: self.modified(), hash })
    }

    /// Whether it has the bytes that `mark` was taken of.
    pub(super) fn has_content(&self, mark: Mark, context: &Context) -> Result<bool> {
        Ok(self.stamp.size == mark.size && self.mark(context)?.hash == mark.hash)
    }

    /// Whether its size and time vouch for that, so that it need not be read.
    pub(super) fn looks_like(&self, mark: Mark) -> bool {
        let is_untouched = (self.stamp.size, self.modified()) == (mark.size, mark.modified);
        is_untouched && self.hash.get().is_none() && self.stamp.modified.is_some()
    }

    /// Whether it was removed since it was listed, as another run of the job may do.
    pub(super) fn has_vanished(&self) -> bool {
        matches!(&self.address, Address::Disk(path) if matches!(path.try_exists(), Ok(false)))
    }
}

pub(super) fn hash_of(input: &dyn Input, context: &Context) -> Result<u64> {
    let mut reader = BufReader::with_capacity(HASHED_AT_ONCE, input.open()?);
    let mut hasher = XxHash64::with_seed(0);
    while !context.is_stopping() {
        let bytes = match reader.fill_buf() {
            Ok([]) => return Ok(hasher.finish()),
            Ok(bytes) => bytes,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return Err(Error::from(error)),
        };
        hasher.write(bytes);
        let count = bytes.len();
        reader.consume(count);
    }
    Err(stopped())
}

/// A name as text. Bytes that are not UTF-8 keep their values, so that no two names become one.
pub(super) fn spelled(name: &OsStr) -> String {
    let mut text = String::new();
    for chunk in name.as_encoded_bytes().utf8_chunks() {
        text.push_str(chunk.valid());
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "\u{fffd}{byte:02x}"));
    }
    text
}
