//! The file of rows that were set aside.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use arrowmill_formats::{BadRow, Error, Place, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::settings::Settings;

const MOST_SHOWN: usize = 10;

/// One attempt's rejects. The file is written anew by each attempt, and only once it reads rows,
/// so a job that is refused leaves the last run's file alone.
///
/// An incremental job never reads a committed row again, so it adds to the file instead. It holds
/// a step's lines back until that step is about to commit or has failed for good.
pub(crate) struct Rejects {
    path: Option<PathBuf>,
    most: Option<u64>,
    temp_dir: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    file: Option<BufWriter<File>>,
    is_held_back: bool,
    count: u64,
    /// The first bad rows, when they are only to be looked at.
    warnings: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize)]
struct Line<'a> {
    stage: Cow<'a, str>,
    file: Option<Cow<'a, str>>,
    line: Option<u64>,
    column: Option<Cow<'a, str>>,
    reason: Cow<'a, str>,
    raw: Option<Cow<'a, str>>,
}

/// The bad row that a line of the file tells of.
pub(crate) fn parse(line: &str) -> Result<BadRow> {
    let line: Line = serde_json::from_str(line).map_err(io::Error::from)?;
    let mut place = Place::default();
    (place.file, place.column) = (line.file.map(Into::into), line.column.map(Into::into));
    place.line = line.line;
    Ok(BadRow::new(Error::failed(line.reason).at(place), line.raw.map(Into::into)))
}

impl Rejects {
    /// `earlier` rows were rejected in the steps before this one.
    pub(crate) fn new(settings: &Settings, earlier: u64) -> Self {
        Self {
            path: settings.rejects.clone(),
            most: settings.max_rejects,
            temp_dir: settings.temp_dir.clone(),
            state: Mutex::new(State { count: earlier, ..State::default() }),
        }
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.path.is_some()
    }

    pub(crate) fn create(&self, is_incremental: bool) -> Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        let folder = path.parent().unwrap_or(Path::new(""));
        let file = std::fs::create_dir_all(folder).and_then(|()| match is_incremental {
            true => tempfile::tempfile_in(&self.temp_dir),
            false => File::create(path),
        });
        let mut state = self.state.lock();
        state.file = Some(BufWriter::new(file.map_err(|error| self.unwritable(&error))?));
        state.is_held_back = is_incremental;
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
            stage: stage.into(),
            file: place.file.as_deref().map(Into::into),
            line: place.line,
            column: place.column.as_deref().map(Into::into),
            reason: row.error.message().into(),
            raw: row.raw.as_deref().map(Into::into),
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
        let mut state = self.state.lock();
        let (Some(file), Some(path)) = (state.file.take(), &self.path) else { return Ok(()) };
        let sync = || {
            let mut file = file.into_inner()?;
            if state.is_held_back {
                let Some(added) = add_to(path, file)? else { return Ok(()) };
                file = added;
            }
            // A pipe or a terminal cannot be synced.
            if file.metadata()?.is_file() { file.sync_data() } else { Ok(()) }
        };
        sync().map_err(|error| self.unwritable(&error))
    }

    /// The lines that are held back, for another process to write. No more can be recorded.
    pub(crate) fn take_lines(&self) -> Result<Option<File>> {
        let rewound = |file: BufWriter<File>| {
            let mut file = file.into_inner()?;
            file.rewind().map(|()| file)
        };
        let file = self.state.lock().file.take();
        file.map(rewound).transpose().map_err(|error| self.unwritable(&error))
    }

    /// Closes the file of an attempt that failed, unless its lines are held back.
    pub(crate) fn close_unless_held_back(&self) -> Result<()> {
        let is_held_back = self.state.lock().is_held_back;
        if is_held_back { Ok(()) } else { self.close() }
    }

    fn unwritable(&self, error: &io::Error) -> Error {
        let name = self.path.as_deref().unwrap_or(Path::new("")).display().to_string();
        Error::failed(format!("the rejects file cannot be written: {error}")).at(Place::file(name))
    }
}

/// Adds `lines` to the end of the file at `path`, and gives that file if there were any.
fn add_to(path: &Path, mut lines: File) -> io::Result<Option<File>> {
    let mut file = File::options().create(true).append(true).open(path)?;
    if lines.stream_position()? == 0 {
        return Ok(None);
    }
    // Two runs at once must not mix their lines. Not every file system has locks.
    _ = file.lock();
    if ends_within_a_line(path).unwrap_or(false) {
        file.write_all(b"\n")?;
    }
    lines.rewind()?;
    io::copy(&mut lines, &mut file)?;
    Ok(Some(file))
}

/// As it does after a kill in the middle of a write.
fn ends_within_a_line(path: &Path) -> io::Result<bool> {
    if !path.metadata()?.is_file() {
        return Ok(false);
    }
    let (mut file, mut last) = (File::open(path)?, [0]);
    file.seek(io::SeekFrom::End(-1))?;
    io::Read::read_exact(&mut file, &mut last)?;
    Ok(last != *b"\n")
}

/// Adds a next step after the one that the error has.
pub(crate) fn also(error: Error, step: &str) -> Error {
    let help = error.help().map_or_else(|| step.to_owned(), |help| format!("{help} {step}"));
    error.with_help(help)
}
