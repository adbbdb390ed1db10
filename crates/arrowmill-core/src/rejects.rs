//! The file of rows that were set aside.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use arrowmill_formats::{BadRow, Error, Place, Result};
use parking_lot::Mutex;
use serde::Serialize;

use crate::settings::Settings;

const MOST_SHOWN: usize = 10;

/// One attempt's rejects. The file is written anew by each attempt, and only once it reads rows,
/// so a job that is refused leaves the last run's file alone.
pub(crate) struct Rejects {
    path: Option<PathBuf>,
    most: Option<u64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    file: Option<BufWriter<File>>,
    count: u64,
    /// The first bad rows, when they are only to be looked at.
    warnings: Option<Vec<String>>,
}

#[derive(Serialize)]
struct Line<'a> {
    stage: &'a str,
    file: Option<&'a str>,
    line: Option<u64>,
    column: Option<&'a str>,
    reason: &'a str,
    raw: Option<&'a str>,
}

impl Rejects {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { path: settings.rejects.clone(), most: settings.max_rejects, state: Mutex::default() }
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.path.is_some()
    }

    pub(crate) fn create(&self) -> Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        let folder = path.parent().unwrap_or(Path::new(""));
        let file = std::fs::create_dir_all(folder).and_then(|()| File::create(path));
        self.state.lock().file =
            Some(BufWriter::new(file.map_err(|error| self.unwritable(&error))?));
        Ok(())
    }

    /// Lets bad rows pass, and keeps the first few for [`take_warnings`](Self::take_warnings).
    pub(crate) fn turn_into_warnings(&self) {
        self.state.lock().warnings = Some(Vec::new());
    }

    pub(crate) fn take_warnings(&self) -> Vec<String> {
        self.state.lock().warnings.take().unwrap_or_default()
    }

    /// Writes the row down, or gives its error back if the run may not go on.
    pub(crate) fn record(&self, stage: &str, row: BadRow) -> Result<()> {
        let mut state = self.state.lock();
        if let Some(warnings) = &mut state.warnings {
            if warnings.len() < MOST_SHOWN {
                warnings.push(row.error.to_string());
            }
            return Ok(());
        }
        let State { file: Some(file), count, .. } = &mut *state else {
            return Err(also(row.error, "To set such rows aside and go on, use --rejects FILE."));
        };
        let place = row.place();
        let line = Line {
            stage,
            file: place.file.as_deref(),
            line: place.line,
            column: place.column.as_deref(),
            reason: row.error.message(),
            raw: row.raw.as_deref(),
        };
        serde_json::to_writer(&mut *file, &line)
            .map_err(io::Error::from)
            .and_then(|()| file.write_all(b"\n"))
            .map_err(|error| self.unwritable(&error))?;
        *count += 1;
        match self.most {
            Some(most) if *count > most => Err(also(
                row.error,
                &format!("This is one bad row more than the {most} that --max-rejects allows."),
            )),
            _ => Ok(()),
        }
    }

    /// Makes the rejects durable, which comes before any commit, and closes the file.
    pub(crate) fn close(&self) -> Result<()> {
        let Some(mut file) = self.state.lock().file.take() else { return Ok(()) };
        let mut sync = || {
            file.flush()?;
            // A pipe or a terminal cannot be synced.
            if file.get_ref().metadata()?.is_file() { file.get_ref().sync_data() } else { Ok(()) }
        };
        sync().map_err(|error| self.unwritable(&error))
    }

    fn unwritable(&self, error: &io::Error) -> Error {
        let name = self.path.as_deref().unwrap_or(Path::new("")).display().to_string();
        Error::failed(format!("the rejects file cannot be written: {error}")).at(Place::file(name))
    }
}

/// Adds a next step after the one that the error has.
pub(crate) fn also(error: Error, step: &str) -> Error {
    let help = error.help().map_or_else(|| step.to_owned(), |help| format!("{help} {step}"));
    error.with_help(help)
}
