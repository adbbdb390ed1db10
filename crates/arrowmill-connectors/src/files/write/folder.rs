//! The part files of a folder.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use arrowmill_formats::{Format, Notice, Place};
use uuid::Uuid;

use crate::files::is_delta_table;
use crate::files::read::is_hidden;

/// A name that no other run takes, and that sorts after those of earlier runs.
pub(super) fn part_name(extension: &str) -> String {
    let time = chrono::Utc::now().format("%Y%m%dT%H%M%S%6f");
    let (unique, ..) = Uuid::new_v4().as_fields();
    format!("part-{time}-{unique:08x}.{}", extension.trim_start_matches('.'))
}

/// The files of a folder that matter to a replace.
#[derive(Debug, Default)]
pub(super) struct Contents {
    /// The dataset's own files.
    pub(super) parts: Vec<PathBuf>,
    /// Files that have a format by their name, but may be anyone's.
    others: Vec<(PathBuf, Format)>,
}

impl Contents {
    /// Looks into `key=value` folders too, but follows no link to a folder.
    pub(super) fn of(folder: &Path) -> io::Result<Self> {
        let mut contents = Self::default();
        let mut folders = vec![folder.to_owned()];
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder)? {
                let entry = entry?;
                let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
                if is_hidden(&path) {
                    continue;
                }
                match (entry.file_type()?.is_dir(), Format::from_name(&name)) {
                    (true, _) if name.contains('=') && !is_delta_table(&path) => folders.push(path),
                    (false, Some(_)) if is_part(&name) => contents.parts.push(path),
                    (false, Some(format)) => contents.others.push((path, format)),
                    _ => {}
                }
            }
        }
        Ok(contents)
    }

    /// A warning about files that a reader of the folder will still take for rows of `format`.
    pub(super) fn survivors(&self, format: Option<Format>) -> Option<Notice> {
        let kept = || self.others.iter().filter(|other| Some(other.1) == format);
        let first = kept().map(|(path, _)| path).min()?;
        let message = "left in place, since mode=replace deletes only part files, such as \
                       part-0.parquet. Delete other files yourself if their rows are to go.";
        let notice = Notice::new(message, Place::file(first.to_string_lossy()));
        Some(notice.counting(kept().count() as u64, "file"))
    }
}

/// Our names, and those of Spark and pyarrow. `part-list.csv` is somebody's own file.
fn is_part(name: &str) -> bool {
    name.strip_prefix("part-").is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
}
