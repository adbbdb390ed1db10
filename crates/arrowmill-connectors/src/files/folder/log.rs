//! The order of a folder's commits.
//!
//! A commit happens when its manifest wins the next number. Its files are then moved into place and
//! the replaced ones removed, by its own run or by whoever comes next, or by several at once. No
//! commit starts before the last is done, and the highest number is never pruned.

use std::collections::HashSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrowmill_formats::{Error, Result, panicked};
use bytes::Bytes;

use super::contents::{data_files, outdated, place_of};
use super::manifest::{HOME, Head, Manifest, Replaces, State};
use super::staging;
use crate::store::Store;

/// Each try that is lost means that another run has committed.
const MOST_TRIES: usize = 1000;
/// How many objects are moved or removed at once.
const REQUESTS: usize = 16;

pub(super) struct Log<'a> {
    store: &'a dyn Store,
}

impl<'a> Log<'a> {
    pub(super) fn of(store: &'a dyn Store) -> Self {
        Self { store }
    }

    pub(super) fn head(&self) -> Result<Head> {
        let names = self.store.names(HOME)?;
        Ok(names.iter().filter_map(|name| Head::named(name)).max().unwrap_or_default())
    }

    /// The state after the last commit, which is finished first if it is not done.
    pub(super) fn current(&self) -> Result<State> {
        let mut head = self.head()?;
        if head.number == 0 {
            return Ok(State::default());
        }
        for _ in 0..MOST_TRIES {
            let path = Manifest::path(head.number);
            let json = self.store.read(&path)?;
            // Else it may have been pruned, or be that of a slow run which took a pruned number.
            let seen = std::mem::replace(&mut head, self.head()?);
            if seen != head {
                continue;
            }
            let manifest = json.map(|json| Manifest::from_json(&json)).transpose();
            match manifest.map_err(|error| error.at(place_of(self.store, &path)))? {
                Some(manifest) if head.is_pending() => {
                    self.finish(head.number, &manifest).map_err(unfinished)?;
                    head = self.head()?;
                }
                None if head.is_pending() => break,
                manifest => {
                    return Ok(State {
                        manifest: manifest.filter(|it| head.is_done_by(&it.id)),
                        head,
                    });
                }
            }
        }
        Err(self.contended())
    }

    /// Commits what `draft` makes of the latest state, and finishes that. `draft` is called again
    /// whenever another run gets there first.
    pub(super) fn publish(&self, draft: &mut dyn FnMut(&State) -> Result<Manifest>) -> Result<()> {
        for _ in 0..MOST_TRIES {
            let state = self.current()?;
            let (number, manifest) = (state.head.number.saturating_add(1), draft(&state)?);
            let (path, json) = (Manifest::path(number), serde_json::json!(manifest).to_string());
            let put = self.store.put_new(&path, json.clone().into());
            // A put whose answer was lost looks failed, or if it was repeated, beaten.
            let is_ours = matches!(put, Ok(true))
                || self.store.read(&path).is_ok_and(|it| it.is_some_and(|it| it == json));
            let head = self.head()?;
            if is_ours && head == Head::pending(number) {
                return self.finish(number, &manifest).map_err(unfinished);
            }
            if head.is_done_by(&manifest.id)
                || (head.number > number && self.was_moved(&manifest)?)
            {
                return Ok(());
            }
            put?;
            if is_ours && head.number > number {
                self.store.remove(&path)?;
            }
        }
        Err(self.contended())
    }

    /// Whether another run has finished this commit. One without files is simply made again.
    fn was_moved(&self, manifest: &Manifest) -> Result<bool> {
        let staged = staging::folder(&manifest.id);
        if manifest.files.is_empty() || !self.store.names(&staged)?.is_empty() {
            return Ok(false);
        }
        // A sweep empties that folder too.
        let found: HashSet<_> = data_files(self.store)?.into_iter().map(|file| file.path).collect();
        if manifest.files.iter().any(|path| found.contains(path)) {
            return Ok(true);
        }
        Err(Error::failed(
            "this run's files are gone: another run has replaced them, or took them for a dead run's",
        )
        .at(place_of(self.store, &staged))
        .with_help("Run the job again."))
    }

    /// Carries out a commit. Any step may have been taken already.
    fn finish(&self, number: u64, manifest: &Manifest) -> Result<()> {
        let Manifest { id, files, replaces, .. } = manifest;
        self.store.settle()?;
        let moved = AtomicUsize::new(0);
        self.for_each(files, &|index, path| {
            let was_there = self.store.rename(&staging::file(id, index), path)?;
            moved.fetch_add(was_there.into(), Relaxed);
            Ok(())
        })?;
        self.store.settle()?;
        let is_shared = moved.into_inner() < files.len();
        if is_shared || *replaces != Replaces::Nothing {
            let found = data_files(self.store)?;
            // While this commit is not done, the listing has no file of a later one.
            if self.head()? != Head::pending(number) {
                return Ok(());
            }
            let there: HashSet<_> = found.iter().map(|file| &file.path).collect();
            let is_lost = |path: &&String| {
                is_shared && !there.contains(path) && self.store.input(path, None).is_err()
            };
            if let Some(lost) = files.iter().find(is_lost) {
                return Err(Error::failed("this file was committed, but has been deleted since")
                    .at(place_of(self.store, lost))
                    .with_help(format!(
                        "Restore it, or delete `{HOME}` and load the folder anew."
                    )));
            }
            let old = outdated(found, *replaces, files).into_iter().filter(|file| file.is_part());
            let old: Vec<_> = old.map(|file| file.path).collect();
            self.for_each(&old, &|_, path| self.store.remove(path))?;
            self.store.settle()?;
        }
        self.store.put_new(&manifest.done_path(number), Bytes::new())?;
        self.store.settle()?;
        // What is left behind does no harm, and goes with the next commit.
        _ = self.prune(number, manifest);
        Ok(())
    }

    fn prune(&self, number: u64, manifest: &Manifest) -> Result<()> {
        for name in self.store.names(HOME)? {
            let is_spent = Head::named(&name).is_some_and(|head| {
                head.number < number
                    || (head == Head::pending(number) && manifest.positions.is_empty())
            });
            if is_spent {
                self.store.remove(&format!("{HOME}/{name}"))?;
            }
        }
        Ok(())
    }

    /// Acts on each path and its index: on a disk in turn, and in an object store on several at once.
    pub(super) fn for_each(
        &self,
        paths: &[String],
        act: &(dyn Fn(usize, &str) -> Result<()> + Sync),
    ) -> Result<()> {
        let next = AtomicUsize::new(0);
        let work = || loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(path) = paths.get(index) else { return Ok(()) };
            act(index, path).inspect_err(|_| next.store(paths.len(), Relaxed))?;
        };
        if self.store.local_path().is_some() || paths.len() < 2 {
            return work();
        }
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..REQUESTS.min(paths.len())).map(|_| scope.spawn(work)).collect();
            threads.into_iter().try_for_each(|it| it.join().map_err(|panic| panicked(&*panic))?)
        })
    }

    fn contended(&self) -> Error {
        Error::failed("the last commit cannot be read, or others keep coming first")
            .at(place_of(self.store, HOME))
            .with_help("Run the job again.")
    }
}

fn unfinished(error: Error) -> Error {
    let help = error.help().map_or_else(String::new, |help| format!("{help} "));
    error.with_help(
        help + "The folder's last commit is made, but its files are not all in place. \
        The next run that reads or writes the folder completes it: do not append its rows again.",
    )
}
