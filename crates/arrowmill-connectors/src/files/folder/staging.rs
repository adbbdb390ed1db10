//! Where a load's files wait, under names that no reader of the folder picks up.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrowmill_formats::{Error, Place, Result};
use parking_lot::Mutex;
use uuid::Uuid;

use super::log::Log;
use super::manifest::HOME;
use crate::files::write::Staged;
use crate::files::{WriteBack, unwritable};
use crate::store::{Store, Upload};

/// A load that cannot be asked whether it lives is taken for dead when it has been silent so long.
const SILENCE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const PREFIX: &str = "staged-";
const TRIES_TO_LOCK: usize = 8;

pub(super) fn folder(id: &str) -> String {
    format!("{HOME}/{PREFIX}{id}")
}

pub(super) fn file(id: &str, index: usize) -> String {
    format!("{}/{index}.tmp", folder(id))
}

pub(super) fn new_id() -> String {
    Uuid::new_v4().simple().to_string()
}

/// What marks the loads whose locks this kernel knows of. A shared disk may not pass locks on.
fn kernel() -> Option<String> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("-{}", boot.get(..8)?))
}

/// One load's waiting files. Dropping it removes them, unless a manifest may name them.
pub(super) struct Staging {
    store: Arc<dyn Store>,
    id: String,
    /// It shows other runs that this one lives.
    lock: Mutex<Option<File>>,
    may_be_named: AtomicBool,
}

impl Staging {
    pub(super) fn new(store: Arc<dyn Store>) -> Arc<Self> {
        let id = new_id() + &store.local_path().and_then(|_| kernel()).unwrap_or_default();
        Arc::new(Self { store, id, lock: Mutex::default(), may_be_named: false.into() })
    }

    /// Starts a file. On a disk the first, which is often the only one, has no name until it is
    /// whole, so that not even a kill leaves it behind.
    pub(super) fn create(self: &Arc<Self>, index: usize) -> Result<Box<dyn Upload>> {
        let path = file(&self.id, index);
        let Some(top) = self.store.local_path() else { return self.store.create(&path) };
        if index > 0 {
            return self.claim().and_then(|()| self.store.create(&path));
        }
        let start = || {
            let staged = Staged::create(&top.join(&path))?;
            let (file, cached) = (staged.handle()?, WriteBack::default());
            Ok(Unnamed { staged, file, cached, staging: Arc::clone(self) })
        };
        // Another run may remove the empty folder in which the file is about to wait.
        let started: io::Result<_> = start().or_else(|_: io::Error| start());
        Ok(Box::new(started.map_err(|error| unwritable(self.store.name(), &error))?))
    }

    /// Makes the folder and locks it, where folders can be locked. A sweep may come in between.
    pub(super) fn claim(&self) -> Result<()> {
        let Some(top) = self.store.local_path() else { return Ok(()) };
        let (mut lock, path) = (self.lock.lock(), top.join(folder(&self.id)));
        for _ in 0..TRIES_TO_LOCK {
            if lock.is_some() {
                break;
            }
            drop(self.store.create(&format!("{}/probe", folder(&self.id)))?);
            let is_held = |it: &File| it.lock().is_err() || path.exists();
            *lock = File::open(&path).ok().filter(is_held);
        }
        Ok(())
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    pub(super) fn store(&self) -> &dyn Store {
        &*self.store
    }

    /// Publishes the first file as `path`, without a manifest.
    pub(super) fn put_in_place(&self, path: &str) -> Result<()> {
        if self.store.rename(&file(&self.id, 0), path)? {
            return Ok(());
        }
        Err(Error::failed("the new file was deleted before it could be put in place")
            .at(Place::file(Arc::clone(self.store.name()))))
    }

    pub(super) fn set_may_be_named(&self, may_be_named: bool) {
        self.may_be_named.store(may_be_named, Relaxed);
    }

    /// Removes the files that still wait, unless a manifest may name them.
    fn clear(&self) -> Result<()> {
        if self.may_be_named.load(Relaxed) { Ok(()) } else { remove(&*self.store, &self.id) }
    }

    /// Removes them, and the folders that were made for them.
    pub(super) fn discard(&self) -> Result<()> {
        self.clear().map(|()| self.store.remove_empty_folders())
    }

    /// Removes what killed runs have left.
    pub(super) fn sweep(store: &dyn Store) -> Result<()> {
        for name in store.names(HOME)? {
            let Some(id) = name.strip_prefix(PREFIX) else { continue };
            let is_ours = kernel().is_some_and(|kernel| id.ends_with(&kernel));
            let lock = store.local_path().filter(|_| is_ours).map(|top| {
                File::open(top.join(folder(id))).ok().filter(|it| it.try_lock().is_ok())
            });
            let is_dead = match &lock {
                Some(lock) => lock.is_some(),
                None => {
                    let last = store.list(&folder(id))?.iter().map(|file| file.modified).max();
                    last.is_some_and(|last| last.elapsed().is_ok_and(|age| age > SILENCE))
                }
            };
            if is_dead {
                // It may have committed just before it died.
                Log::of(store).current()?;
                // They may be another user's.
                _ = remove(store, id);
            }
        }
        Ok(())
    }
}

fn remove(store: &dyn Store, id: &str) -> Result<()> {
    Log::of(store).for_each(&store.paths(&folder(id))?, &|_, path| store.remove(path))?;
    // This takes the empty folder along.
    store.local_path().map_or(Ok(()), |_| store.remove(&file(id, 0)))
}

struct Unnamed {
    staged: Staged,
    file: File,
    cached: WriteBack,
    staging: Arc<Staging>,
}

impl Write for Unnamed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write_all(bytes);
        written.map_err(|error| unwritable(self.staging.store.name(), &error))?;
        self.cached.add(&self.file, bytes.len());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Upload for Unnamed {
    fn finish(self: Box<Self>) -> Result<u64> {
        let Self { mut staged, file, staging, .. } = *self;
        let explain = |error| unwritable(staging.store.name(), &error);
        file.sync_all().map_err(explain)?;
        staging.claim()?;
        staged.publish().and_then(|()| Ok(file.metadata()?.len())).map_err(explain)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // A request would block whichever thread this is. `abort` sees to objects.
        if self.store.local_path().is_some() {
            _ = self.clear();
            self.store.remove_empty_folders();
        }
    }
}
