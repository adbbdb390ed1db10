//! Gathering the tasks' rejected rows in one file.
//!
//! A job empties its rejects file when it starts over, so each task writes to a part of its own.
//! That lies beside the file, where it is as durable before a commit as the file would be.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrowmill_core::Job;
use parking_lot::Mutex;

use super::Task;

/// The files that this run has begun. Whoever holds the lock may write to them.
type Begun = Arc<Mutex<HashSet<PathBuf>>>;

pub(super) struct Gatherer {
    begun: Begun,
    /// Whether this run continues an earlier one.
    keeps_old_rows: bool,
}

/// One task's rejected rows.
pub(super) struct Part {
    path: PathBuf,
    whole: PathBuf,
    /// The task's values, as JSON.
    values: String,
    keeps_old_rows: bool,
    begun: Begun,
}

impl Gatherer {
    pub(super) fn new(keeps_old_rows: bool) -> Self {
        Self { begun: Begun::default(), keeps_old_rows }
    }

    /// Points the job at a part, if it has a rejects file.
    pub(super) fn divert(&self, job: Job, task: &Task) -> (Job, Option<Part>) {
        let (whole, is_incremental) = (job.outline().rejects, job.outline().is_incremental);
        // A job that is given a folder fails by itself, before it commits.
        let Some(whole) = whole.filter(|it| !it.is_dir()).map(Path::to_owned) else {
            return (job, None);
        };
        let name = whole.file_name().unwrap_or_default().to_string_lossy();
        let name = format!(".{name}.{:016x}.part", task.fingerprint());
        let is_device = is_device(&whole);
        let path = match is_device {
            true => job.outline().temp_dir.join(format!("{name}{}", std::process::id())),
            false => whole.with_file_name(name),
        };
        // What a killed incremental task has left is about rows that are not read again.
        if !is_incremental {
            _ = fs::remove_file(&path);
        }
        let part = Part {
            path: path.clone(),
            whole,
            values: serde_json::json!(task).to_string(),
            keeps_old_rows: self.keeps_old_rows || is_incremental || is_device,
            begun: Arc::clone(&self.begun),
        };
        (job.rejects(path), Some(part))
    }
}

/// `/dev/stderr` counts as one even where it leads to a file.
fn is_device(path: &Path) -> bool {
    let is_in = |folder| path.parent() == Some(Path::new(folder));
    is_in("/dev") || is_in("/dev/fd") || (path.exists() && !path.is_file())
}

impl Part {
    /// Moves its rows to the whole file, or gives a warning that says where they are.
    pub(super) async fn gather(self) -> Result<(), String> {
        let (whole, path) = (self.whole.clone(), self.path.clone());
        let moved = tokio::task::spawn_blocking(move || self.move_rows()).await;
        moved.unwrap_or_else(|error| Err(error.into())).map_err(|error| {
            let (whole, path) = (whole.display(), path.display());
            format!("{whole} cannot be written ({error}), so the rejected rows stay in {path}")
        })
    }

    fn move_rows(&self) -> io::Result<()> {
        if !self.path.exists() {
            return Ok(());
        }
        let mut begun = self.begun.lock();
        let file = File::options().create(true).append(true).open(&self.whole)?;
        // Another run may be adding to it. Not every file system has locks.
        _ = file.lock();
        if !self.keeps_old_rows && !begun.contains(&self.whole) {
            file.set_len(0)?;
            begun.insert(self.whole.clone());
        }
        let (mut writer, mut has_rows) = (BufWriter::new(&file), false);
        for line in BufReader::new(File::open(&self.path)?).split(b'\n') {
            let line = line?;
            write!(writer, "{{\"task\":{},", self.values)?;
            writer.write_all(line.strip_prefix(b"{").unwrap_or(&line))?;
            writer.write_all(b"\n")?;
            has_rows = true;
        }
        writer.flush()?;
        if has_rows && file.metadata()?.is_file() {
            file.sync_data()?;
        }
        fs::remove_file(&self.path)
    }
}
