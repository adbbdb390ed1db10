//! A file that nobody sees until it is whole.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use crate::files::os;

/// A file on its way to `path`. Dropping it before it is published removes every trace.
#[derive(Debug)]
pub(crate) struct Staged {
    file: File,
    path: PathBuf,
    /// The nearest folder that exists, where the file waits.
    home: PathBuf,
    /// Its hidden name. Where the system allows, it has none, so not even a kill leaves it behind.
    temporary: Option<PathBuf>,
    /// The folders that `path` needs and that were not there, innermost first.
    missing: Vec<PathBuf>,
    made_folders: bool,
}

impl Staged {
    /// `path` is absolute.
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        Self::create_with(path, os::create_unnamed)
    }

    fn create_with(path: &Path, create_unnamed: fn(&Path) -> Option<File>) -> io::Result<Self> {
        let folders = || path.ancestors().skip(1).map(Path::to_owned);
        let missing: Vec<_> = folders().take_while(|folder| !folder.exists()).collect();
        let home = folders().nth(missing.len()).ok_or(io::ErrorKind::NotFound)?;
        let (file, temporary) = match create_unnamed(&home) {
            Some(file) => (file, None),
            None => {
                let temporary = hidden_name(&home);
                (File::create_new(&temporary)?, Some(temporary))
            }
        };
        let path = path.to_owned();
        let staged = Self { file, path, home, temporary, missing, made_folders: false };
        // At once, so that private rows never lie in a file that others can read.
        if let Ok(old) = staged.path.metadata() {
            os::inherit(&staged.file, &old)?;
        }
        Ok(staged)
    }

    /// Another handle on the file, at the same position.
    pub(crate) fn handle(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.home)
    }

    /// Takes the file at `written` in place of its own, with the permissions that its own has.
    pub(super) fn adopt(&mut self, written: PathBuf) -> io::Result<()> {
        let file = File::open(&written)?;
        os::inherit(&file, &self.file.metadata()?)?;
        self.file = file;
        self.temporary.replace(written).map_or(Ok(()), fs::remove_file)
    }

    /// Makes the content durable, and the folders that it will need.
    pub(crate) fn prepare(&mut self) -> io::Result<()> {
        self.file.sync_all()?;
        self.made_folders = true;
        fs::create_dir_all(self.folder())?;
        // A name that cannot be taken must show now, before any sink has committed.
        match self.path.metadata() {
            Ok(metadata) if metadata.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    /// Puts the file in place, in one step.
    pub(crate) fn publish(&mut self) -> io::Result<()> {
        if self.temporary.is_none() {
            match os::link_unnamed(&self.file, &self.path) {
                // A link cannot replace a file; only a rename can.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    let temporary = hidden_name(self.folder());
                    os::link_unnamed(&self.file, &temporary)?;
                    self.temporary = Some(temporary);
                }
                linked => linked?,
            }
        }
        if let Some(temporary) = &self.temporary {
            fs::rename(temporary, &self.path)?;
        }
        (self.temporary, self.made_folders) = (None, false);
        Ok(())
    }

    /// Makes the publishing durable.
    pub(crate) fn settle(&self) -> io::Result<()> {
        self.missing.iter().chain([&self.home]).try_for_each(|folder| os::sync_folder(folder))
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            drop(fs::remove_file(temporary));
        }
        // A folder in which something else has been put since is not empty, and stays.
        for folder in self.missing.iter().filter(|_| self.made_folders) {
            drop(fs::remove_dir(folder));
        }
    }
}

fn hidden_name(folder: &Path) -> PathBuf {
    folder.join(format!(".arrowmill-{}.tmp", Uuid::new_v4().simple()))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// Runs `test` with the system's unnamed files and with hidden names.
    fn both_ways(test: impl Fn(&Path, &dyn Fn(&str, &str) -> Staged)) {
        for create_unnamed in [os::create_unnamed, |_: &Path| None] {
            let root = tempfile::tempdir().unwrap();
            test(root.path(), &|name, content| {
                let path = root.path().join(name);
                let mut staged = Staged::create_with(&path, create_unnamed).unwrap();
                staged.handle().unwrap().write_all(content.as_bytes()).unwrap();
                staged.prepare().unwrap();
                staged
            });
        }
    }

    #[test]
    fn the_old_content_stays_until_the_new_is_published() {
        both_ways(|root, prepared| {
            prepared("a/b/f", "old").publish().unwrap();
            let mut staged = prepared("a/b/f", "new");
            assert_eq!(fs::read_to_string(root.join("a/b/f")).unwrap(), "old");
            staged.publish().unwrap();
            staged.settle().unwrap();
            assert_eq!(fs::read_to_string(root.join("a/b/f")).unwrap(), "new");
            assert_eq!(fs::read_dir(root.join("a/b")).unwrap().count(), 1);
        });
    }

    #[test]
    fn dropping_it_removes_the_file_and_the_folders_made_for_it() {
        both_ways(|root, prepared| {
            let staged = prepared("a/b/f", "new");
            assert!(root.join("a/b").is_dir());
            drop(staged);
            assert_eq!(fs::read_dir(root).unwrap().count(), 0);
        });
    }
}
