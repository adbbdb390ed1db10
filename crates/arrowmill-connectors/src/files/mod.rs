//! Files, folders, globs and the standard streams, in every format.

mod cluster;
mod folder;
mod follow;
mod incremental;
#[cfg(feature = "cloud")]
mod locate;
mod location;
mod options;
mod os;
pub(crate) mod read;
mod reader;
mod sink;
mod source;
mod split;
mod table;
mod write;

use std::path::{Path, PathBuf};

pub(crate) use arrowmill_formats::stopped;

#[cfg(feature = "cloud")]
pub use self::locate::{Holding, holding};
pub(crate) use self::location::{Given, Location};
pub use self::location::{is_bucket_url, local_path};
pub use self::options::{ChangedFiles, FileSinkOptions, FileSourceOptions};
pub(crate) use self::os::{WriteBack, sync_folder};
pub use self::read::Selection;
pub(crate) use self::read::{
    LocalFile, Supply, chunk_stream, lazily, of_file, unreadable, wanted_files,
};
pub use self::reader::ReaderSource;
pub use self::sink::FileSink;
pub use self::source::FileSource;
#[cfg(feature = "delta")]
pub(crate) use self::split::portion_bytes;
pub(crate) use self::write::{Staged, resolve, unwritable};

/// Known here as well, since plain files must keep out of a table with or without that connector.
pub fn is_delta_table(folder: &Path) -> bool {
    folder.join("_delta_log").is_dir()
}

/// The Delta table that an existing folder is, or lies in.
fn delta_table_around(folder: &Path) -> Option<PathBuf> {
    folder.canonicalize().ok()?.ancestors().find(|it| is_delta_table(it)).map(Path::to_owned)
}
