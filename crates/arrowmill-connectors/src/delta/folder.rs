//! A table's folder, on a disk or in an object store. Every call that looks into it blocks.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Place, Result};
use bytes::Bytes;
use deltalake::logstore::{LogStoreRef, StorageConfig, default_logstore, logstore_for};
use object_store::prefix::PrefixStore;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::files::{Given, Location};
use crate::store::{self, Store};

pub(super) const LOG: &str = "_delta_log";
/// Holds jobs' positions and loads' rosters. Vacuums pass over a folder whose name starts so.
pub(super) const OWN: &str = "_arrowmill";
/// Marks our data files, so that what a killed first load left is not taken for a user's own.
pub(super) const DATA_ENDING: &str = "-arrowmill.parquet";

/// The path of a version's log entry.
pub(super) fn entry_path(version: u64) -> String {
    format!("{LOG}/{version:020}.json")
}

/// Where a table is, or is to be.
#[derive(Debug, Clone)]
pub(super) struct Folder {
    store: Arc<dyn Store>,
}

/// A folder on a disk as a cluster's client names it, so that executors' messages do the same.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Anchor {
    base: PathBuf,
    path: PathBuf,
}

impl Folder {
    pub(super) fn new(location: &Given, context: &Context) -> Result<Self> {
        Ok(Self { store: store::open(location.get()?, context)? })
    }

    /// On an executor, the folder that gave `anchor` on the client.
    pub(super) fn anchored(
        location: &Given,
        anchor: Option<&Anchor>,
        context: &Context,
    ) -> Result<Self> {
        let Some(Anchor { base, path }) = anchor else { return Self::new(location, context) };
        let location = Location::Local { base: base.clone(), path: path.clone() };
        Ok(Self { store: store::open(&location, context)? })
    }

    /// A folder in a bucket needs none.
    pub(super) fn anchor(&self) -> Result<Option<Anchor>> {
        let path = PathBuf::from(self.name());
        let base = match self.store.local_path() {
            None => return Ok(None),
            Some(_) if path.is_absolute() => PathBuf::new(),
            Some(_) => std::env::current_dir()?,
        };
        Ok(Some(Anchor { base, path }))
    }

    pub(super) fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    /// The location as the user gave it.
    pub(super) fn name(&self) -> &str {
        self.store.name()
    }

    pub(super) fn place(&self) -> Place {
        Place::file(Arc::clone(self.store.name()))
    }

    /// A failure that concerns the table as a whole.
    pub(super) fn error(&self, message: impl Into<String>) -> Error {
        Error::failed(message).at(self.place())
    }

    pub(super) fn no_table(&self) -> Error {
        self.error("there is no Delta table here: _delta_log holds no commit")
    }

    pub(super) fn unreadable(&self, error: impl std::fmt::Display) -> Error {
        self.error(format!("the Delta table cannot be read: {error}"))
    }

    /// The deltalake crate's way to the log. No commit goes through it.
    pub(super) fn log_store(&self) -> Result<LogStoreRef> {
        let config = StorageConfig::default();
        if let Some(path) = self.store.local_path() {
            self.check_unescaped(path.as_os_str().as_encoded_bytes())?;
            let url = Url::from_directory_path(path);
            let url = url.map_err(|()| self.unreadable("its path is no URL"))?;
            return logstore_for(&url, config).map_err(|error| self.unreadable(error));
        }
        let (url, root) = self.store.object_store().ok_or_else(|| self.unreadable("no store"))?;
        let prefix = object_store::path::Path::from_url_path(url.path());
        let prefix = prefix.map_err(|error| self.unreadable(error))?;
        self.check_unescaped(prefix.as_ref().as_bytes())?;
        let within = Arc::new(PrefixStore::new(Arc::clone(&root), prefix));
        Ok(default_logstore(within, root, &url, &config))
    }

    /// The deltalake crate decodes paths twice, and so would look in another folder.
    fn check_unescaped(&self, path: &[u8]) -> Result<()> {
        if percent_encoding::percent_decode(path).count() == path.len() {
            return Ok(());
        }
        Err(self
            .error("a Delta table's path cannot hold `%` before two hexadecimal digits")
            .with_help("Choose another folder."))
    }

    /// One entry of the log, if it is there.
    pub(super) fn entry(&self, version: u64) -> Result<Option<Bytes>> {
        self.store.read(&entry_path(version))
    }

    /// Whether the log has an entry.
    pub(super) fn is_committed(&self) -> Result<bool> {
        let is_entry = |name: &String| name.starts_with(|first: char| first.is_ascii_digit());
        Ok(self.store.names(LOG)?.iter().any(is_entry))
    }

    /// Refuses to start a table among other things: a vacuum would delete them.
    pub(super) fn check_vacant(&self) -> Result<()> {
        self.log_store()?;
        if self.store.local_path().is_some_and(|path| path.exists() && !path.is_dir()) {
            return Err(self
                .error("this is a file, and a Delta table is a folder")
                .with_help("Choose a new or empty folder."));
        }
        if let Some(outer) = self.store.delta_table_above() {
            return Err(self
                .error(format!("this is inside the Delta table {outer}"))
                .with_help("Choose a folder outside it."));
        }
        for name in self.store.names("")? {
            if !self.is_harmless(&name)? {
                return Err(self
                    .error(format!(
                        "this folder is not a Delta table, and is not empty: it holds {name:?}"
                    ))
                    .with_help("Choose a new or empty folder."));
            }
        }
        Ok(())
    }

    /// Whether `name` is hidden, or is what another first load has made.
    fn is_harmless(&self, name: &str) -> Result<bool> {
        if name.starts_with('.') || name == LOG || name == OWN || name.ends_with(DATA_ENDING) {
            return Ok(true);
        }
        if !name.contains('=') {
            return Ok(false);
        }
        let files = self.store.list(name)?;
        let is_folder = self.store.local_path().is_some_and(|path| !path.join(name).is_file());
        Ok((is_folder || !files.is_empty())
            && files.iter().all(|file| file.path.ends_with(DATA_ENDING)))
    }

    /// Makes the checkpoint of `version` durable, which the deltalake crate does not on a disk.
    pub(super) fn sync_checkpoint(&self, version: u64) -> Result<()> {
        let Some(path) = self.store.local_path() else { return Ok(()) };
        let (log, prefix) = (path.join(LOG), format!("{version:020}.checkpoint"));
        for name in self.store.names(LOG)? {
            if name == "_last_checkpoint" || name.starts_with(&prefix) {
                File::open(log.join(name))?.sync_all()?;
            }
        }
        Ok(crate::files::sync_folder(&log)?)
    }
}
