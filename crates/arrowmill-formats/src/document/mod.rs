//! Records that stand somewhere inside a document, for JSON and XML.
//!
//! A format's [`Finder`] walks the text from start to end and notes where the records at a [`Path`]
//! are. [`Parts`] cuts the text after them, so that they can be decoded on any thread.

mod parts;
mod path;

pub(crate) use self::parts::{Finder, Found, Part, Parts, Stretch};
pub(crate) use self::path::{Fit, Path};
use crate::text::TextInput;
use crate::{Depth, ErrorKind, Result, Survey};

/// A guess at the place of the records is given up if this many files do not suggest one.
pub(crate) const FILES_TO_GUESS_FROM: usize = 16;

/// Whether some input can be read only once.
pub(crate) fn has_pipe(inputs: &[TextInput]) -> bool {
    inputs.iter().any(|input| input.size().is_none())
}

/// What `examine` gives, after a second and full survey if the sample does not suffice. It says so
/// with `true`, or by being contradicted.
pub(crate) fn surveyed<T>(
    inputs: &[TextInput],
    survey: &Survey,
    examine: impl Fn(&Survey) -> Result<(T, bool)>,
) -> Result<T> {
    let first = examine(survey);
    let needs_more = match &first {
        Ok((_, needs_more)) => *needs_more,
        Err(error) => error.kind() == ErrorKind::Contradicted,
    };
    if needs_more && survey.depth == Depth::Sample && !has_pipe(inputs) {
        return Ok(examine(&Survey { depth: Depth::Full, ..survey.clone() })?.0);
    }
    Ok(first?.0)
}

/// Some paths for a message, such as "`a`, `b` and more".
pub(crate) fn listed<'a>(paths: impl IntoIterator<Item = &'a String>) -> String {
    const MOST_LISTED: usize = 10;
    let mut paths = paths.into_iter();
    let shown: Vec<_> = paths.by_ref().take(MOST_LISTED).map(|path| format!("`{path}`")).collect();
    shown.join(", ") + if paths.next().is_some() { " and more" } else { "" }
}

/// The paths of what a guessed `path` leaves out.
#[derive(Debug, Clone, Default)]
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

    /// The warning that the records were taken from `path`, which is `what`.
    pub(crate) fn warning(&self, path: &Path, what: &str) -> String {
        let left_out = match self.0.is_empty() {
            true => String::new(),
            false => format!(", which leaves out {}", listed(&self.0)),
        };
        format!(
            "the records are taken from `{path}`, {what}{left_out}. Set `path={path}` to confirm \
             that, or `path=$` to read the whole document as one row."
        )
    }

    /// The warning for those that `named` lacks, as they came later.
    pub(crate) fn beyond(&self, named: &Self, path: &Path) -> Option<String> {
        let late: Vec<_> = self.0.iter().filter(|it| !named.0.contains(it)).collect();
        let message = |late| format!("taking the records from `{path}` also leaves out {late}");
        (!late.is_empty()).then(|| message(listed(late)))
    }
}
