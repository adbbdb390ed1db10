//! The inputs that a location stands for.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrowmill_formats::{Error, Format, Input, Place, Result, names};

use super::glob::{expand, is_pattern, or_here};
use super::local::unreadable;
use super::pipe::{Pipe, STANDARD_INPUT};
use super::{LocalFile, Stamp, Waiting};
use crate::files::location::Location;
use crate::files::{delta_table_around, is_delta_table, os, stopped};

/// One input, and the state in which it was found. A pipe has none.
pub(crate) struct Listed {
    pub(crate) input: Arc<dyn Input>,
    pub(crate) stamp: Option<Stamp>,
}

impl From<LocalFile> for Listed {
    fn from(file: LocalFile) -> Self {
        Self { stamp: Some(file.stamp()), input: Arc::new(file) }
    }
}

impl From<Pipe> for Listed {
    fn from(pipe: Pipe) -> Self {
        Self { input: Arc::new(pipe), stamp: None }
    }
}

/// At least one input, in name order.
pub(crate) fn list(location: &Location, waiting: &Waiting) -> Result<Vec<Listed>> {
    let Location::Local { base, path: given } = location else {
        return Ok(vec![standard_input(waiting)]);
    };
    let path = base.join(given);
    let (roots, nothing) = match path.metadata() {
        Ok(metadata) if metadata.is_dir() => {
            (vec![path.clone()], "the folder has no files to read")
        }
        Ok(metadata) if metadata.is_file() => {
            return Ok(vec![LocalFile::listed(path, &metadata).into()]);
        }
        Ok(_) if os::descriptor(&path) == Some(0) => return Ok(vec![standard_input(waiting)]),
        Ok(_) => return Ok(vec![Pipe::at(path, waiting).into()]),
        Err(_) if is_pattern(given) => (expand(base, given, waiting)?, "no file matches"),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(missing(&path)),
        Err(error) => return Err(unreadable(&path, &error)),
    };
    let mut walk = Walk { files: BTreeMap::new(), folders: HashSet::new(), waiting };
    roots.into_iter().try_for_each(|root| walk.add(root))?;
    walk.drop_aliases();
    refuse_delta_files(walk.files.keys())?;
    if walk.files.is_empty() {
        return Err(not_found(nothing, &path)
            .with_help("Check the path. Names that start with `.` or `_` are passed over."));
    }
    let files = walk.files.into_iter().map(|(path, metadata)| LocalFile::listed(path, &metadata));
    Ok(files.map(Listed::from).collect())
}

/// A file that the shell redirected can be read like any other: again, and at any offset.
fn standard_input(waiting: &Waiting) -> Listed {
    match os::redirected_input().and_then(|path| LocalFile::at(path).ok()) {
        Some(file) => file.called(STANDARD_INPUT).into(),
        None => Pipe::standard_input(waiting).into(),
    }
}

struct Walk<'a> {
    files: BTreeMap<PathBuf, Metadata>,
    /// Without links, so that no folder is read twice.
    folders: HashSet<PathBuf>,
    waiting: &'a Waiting,
}

impl Walk<'_> {
    fn add(&mut self, path: PathBuf) -> Result<()> {
        let explain = |error| unreadable(&path, &error);
        let metadata = or_here(&path).metadata().map_err(explain)?;
        if metadata.is_file() {
            self.files.insert(path, metadata);
        } else if !metadata.is_dir() {
            return Err(Error::failed("a pipe or a device cannot be read along with files")
                .at(Place::file(path.to_string_lossy()))
                .with_help("Name it alone, or leave it out with a glob."));
        } else if is_delta_table(&path) {
            return Err(delta_table(&path));
        } else if self.folders.insert(or_here(&path).canonicalize().map_err(explain)?) {
            let shown = entries(&path, self.waiting)?.into_iter().filter(|path| !is_hidden(path));
            for entry in shown {
                self.add(entry)?;
            }
        }
        Ok(())
    }

    /// A glob can come to one folder by two ways. Its files keep the shorter one.
    fn drop_aliases(&mut self) {
        let mut paths: Vec<_> = self.files.keys().cloned().collect();
        paths.sort_by_cached_key(|path| path.iter().count());
        let (mut real_folders, mut seen) = (HashMap::new(), HashSet::new());
        for path in &paths {
            let folder = or_here(path.parent().unwrap_or(path));
            let real = real_folders
                .entry(folder)
                .or_insert_with(|| folder.canonicalize().unwrap_or_else(|_| folder.to_owned()));
            if !seen.insert((real.clone(), path.file_name())) {
                self.files.remove(path);
            }
        }
    }
}

/// All that a folder holds, in name order.
pub(super) fn entries(folder: &Path, waiting: &Waiting) -> Result<Vec<PathBuf>> {
    if waiting.is_over() {
        return Err(stopped());
    }
    let read = || -> io::Result<Vec<_>> {
        fs::read_dir(or_here(folder))?.map(|entry| Ok(folder.join(entry?.file_name()))).collect()
    };
    let mut paths = read().map_err(|error| unreadable(or_here(folder), &error))?;
    paths.sort_unstable_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    Ok(paths)
}

/// Whether a listing passes over this entry: markers, checksums, and files still being written.
/// `_day=1` is a partition.
pub(crate) fn is_hidden(path: &Path) -> bool {
    match path.file_name().unwrap_or_default().as_encoded_bytes() {
        [b'.', ..] => true,
        [b'_', rest @ ..] => !rest.contains(&b'='),
        _ => false,
    }
}

/// A table's folder also holds files that its log has removed, or never added.
fn refuse_delta_files<'a>(files: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
    let is_parquet =
        |path: &&PathBuf| Format::from_name(&path.to_string_lossy()) == Some(Format::Parquet);
    let folders: HashSet<_> = files.filter(is_parquet).filter_map(|path| path.parent()).collect();
    match folders.into_iter().filter_map(|folder| delta_table_around(or_here(folder))).min() {
        Some(table) => Err(delta_table(&table)),
        None => Ok(()),
    }
}

fn delta_table(folder: &Path) -> Error {
    Error::failed("this is a Delta table, whose plain files may hold rows that were deleted")
        .at(Place::file(or_here(folder).to_string_lossy()))
        .with_help("Read the table's own folder with `format=delta`.")
}

fn missing(path: &Path) -> Error {
    let error = not_found("there is no such file or folder", path);
    let siblings = fs::read_dir(or_here(path.parent().unwrap_or(path))).into_iter().flatten();
    let siblings: Vec<_> =
        siblings.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let step = names::suggest(&name, siblings.iter().map(String::as_str));
    // The nearest name helps; a list of all that the folder holds does not.
    if step.ends_with('?') { error.with_help(step) } else { error }
}

fn not_found(cause: &str, path: &Path) -> Error {
    let message = match std::env::current_dir() {
        Ok(here) if path.is_relative() => format!("{cause} (looked in {})", here.display()),
        _ => cause.to_owned(),
    };
    Error::failed(message).at(Place::file(path.to_string_lossy()))
}
