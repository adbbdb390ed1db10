//! The one error type: a place, a cause and a next step.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// A result whose error is Arrowmill's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What sort of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The job itself is wrong: an option, a name or its SQL. The command exits with 2.
    Invalid,
    /// The job is sound but the run failed: bad input, a full disk, a server's refusal.
    Failed,
    /// A row contradicts what was guessed from a sample, and the run could not start over.
    Contradicted,
    /// The run was cancelled.
    Stopped,
}

/// Where in the input something stands.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The file, as the user named it.
    pub file: Option<Arc<str>>,
    /// The line on which the row starts, counted from 1.
    pub line: Option<u64>,
    /// The column's name.
    pub column: Option<String>,
}

impl Place {
    /// A whole file.
    pub fn file(name: impl Into<Arc<str>>) -> Self {
        Self { file: Some(name.into()), ..Self::default() }
    }

    /// Narrows the place to a line.
    pub fn line(mut self, line: u64) -> Self {
        self.line = Some(line);
        self
    }

    /// Narrows the place to a column.
    pub fn column(mut self, name: impl Into<String>) -> Self {
        self.column = Some(name.into());
        self
    }

    fn is_unknown(&self) -> bool {
        *self == Self::default()
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.file.as_deref().map(str::to_owned),
            self.line.map(|line| format!("line {line}")),
            self.column.as_ref().map(|name| format!("column {name:?}")),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}

/// The SQL or job file that holds a mistake, and where in it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Excerpt {
    /// What the text is called: a file's name, or `SQL`.
    pub name: String,
    /// The whole text, with secrets masked.
    pub text: String,
    /// The bytes of `text` that are wrong.
    pub range: Range<usize>,
}

impl Excerpt {
    /// Points at `range` in `text`.
    #[doc(hidden)]
    pub fn new(name: impl Into<String>, text: impl Into<String>, range: Range<usize>) -> Self {
        Self { name: name.into(), text: text.into(), range }
    }
}

/// Why a job was refused or a run failed. It never holds a secret.
///
/// It displays as `place: cause. Next step.`
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    place: Place,
    help: Option<String>,
    keys: Vec<String>,
    excerpt: Option<Excerpt>,
}

impl Error {
    /// An error of the given kind. The message starts in lower case and has no full stop.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            place: Place::default(),
            help: None,
            keys: Vec::new(),
            excerpt: None,
        }))
    }

    /// A mistake in the job.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// A failure of the run.
    pub fn failed(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// Says where in the input the error is. Parts of the place that are already known stay.
    pub fn at(mut self, place: Place) -> Self {
        let known = &mut self.0.place;
        known.file = known.file.take().or(place.file);
        known.line = known.line.or(place.line);
        known.column = known.column.take().or(place.column);
        self
    }

    /// Gives the next step, as a whole sentence.
    pub fn with_help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Says which key of the job the error is under. Called from the inside out: a connector
    /// names its option (`table`), and the engine adds the sink's name and then `sinks`.
    pub fn under(mut self, key: impl Into<String>) -> Self {
        self.0.keys.insert(0, key.into());
        self
    }

    /// Attaches the text that holds the mistake.
    #[doc(hidden)]
    pub fn with_excerpt(mut self, excerpt: Excerpt) -> Self {
        self.0.excerpt = Some(excerpt);
        self
    }

    /// What sort of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The cause alone.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Where in the input the error is, as far as that is known.
    pub fn place(&self) -> &Place {
        &self.0.place
    }

    /// The same, for one who knows better.
    #[doc(hidden)]
    pub fn place_mut(&mut self) -> &mut Place {
        &mut self.0.place
    }

    /// The next step.
    pub fn help(&self) -> Option<&str> {
        self.0.help.as_deref()
    }

    /// The path of job keys that the error is under, such as `sinks`, `db`, `table`.
    pub fn keys(&self) -> &[String] {
        &self.0.keys
    }

    /// The text that holds the mistake.
    pub fn excerpt(&self) -> Option<&Excerpt> {
        self.0.excerpt.as_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.place.is_unknown() {
            write!(f, "{}: ", self.0.place)?;
        }
        f.write_str(&self.0.message)?;
        match &self.0.help {
            Some(help) => write!(f, ". {help}"),
            None => Ok(()),
        }
    }
}

// `main` and `unwrap` print this form, so it reads as a message too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.0.kind)
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    /// Unwraps an error of ours that travelled through a `Read` or a `Write`.
    fn from(error: std::io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|other| Self::failed(other.to_string()))
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        use arrow::error::ArrowError;
        match error {
            ArrowError::IoError(_, error) => error.into(),
            ArrowError::ExternalError(error) => match error.downcast::<Self>() {
                Ok(ours) => *ours,
                Err(other) => Self::failed(other.to_string()),
            },
            other => Self::failed(other.to_string()),
        }
    }
}

impl From<parquet::errors::ParquetError> for Error {
    fn from(error: parquet::errors::ParquetError) -> Self {
        match error {
            parquet::errors::ParquetError::External(error) => {
                match error.downcast::<std::io::Error>() {
                    Ok(io) => (*io).into(),
                    Err(other) => Self::failed(other.to_string()),
                }
            }
            other => Self::failed(other.to_string()),
        }
    }
}

/// The error of work that gave up because the run is ending.
pub fn stopped() -> Error {
    Error::new(ErrorKind::Stopped, "the run was stopped")
}

/// A value as a message shows it: quoted, escaped, and cut if it is long.
pub fn quoted(value: &str) -> String {
    const SHOWN_CHARS: usize = 80;
    match value.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}…", &value[..end]),
        None => format!("{value:?}"),
    }
}
