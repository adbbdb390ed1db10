//! Jobs that are described in text: a YAML file, or the arguments of `arrowmill copy`.
//!
//! Both become a tree of untyped [`node`]s. The [`registry`] picks a connector for each location,
//! and [`conform`] gives its options the types that the connector's JSON Schema asks for, so a
//! new option needs no code here.

mod assemble;
mod choosing;
pub mod command_line;
mod conform;
mod json_schema;
mod keys;
mod locate;
mod node;
mod paths;
mod recipe;
mod reference;
mod registry;
mod shape;
mod template;
mod transform_keys;
mod transforms;
#[cfg(feature = "cloud")]
mod undecided;
mod variables;
mod wiring;
mod yaml;

use std::fmt;
use std::path::{Path, PathBuf};

use arrowmill_core::{Job, JsonLog, mask};
use arrowmill_formats::{Error, Place, Result};

use self::assemble::{Assembled, apply, assemble};
use self::locate::Document;
use self::node::Node;
use self::variables::Variables;

/// A job written in YAML.
///
/// ```no_run
/// # async fn run() -> arrowmill::Result<()> {
/// let file = arrowmill::JobFile::read("sales.yaml")?.var("DAY", "2025-01-31");
/// file.job()?.run().await.map_err(|error| file.locate(error))?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct JobFile {
    path: PathBuf,
    document: Document,
    root: Node,
    variables: Variables,
}

impl JobFile {
    /// Reads the file and checks that it is YAML.
    pub fn read(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        let name = path.display().to_string();
        let text = std::fs::read_to_string(&path).map_err(|error| {
            Error::invalid(format!("the job file cannot be read: {error}"))
                .at(Place::file(mask::mask(&name)))
        })?;
        let document = Document::new(name, &text);
        let root = yaml::parse(&document)?;
        Ok(Self { path, document, root, variables: Variables::default() })
    }

    /// Gives `${name}` in the file a value, ahead of the environment, and binds `$name` in SQL.
    #[must_use]
    pub fn var(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.variables.set(name.into(), value.into());
        self
    }

    /// Checks the options and builds the job. Unless the file names it, it has the file's name.
    pub fn job(&self) -> Result<Job> {
        let mut assembled = self.assemble()?;
        assembled
            .files
            .guard("rejects", assembled.rejects.as_deref())
            .map_err(|error| self.locate(error.under("rejects")))?;
        (assembled.files.guard_positions(assembled.positions.as_deref()))
            .map_err(|error| self.locate(error.under("positions")))?;
        let others = [("rejects", &assembled.rejects), ("positions", &assembled.positions)];
        for (kind, path) in others {
            path.iter()
                .for_each(|path| assembled.files.add_file(&format!("the {kind} file"), path));
        }
        (assembled.files.guard_log(assembled.log.as_deref()))
            .map_err(|error| self.locate(error.under("log")))?;
        Ok(apply(assembled.job, assembled.log.map(JsonLog::file), Job::reporter))
    }

    /// Points an error from running or checking the job at the line of the file that is wrong,
    /// with an [`excerpt`](Error::excerpt). An error about the data comes back as it is.
    pub fn locate(&self, error: Error) -> Error {
        self.document.locate(&self.root, error)
    }

    fn assemble(&self) -> Result<Assembled> {
        let folder = self.path.parent().unwrap_or(Path::new(""));
        let stem = self.path.file_stem().unwrap_or_default().to_string_lossy();
        let root = self.variables.expand(&self.root).map_err(|error| self.locate(error))?;
        let mut assembled = assemble(Job::new().name(stem), &root, folder, &self.variables)
            .map_err(|error| self.locate(error))?;
        assembled.job = recipe::attach(assembled.job, root, folder);
        assembled.files.add_file("the job file", &self.path);
        Ok(assembled)
    }
}

// The text and the variables may hold passwords.
impl fmt::Debug for JobFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobFile").field("path", &self.path).finish_non_exhaustive()
    }
}
