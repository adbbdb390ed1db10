//! The examples of the manual as doctests; see `build.rs`.

use std::path::Path;
use std::{env, fs, io};

use tempfile::TempDir;

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/pages.rs"));

/// Moves the process, which runs one example, to a new folder with the files of `examples/data`.
pub fn enter_scratch_folder() -> io::Result<TempDir> {
    let folder = tempfile::tempdir()?;
    copy_files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/data"), folder.path())?;
    env::set_current_dir(&folder)?;
    Ok(folder)
}

fn copy_files(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in from.read_dir()? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy_files(&from, &to)?;
        } else {
            fs::copy(from, to)?;
        }
    }
    Ok(())
}
