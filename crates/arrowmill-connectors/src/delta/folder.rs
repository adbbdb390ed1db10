//! A table's folder on a local disk: all that is written there, and taking it back.
//!
//! Writes do not go through object_store, whose local store syncs nothing: after a power cut a
//! commit could be empty, or name files that are. Every call here blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrowmill_formats::{Error, Place, Result};
use parking_lot::Mutex;
use url::Url;
use uuid::Uuid;

use crate::files::{Given, Location, is_delta_table, resolve};

const LOG: &str = "_delta_log";
/// Marks our data files, so that what a killed first load left is not taken for a user's own.
const DATA_ENDING: &str = "-arrowmill.parquet";

/// Whether `location` is the folder of a Delta table.
pub fn is_table(location: impl AsRef<Path>) -> bool {
    is_delta_table(location.as_ref())
}

/// Where a table is, or is to be.
#[derive(Debug, Clone)]
pub(super) struct Folder {
    path: PathBuf,
    name: Arc<str>,
}

impl Folder {
    pub(super) fn new(location: &Given) -> Result<Self> {
        let Location::Local { base, path } = location.get()? else {
            return Err(Error::invalid("a Delta table must be a folder, not a standard stream"));
        };
        let name: Arc<str> = path.to_string_lossy().into();
        let path = resolve(&base.join(path));
        Ok(Self { path: path.map_err(|error| Error::from(error).at(Place::file(&*name)))?, name })
    }

    /// The location as the user gave it.
    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn place(&self) -> Place {
        Place::file(Arc::clone(&self.name))
    }

    /// A failure that concerns the table as a whole.
    pub(super) fn error(&self, message: impl Into<String>) -> Error {
        Error::failed(message).at(self.place())
    }

    pub(super) fn unwritable(&self, error: io::Error) -> Error {
        self.error(format!("the Delta table cannot be written: {error}"))
    }

    pub(super) fn unreadable(&self, error: impl std::fmt::Display) -> Error {
        self.error(format!("the Delta table cannot be read: {error}"))
    }

    pub(super) fn url(&self) -> Result<Url> {
        // The deltalake crate decodes paths twice, and so would look in another folder.
        let path = self.path.as_os_str().as_encoded_bytes();
        if percent_encoding::percent_decode(path).count() != path.len() {
            return Err(self
                .error("a Delta table's path cannot hold `%` before two hexadecimal digits")
                .with_help("Choose another folder."));
        }
        Url::from_directory_path(&self.path).map_err(|()| self.unreadable("its path is no URL"))
    }

    /// The folder as a URL, if its log has an entry.
    pub(super) fn url_if_committed(&self) -> Result<Option<Url>> {
        let is_entry = |name: &str| name.starts_with(|first: char| first.is_ascii_digit());
        if self.find(&self.path.join(LOG), is_entry)?.is_none() {
            return Ok(None);
        }
        self.url().map(Some)
    }

    /// Refuses to start a table among other things: a vacuum would delete them.
    pub(super) fn check_vacant(&self) -> Result<()> {
        self.url()?;
        if self.path.exists() && !self.path.is_dir() {
            return Err(self
                .error("this is a file, and a Delta table is a folder")
                .with_help("Choose a new or empty folder."));
        }
        if let Some(outer) = self.path.ancestors().skip(1).find(|path| is_delta_table(path)) {
            return Err(self
                .error(format!("this is inside the Delta table {}", outer.display()))
                .with_help("Choose a folder outside it."));
        }
        let is_foreign =
            |name: &str| !(name.starts_with('.') || name == LOG || name.ends_with(DATA_ENDING));
        match self.find(&self.path, is_foreign)? {
            None => Ok(()),
            Some(name) => Err(self
                .error(format!(
                    "this folder is not a Delta table, and is not empty: it holds {name:?}"
                ))
                .with_help("Choose a new or empty folder.")),
        }
    }

    fn find(&self, folder: &Path, wanted: impl Fn(&str) -> bool) -> Result<Option<String>> {
        let entries = match fs::read_dir(folder) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(None);
            }
            entries => entries.map_err(|error| self.unreadable(error))?,
        };
        for entry in entries {
            let name = entry.map_err(|error| self.unreadable(error))?.file_name();
            if wanted(&name.to_string_lossy()) {
                return Ok(Some(name.to_string_lossy().into_owned()));
            }
        }
        Ok(None)
    }

    /// Makes the checkpoint of `version` durable.
    pub(super) fn sync_checkpoint(&self, version: u64) -> io::Result<()> {
        let (log, prefix) = (self.path.join(LOG), format!("{version:020}.checkpoint"));
        for entry in fs::read_dir(&log)? {
            let entry = entry?;
            let name = entry.file_name();
            if name == "_last_checkpoint" || name.to_string_lossy().starts_with(&prefix) {
                File::open(entry.path())?.sync_all()?;
            }
        }
        sync_folder(&log)
    }
}

/// What one load has put into a folder. Unless it is published, it is removed when this is dropped.
#[derive(Debug)]
pub(super) struct Draft {
    folder: Folder,
    id: Uuid,
    made: Mutex<Made>,
}

#[derive(Debug, Default)]
struct Made {
    /// Parents come first.
    folders: Vec<PathBuf>,
    files: Vec<PathBuf>,
}

impl Draft {
    /// Makes the log's folder at once, so that no reader takes the data files for plain Parquet.
    pub(super) fn start(folder: Folder) -> Result<Self> {
        let draft = Self { folder, id: Uuid::new_v4(), made: Mutex::default() };
        draft.make_folders().map_err(|error| draft.folder.unwritable(error))?;
        Ok(draft)
    }

    pub(super) fn folder(&self) -> &Folder {
        &self.folder
    }

    /// Called before each write, since another first load removes the empty folders if it aborts.
    fn make_folders(&self) -> io::Result<()> {
        let log = self.folder.path.join(LOG);
        let missing: Vec<_> = log.ancestors().take_while(|path| !path.exists()).collect();
        for path in missing.into_iter().rev() {
            match fs::create_dir(path) {
                Ok(()) => self.made.lock().folders.push(path.to_owned()),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Creates the next data file, and gives its path from the table's folder.
    pub(super) fn create_data_file(&self) -> io::Result<(String, File)> {
        self.make_folders()?;
        let mut made = self.made.lock();
        let name = format!("part-{:05}-{}{DATA_ENDING}", made.files.len(), self.id);
        let path = self.folder.path.join(&name);
        let file = File::create_new(&path)?;
        made.files.push(path);
        Ok((name, file))
    }

    fn staged_entry(&self) -> PathBuf {
        self.folder.path.join(LOG).join(format!(".{}.tmp", self.id))
    }

    /// Makes a log entry durable under a name that readers pass over, with all that it relies on.
    pub(super) fn stage(&self, entry: &[u8]) -> io::Result<()> {
        self.make_folders()?;
        let mut file = File::create(self.staged_entry())?;
        file.write_all(entry)?;
        file.sync_all()?;
        let made = self.made.lock();
        // A vacuum with a short retention deletes files that no commit names yet.
        made.files.iter().try_for_each(|path| fs::metadata(path).map(drop))?;
        let parents = made.folders.iter().filter_map(|folder| folder.parent());
        parents.chain([self.folder.path()]).try_for_each(sync_folder)
    }

    /// Gives the staged entry the name of `version`, unless another writer has taken that.
    pub(super) fn publish(&self, version: u64) -> io::Result<bool> {
        let mut made = self.made.lock();
        let entry = self.folder.path.join(LOG).join(format!("{version:020}.json"));
        match fs::hard_link(self.staged_entry(), entry) {
            Ok(()) => *made = Made::default(),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Makes a published entry durable.
    pub(super) fn settle(&self) -> io::Result<()> {
        let removed = self.discard();
        sync_folder(&self.folder.path.join(LOG)).and(removed)
    }

    /// Removes whatever is not published.
    pub(super) fn discard(&self) -> io::Result<()> {
        let Made { folders, files } = std::mem::take(&mut *self.made.lock());
        let mut outcome = Ok(());
        for file in files.into_iter().chain([self.staged_entry()]) {
            match fs::remove_file(file) {
                Err(error) if error.kind() != ErrorKind::NotFound => outcome = Err(error),
                _ => {}
            }
        }
        for folder in folders.iter().rev() {
            // It stays if another writer has put something there.
            let _ = fs::remove_dir(folder);
        }
        outcome
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = self.discard();
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}
