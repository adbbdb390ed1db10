//! A folder of files, on a disk or in an object store, as tables and datasets need it.
//!
//! Every call blocks. A path is relative to the folder, has `/` between its parts, and is spelled
//! as a listing shows it: nothing here escapes or unescapes it.

mod local;
#[cfg(feature = "cloud")]
mod object;
mod remote;

use std::fmt::Debug;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Input, Result};
use bytes::Bytes;

use self::local::LocalStore;
#[cfg(feature = "cloud")]
pub(crate) use self::object::{Bucket, Condition, Object, ObjectUpload};
pub(crate) use self::remote::{Cloud, Remote};
use crate::files::Location;

/// A folder, which need not exist yet. Errors have the place and the next step.
pub(crate) trait Store: Debug + Send + Sync {
    /// The location as the user gave it, without secrets.
    fn name(&self) -> &Arc<str>;

    /// The absolute path, if the folder is on this machine.
    fn local_path(&self) -> Option<&Path>;

    /// For a folder in a bucket: its URL, and the store of the whole bucket, for the deltalake
    /// crate. That store works on any runtime.
    #[cfg(feature = "delta")]
    fn object_store(&self) -> Option<(url::Url, Arc<dyn object_store::ObjectStore>)> {
        None
    }

    /// The name of the Delta table in one of whose folders this lies, if any can be seen.
    fn delta_table_above(&self) -> Option<String>;

    /// Every file at any depth beneath `folder`, hidden ones too, in no order. `""` is the top.
    fn list(&self, folder: &str) -> Result<Vec<Stored>>;

    /// The paths of such a listing, for cleaning up: it goes on while the run is stopping.
    fn paths(&self, folder: &str) -> Result<Vec<String>> {
        Ok(self.list(folder)?.into_iter().map(|file| file.path).collect())
    }

    /// The names of the files and folders that lie right in `folder`.
    fn names(&self, folder: &str) -> Result<Vec<String>>;

    /// A file to read in parts. Knowing its size saves a request.
    fn input(&self, path: &str, size: Option<u64>) -> Result<Arc<dyn Input>>;

    /// The whole of a small file, if there is one.
    fn read(&self, path: &str) -> Result<Option<Bytes>>;

    /// Starts a file whose name is unique, and makes the folders that it needs.
    fn create(&self, path: &str) -> Result<Box<dyn Upload>>;

    /// Makes a small file appear whole, unless its name is taken. Of two callers, one gets `true`.
    /// After an error the file may be there or not.
    fn put_new(&self, path: &str, content: Bytes) -> Result<bool>;

    /// Like [`put_new`](Self::put_new). On a disk, the finished file `_staged` must have the same
    /// content, and stays; no room is needed for a second copy.
    #[cfg(feature = "delta")]
    fn put_new_from(&self, _staged: &str, path: &str, content: Bytes) -> Result<bool> {
        self.put_new(path, content)
    }

    /// Moves a file, over any other. It gives `false` if there is nothing at `from`.
    fn rename(&self, from: &str, to: &str) -> Result<bool>;

    /// Removes a file if it is there, and the folders beneath the top that this leaves empty.
    fn remove(&self, path: &str) -> Result<()>;

    /// Makes every name that was made, moved or removed so far outlast a power cut.
    fn settle(&self) -> Result<()>;

    /// Removes the folders that this value made, the top included, as far as they are empty.
    fn remove_empty_folders(&self);
}

/// A file of a listing.
#[derive(Debug, Clone)]
pub(crate) struct Stored {
    /// From the top of the store.
    pub(crate) path: String,
    pub(crate) size: u64,
    pub(crate) modified: SystemTime,
}

/// A file being written. If it is dropped before it is finished, it is removed.
pub(crate) trait Upload: Write + Send {
    /// Makes the content durable, and gives its size.
    fn finish(self: Box<Self>) -> Result<u64>;
}

/// The folder at `location`. This does no I/O beyond resolving links and reading settings.
#[cfg_attr(not(feature = "cloud"), expect(unused_variables))]
pub(crate) fn open(location: &Location, context: &Context) -> Result<Arc<dyn Store>> {
    match location {
        Location::Local { base, path } => Ok(Arc::new(LocalStore::new(base, path)?)),
        #[cfg(feature = "cloud")]
        Location::Remote(top) => Ok(Arc::new(object::ObjectFolder::new(top, context)?)),
        #[cfg(not(feature = "cloud"))]
        Location::Remote(_) => Err(left_out()),
        Location::Standard => Err(Error::invalid("this must be a folder, not a standard stream")),
    }
}

/// The refusal of a bucket's URL in a build that cannot reach one.
pub(crate) fn left_out() -> Error {
    Error::invalid("object stores were left out of this build")
        .with_help("Build with the cargo feature `cloud`.")
}
