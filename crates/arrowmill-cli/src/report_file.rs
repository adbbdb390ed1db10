//! The `--report` file.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use arrowmill::{Error, Place, Result};
use serde::Serialize;

/// How every report starts.
const OPENING: &[u8] = b"{\n  \"status\":";

/// It is opened before the run, so that a bad path is found before anything is committed, and a
/// run that is killed does not leave the last one's report.
pub struct ReportFile<'a> {
    path: &'a Path,
    file: File,
}

impl<'a> ReportFile<'a> {
    pub fn create(path: &'a Path) -> Result<Self> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let file = fs::create_dir_all(folder).and_then(|()| File::create(path));
        Ok(Self { path, file: file.map_err(|error| unwritable(path, &error))? })
    }

    /// Writes a report whose passwords have been masked.
    pub fn write(self, report: &impl Serialize) -> Result<()> {
        let mut file = BufWriter::new(self.file);
        (serde_json::to_writer_pretty(&mut file, report).map_err(io::Error::from))
            .and_then(|()| file.write_all(b"\n"))
            .and_then(|()| file.flush())
            .map_err(|error| unwritable(self.path, &error))
    }
}

/// Whether `path` can be written without knowing the job's files: it holds nothing, or a report.
pub fn is_expendable(path: &Path) -> bool {
    let mut start = Vec::new();
    let mut read_start = || File::open(path)?.take(OPENING.len() as u64).read_to_end(&mut start);
    !path.is_file() || (read_start().is_ok() && OPENING.starts_with(&start))
}

fn unwritable(path: &Path, error: &io::Error) -> Error {
    Error::failed(format!("the report cannot be written: {error}"))
        .at(Place::file(path.display().to_string()))
}
