//! What one change has put into a table's folder: publishing it, or taking it back. Calls block.

use std::collections::HashSet;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrowmill_formats::{Error, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use uuid::Uuid;

use super::folder::{DATA_ENDING, Folder, LOG, entry_path};
use super::roster::Roster;
use crate::store::Upload;

/// Files that no commit names yet. Unless they are published, they are removed when this is dropped.
#[derive(Debug)]
pub(super) struct Draft {
    folder: Folder,
    id: Uuid,
    data_files: AtomicUsize,
    /// What the commit is to name.
    files: Mutex<Vec<String>>,
    /// What is removed whatever the outcome.
    scratch: Mutex<Vec<String>>,
    /// On a cluster's client: the executors that may have files here.
    writers: Mutex<Option<Roster>>,
    /// On an executor: the roster that this draft is in.
    client: Option<Roster>,
}

impl Draft {
    /// For a table that exists. This does no I/O.
    pub(super) fn new(folder: Folder) -> Self {
        let (data_files, files, scratch, writers) = Default::default();
        Self { folder, id: Uuid::new_v4(), data_files, files, scratch, writers, client: None }
    }

    /// Lets executors write for this draft, and gives the id by which they find it.
    pub(super) fn share(&self) -> Result<Uuid> {
        let roster = Roster::of(&self.folder, self.id);
        *self.writers.lock() = Some(roster.clone());
        roster.open().map(|()| self.id)
    }

    pub(super) fn is_shared(&self) -> bool {
        self.writers.lock().is_some()
    }

    /// On an executor, for the draft that was shared as `load`.
    pub(super) fn for_client(folder: Folder, load: Uuid) -> Result<Self> {
        let (roster, mut draft) = (Roster::of(&folder, load), Self::new(folder));
        let entry = roster.path(draft.id);
        draft.client = Some(roster);
        draft.scratch.get_mut().push(entry.clone());
        draft.folder.store().put_new(&entry, Bytes::from_static(b"\n"))?;
        Ok(draft)
    }

    pub(super) fn is_for_client(&self) -> bool {
        self.client.is_some()
    }

    /// Leaves the files to the client, unless that has given up, and gives this writer's name.
    pub(super) fn hand_in(&self) -> Result<String> {
        self.folder.store().settle()?;
        self.client.iter().try_for_each(Roster::check_open)?;
        self.files.lock().clear();
        self.scratch.lock().clear();
        Ok(self.id.to_string())
    }

    /// Takes on the `files` that the `winners` have handed in, and removes other writers' files.
    pub(super) fn adopt(&self, winners: HashSet<String>, files: Vec<String>) -> Result<()> {
        self.files.lock().extend(files);
        self.dismiss_writers(&winners)
    }

    fn dismiss_writers(&self, winners: &HashSet<String>) -> Result<()> {
        let writers = self.writers.lock().take();
        writers.map_or(Ok(()), |roster| roster.close(winners))
    }

    /// Makes the log's folder show, so that no reader takes a new table's files for plain Parquet.
    pub(super) fn mark_as_table(&self) -> Result<()> {
        let marker = format!("{LOG}/.{}.new.tmp", self.id);
        self.scratch.lock().push(marker.clone());
        self.folder.store().put_new(&marker, Bytes::new()).map(drop)
    }

    pub(super) fn folder(&self) -> &Folder {
        &self.folder
    }

    /// Starts a data file and gives its path. `within` is empty, or ends in a slash.
    pub(super) fn create_data_file(&self, within: &str) -> Result<(String, Box<dyn Upload>)> {
        let number = self.data_files.fetch_add(1, Relaxed);
        let path = format!("{within}part-{number:05}-{}{DATA_ENDING}", self.id);
        let upload = self.folder.store().create(&path)?;
        self.files.lock().push(path.clone());
        Ok((path, upload))
    }

    /// Writes a small file that the commit relies on. No other writer may choose its name.
    pub(super) fn put(&self, path: &str, content: Bytes) -> Result<()> {
        self.withdraw(|earlier| earlier == path)?;
        self.files.lock().push(path.to_owned());
        self.folder.store().put_new(path, content).map(drop)
    }

    /// Removes files that the commit will not name after all.
    pub(super) fn withdraw(&self, is_unwanted: impl Fn(&str) -> bool) -> Result<()> {
        let unwanted = self.files.lock().extract_if(.., |path| is_unwanted(path)).collect();
        self.remove(unwanted)
    }

    fn staged_entry(&self) -> String {
        format!("{LOG}/.{}.tmp", self.id)
    }

    /// Makes all that `entry` relies on durable. A disk also gets the entry, under a name that
    /// readers pass over, so that publishing needs no more room.
    pub(super) fn stage(&self, entry: &[u8]) -> Result<()> {
        let store = self.folder.store();
        if let Some(top) = store.local_path() {
            let staged = self.staged_entry();
            if self.scratch.lock().contains(&staged) {
                store.remove(&staged)?;
            } else {
                self.scratch.lock().push(staged.clone());
            }
            let mut upload = store.create(&staged)?;
            upload.write_all(entry)?;
            upload.finish()?;
            if let Some(path) = self.files.lock().iter().find(|path| !top.join(path).exists()) {
                return Err(self
                    .folder
                    .error(format!("the new file {path:?} was deleted before its commit"))
                    .with_help("A vacuum with a short retention does that. Run the job again."));
            }
        }
        store.settle()
    }

    /// Makes the staged `entry` that of `version`, unless another writer has taken that.
    pub(super) fn publish(&self, version: u64, entry: &Bytes) -> Result<bool> {
        let store = self.folder.store();
        let mut files = self.files.lock();
        let answer = store.put_new_from(&self.staged_entry(), &entry_path(version), entry.clone());
        // A request whose answer was lost fails, or is repeated and finds its own work in the way.
        let won = match answer {
            Ok(true) => Ok(true),
            answer => match (self.folder.entry(version), answer) {
                (Ok(Some(found)), _) => Ok(found == entry),
                (Ok(None), Err(error)) if store.local_path().is_some() => return Err(error),
                (Ok(None), Ok(_)) => Ok(false),
                (_, Err(error)) | (Err(error), _) => Err(undecided(error, version)),
            },
        };
        if !matches!(won, Ok(false)) {
            files.clear();
        }
        won
    }

    /// Makes a published entry durable.
    pub(super) fn settle(&self) -> Result<()> {
        let removed = self.discard();
        self.folder.store().settle().and(removed)
    }

    /// Removes whatever is not published.
    pub(super) fn discard(&self) -> Result<()> {
        let mut paths = std::mem::take(&mut *self.files.lock());
        paths.append(&mut self.scratch.lock());
        let outcome = self.dismiss_writers(&HashSet::new()).and(self.remove(paths));
        self.folder.store().remove_empty_folders();
        outcome
    }

    fn remove(&self, paths: Vec<String>) -> Result<()> {
        let store = self.folder.store();
        let mut outcomes = paths.iter().map(|path| store.remove(path));
        match store.local_path() {
            Some(_) => outcomes.fold(Ok(()), Result::and),
            // A store that is out of reach would take its time over each file.
            None => outcomes.try_for_each(|outcome| outcome),
        }
    }
}

fn undecided(error: Error, version: u64) -> Error {
    let help = error.help().map(|help| format!("{help} ")).unwrap_or_default();
    error.with_help(format!(
        "{help}The commit may have gone through as version {version}: see `arrowmill history`."
    ))
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.folder.store().local_path().is_some() {
            _ = self.discard();
            return;
        }
        // This may be an async task's thread, where a request must not be waited for.
        let mut paths = std::mem::take(self.files.get_mut());
        paths.append(self.scratch.get_mut());
        let writers = self.writers.get_mut().take();
        if !paths.is_empty() || writers.is_some() {
            let folder = self.folder.clone();
            let remove = move || {
                writers.iter().try_for_each(|roster| roster.close(&HashSet::new()))?;
                paths.iter().try_for_each(|path| folder.store().remove(path))
            };
            _ = std::thread::Builder::new().spawn(remove);
        }
    }
}
