//! Telling the user where the records were taken from, when the options do not say.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Path;
use crate::text::TextInput;
use crate::{Detected, Error, ErrorKind, Findings, Notice, Place};

/// A decision on the place of the records.
pub(crate) struct Choice {
    pub(crate) path: Path,
    pub(crate) reason: &'static str,
    pub(crate) warning: String,
}

impl Choice {
    /// The records are at `path`, which is what `reason` says.
    pub(crate) fn inside(path: Path, reason: &'static str, left_out: &LeftOut) -> Self {
        let left_out = match left_out.0.is_empty() {
            true => String::new(),
            false => format!(", which leaves out {}", listed(&left_out.0)),
        };
        let warning = format!(
            "the records are taken from `{path}`, {reason}{left_out}. Set `path={path}` to confirm \
             that, or `path=$` to read the whole document as one row."
        );
        Self { path, reason, warning }
    }

    /// Each document is one record. `advice` is a sentence on what else there is.
    pub(crate) fn whole(advice: &str) -> Self {
        let warning = format!(
            "the whole document is read as one row. {advice} To confirm one row, set `path=$`."
        );
        Self { path: Path::root(), reason: "there is no one obvious place of records", warning }
    }

    /// Adds it to `findings`, with `first` as its place.
    pub(crate) fn tell(self, first: &TextInput, findings: &mut Findings) {
        findings.detected.push(Detected::new("path", self.path.to_string(), self.reason));
        findings.notices.push(Notice::new(self.warning, Place::file(Arc::clone(first.name()))));
    }

    /// The error for a `surprise` after which `path` would not have been chosen.
    pub(crate) fn contradicted(path: &Path, surprise: &str) -> Error {
        let message = format!("the records were guessed to be at `{path}`, but {surprise}");
        Error::new(ErrorKind::Contradicted, message).with_help(format!(
            "Set `path={path}` to read only those, or `path=$` for a row of each document."
        ))
    }
}

/// Some paths for a message, such as "`a`, `b` and more".
pub(crate) fn listed<'a>(paths: impl IntoIterator<Item = &'a String>) -> String {
    const MOST_LISTED: usize = 10;
    let mut paths = paths.into_iter();
    let shown: Vec<_> = paths.by_ref().take(MOST_LISTED).map(|path| format!("`{path}`")).collect();
    shown.join(", ") + if paths.next().is_some() { " and more" } else { "" }
}

/// The paths of what a guessed `path` leaves out.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct LeftOut(Vec<String>);

impl LeftOut {
    /// Notes one more, unless there are enough for a message.
    pub(crate) fn add(&mut self, path: impl FnOnce() -> String) {
        const ENOUGH: usize = 100;
        if self.0.len() < ENOUGH
            && let path = path()
            && !self.0.contains(&path)
        {
            self.0.push(path);
        }
    }

    /// The warning for those that `named` lacks, as they came later.
    pub(crate) fn beyond(&self, named: &Self, path: &Path) -> Option<String> {
        let late: Vec<_> = self.0.iter().filter(|it| !named.0.contains(it)).collect();
        let message = |late| format!("taking the records from `{path}` also leaves out {late}");
        (!late.is_empty()).then(|| message(listed(late)))
    }
}
