//! What every format's reader looks like.
//!
//! Each format has a module with `pub(crate) fn open(inputs, options, survey) -> Result<Box<dyn
//! Reader>>`. It surveys all the inputs together, since they become one table.

mod options;

use std::collections::HashMap;
use std::ops::Range;

use arrow::datatypes::{Field, SchemaRef};
use serde::{Deserialize, Serialize};

pub use self::options::ReadOptions;
use crate::{Chunk, Error, Journal, Notice, Result, Workers};

/// The chunks of one input, in order. Taking the next one reads, and so may block.
pub type Chunks = Box<dyn Iterator<Item = Result<Chunk>> + Send>;

/// Some inputs of one format that were surveyed and have one schema.
pub trait Reader: Send + Sync {
    /// The columns of all inputs, matched by name.
    fn schema(&self) -> SchemaRef;

    /// What the survey found.
    fn findings(&self) -> &Findings;

    /// Reads the input at `index`. Batches have the `columns` of [`schema`](Self::schema), which
    /// are distinct and ascending, and NULL where this input lacks one.
    ///
    /// When the survey saw only a sample, a chunk fails with
    /// [`Contradicted`](crate::ErrorKind::Contradicted) as soon as a full survey might have come to
    /// another result. After a full survey that never happens.
    fn read(&self, index: usize, columns: &[usize]) -> Result<Chunks>;

    /// The same for a portion of the input. Where a format cannot divide it, the first has all.
    fn read_portion(&self, index: usize, portion: Portion, columns: &[usize]) -> Result<Chunks> {
        match portion.is_first() {
            true => self.read(index, columns),
            false => Ok(Box::new(std::iter::empty())),
        }
    }
}

/// One of some parts of an input that are about equal, and between them have its rows in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Portion {
    number: u64,
    count: u64,
}

impl Portion {
    /// All of an input.
    pub const WHOLE: Self = Self { number: 0, count: 1 };

    /// Each of `count` portions, or of one at least.
    pub fn all(count: u64) -> impl Iterator<Item = Self> {
        let count = count.max(1);
        (0..count).map(move |number| Self { number, count })
    }

    /// Whether it starts where the input does.
    pub fn is_first(self) -> bool {
        self.number == 0
    }

    /// Its part of `total` things.
    pub fn of(self, total: u64) -> Range<u64> {
        let edge = |at: u128| (at * u128::from(total) / u128::from(self.count.max(1))) as u64;
        edge(self.number.into())..edge(u128::from(self.number) + 1)
    }
}

/// What a reader keeps of the input at `index`.
pub(crate) fn input_at<T>(inputs: &[T], index: usize) -> Result<&T> {
    inputs.get(index).ok_or_else(|| Error::failed(format!("there is no input number {index}")))
}

/// How much of the inputs a survey looks at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// The start: a bounded amount, however many inputs there are.
    Sample,
    /// Every row, on all workers. A pipe is still only sampled.
    Full,
}

/// How to survey and read some inputs, apart from what the user's options say.
#[derive(Debug, Clone)]
pub struct Survey {
    /// How much to look at.
    pub depth: Depth,
    /// The columns of the table that the rows go straight into. Where a name matches, its type
    /// counts as declared, unless the options declare another.
    pub target: Option<SchemaRef>,
    /// The types that partition columns were written from. They stand in for a guess, where every
    /// folder's value fits.
    pub partition_types: Vec<(String, arrow::datatypes::DataType)>,
    /// The threads for a full survey.
    pub workers: Workers,
    /// About how many bytes of text make a chunk. No result depends on it.
    pub chunk_bytes: usize,
    /// About how many bytes of text make a sample.
    pub sample_bytes: usize,
    /// Whether [`Findings::detected`] will be shown, and so is worth a look at more files.
    pub explains: bool,
    /// Set by a [`SurveyRecord`](crate::SurveyRecord), when other processes take part.
    pub journal: Journal,
}

impl Default for Survey {
    fn default() -> Self {
        Self {
            depth: Depth::Sample,
            target: None,
            partition_types: Vec::new(),
            workers: Workers::inline(),
            chunk_bytes: 1 << 20,
            sample_bytes: 1 << 20,
            explains: false,
            journal: Journal::default(),
        }
    }
}

/// What reading on might still change about a schema.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Certainty {
    /// Nothing.
    #[default]
    Exact,
    /// A column's type.
    TypesGuessed,
    /// A column's type, and which columns there are.
    ColumnsGuessed,
}

/// What a survey found, besides the schema.
#[derive(Debug, Clone, Default)]
pub struct Findings {
    /// What reading on might still change.
    pub certainty: Certainty,
    /// What was detected, for `inspect`.
    pub detected: Vec<Detected>,
    /// What the user should be warned of.
    pub notices: Vec<Notice>,
    /// About how many rows all the inputs hold.
    pub rows: Option<u64>,
    /// About how many bytes they hold once decompressed.
    pub bytes: Option<u64>,
}

/// One thing that was detected, as the option that would say the same.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Detected {
    /// The option's key, such as `delimiter` or `types.total`.
    pub option: String,
    /// Its value, as a job file would hold it.
    pub value: serde_json::Value,
    /// The evidence, in a few words.
    pub reason: String,
    /// Whether it is the type of a column without values.
    #[serde(skip)]
    pub(crate) is_blank: bool,
}

impl Detected {
    /// `option` was found to be `value`, because of `reason`.
    pub fn new(
        option: impl Into<String>,
        value: impl Into<serde_json::Value>,
        reason: impl Into<String>,
    ) -> Self {
        Self { option: option.into(), value: value.into(), reason: reason.into(), is_blank: false }
    }

    /// The column whose type this is, if that is text only because it has no values.
    #[doc(hidden)]
    pub fn blank_column(&self) -> Option<&str> {
        self.option.strip_prefix("types.").filter(|_| self.is_blank)
    }
}

const VERBATIM: &str = "arrowmill:verbatim";

/// A column of a target table that takes a value's own spelling and parses it itself, such as
/// PostgreSQL's unconstrained `numeric`. A text source hands it text, unless something else reads
/// that source too.
pub fn verbatim_field(name: impl Into<String>) -> Field {
    Field::new(name, arrow::datatypes::DataType::Utf8, true)
        .with_metadata(HashMap::from([(VERBATIM.to_owned(), String::new())]))
}

/// Whether `field` was made by [`verbatim_field`].
pub fn is_verbatim(field: &Field) -> bool {
    field.metadata().contains_key(VERBATIM)
}
