//! The executors that write for one load, as small files in the table's folder. Every call blocks.
//!
//! A writer enters its id before its first data file, whose name holds that id. So the table is
//! listed only if a writer has left an entry and no receipt. It looks at the file `open` after its
//! last data file: either the client has yet to close the roster and will find its files, or it
//! learns that it is too late and removes them itself.

use std::collections::HashSet;

use arrowmill_formats::Result;
use bytes::Bytes;
use uuid::Uuid;

use super::folder::{DATA_ENDING, Folder, OWN};
use super::lanes;

const OPEN: &str = "open";
/// An object store takes a round trip for each.
const REMOVALS_AT_ONCE: usize = 16;

#[derive(Debug, Clone)]
pub(super) struct Roster {
    folder: Folder,
    within: String,
}

/// Whether `path` belongs to a roster.
pub(super) fn holds(path: &str) -> bool {
    path.strip_prefix(OWN).is_some_and(|rest| rest.starts_with("/loads/"))
}

impl Roster {
    /// This does no I/O.
    pub(super) fn of(folder: &Folder, load: Uuid) -> Self {
        Self { folder: folder.clone(), within: format!("{OWN}/loads/{load}") }
    }

    /// The path of an entry.
    pub(super) fn path(&self, name: impl std::fmt::Display) -> String {
        format!("{}/{name}", self.within)
    }

    pub(super) fn open(&self) -> Result<()> {
        self.folder.store().put_new(&self.path(OPEN), Bytes::from_static(b"\n")).map(drop)
    }

    pub(super) fn check_open(&self) -> Result<()> {
        if self.folder.store().read(&self.path(OPEN))?.is_some() {
            return Ok(());
        }
        Err(self.folder.error("an executor cannot see the load that the client began here").with_help(
            "The client and every executor must reach the same table under the same path or URL.",
        ))
    }

    /// Removes the roster, and the files of all writers but the `winners`.
    pub(super) fn close(&self, winners: &HashSet<String>) -> Result<()> {
        let store = self.folder.store();
        store.remove(&self.path(OPEN))?;
        let entries = store.paths(&self.within)?;
        let names = entries.iter().filter_map(|path| path.rsplit('/').next());
        let losers = names.filter(|name| !winners.contains(*name));
        let losers: HashSet<_> = losers.filter_map(|name| Uuid::try_parse(name).ok()).collect();
        if !losers.is_empty() {
            let mut strays = store.paths("")?;
            strays.retain(|path| writer_of(path).is_some_and(|id| losers.contains(&id)));
            self.remove(&strays)?;
        }
        self.remove(&entries)
    }

    fn remove(&self, paths: &[String]) -> Result<()> {
        let removed = lanes::run(paths, paths.len().min(REMOVALS_AT_ONCE), |paths| {
            for path in paths {
                self.folder.store().remove(path)?;
            }
            Ok(())
        });
        removed.map(drop)
    }
}

/// The id of the draft that made a data file.
fn writer_of(path: &str) -> Option<Uuid> {
    let stem = path.strip_suffix(DATA_ENDING)?;
    Uuid::try_parse(stem.get(stem.len().checked_sub(uuid::fmt::Hyphenated::LENGTH)?..)?).ok()
}
