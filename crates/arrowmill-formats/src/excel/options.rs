//! The options of workbooks.

use std::fmt;
use std::sync::Arc;

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

use crate::{ByteSize, ReadOptions};

/// How to read workbooks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[setters(generate_delegates(ty = "ReadOptions", field = "excel"))]
#[non_exhaustive]
pub struct ExcelOptions {
    /// The worksheets to read: a name, a number counted from 1, a pattern such as `Sales *` or
    /// `/^Q[1-4]$/`, or a list of those. By default it is the first visible sheet that has data.
    #[setters(skip)]
    pub(crate) sheet: Option<Sheets>,
    /// Whether every cell of a merged range takes the range's value. By default only the first
    /// does, with a warning.
    pub(crate) fill_merged: Option<bool>,
    /// How many times its stored size a workbook may unpack to. By default 200, or 64MiB if that is
    /// more.
    pub(crate) max_expansion: Option<u64>,
    /// The most memory for what cannot be streamed from a workbook: its shared strings, or all of an
    /// xls or ods file. By default 1GiB.
    #[setters(into)]
    pub(crate) max_workbook_memory: Option<ByteSize>,
}

impl ReadOptions {
    /// The worksheet to read: a name, a number counted from 1, or a pattern.
    pub fn sheet(mut self, sheet: impl Into<String>) -> Self {
        self.excel.sheet = Some(Sheets::One(sheet.into()));
        self
    }

    /// Several worksheets to read as one table, each as in [`sheet`](Self::sheet).
    pub fn sheets(mut self, sheets: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.excel.sheet = Some(Sheets::List(sheets.into_iter().map(Into::into).collect()));
        self
    }

    /// Has `choose` pick the worksheets. It is given the names of a workbook's sheets, in order,
    /// and returns the names of those to read. It may be asked about one workbook more than once.
    pub fn choose_sheets(
        mut self,
        choose: impl Fn(&[&str]) -> Vec<String> + Send + Sync + 'static,
    ) -> Self {
        self.excel.sheet = Some(Sheets::Chosen(Chooser(Arc::new(choose))));
        self
    }
}

/// Which worksheets to read.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a sheet's name, number or pattern, or a list of those")]
#[schemars(inline)]
pub(crate) enum Sheets {
    /// A name, a number or a pattern.
    One(String),
    /// Several of those.
    List(Vec<String>),
    #[serde(skip_deserializing)]
    #[schemars(skip)]
    Chosen(Chooser),
}

type Choose = dyn Fn(&[&str]) -> Vec<String> + Send + Sync;

/// A program's own choice among the names of some sheets.
#[derive(Clone)]
pub(crate) struct Chooser(pub(super) Arc<Choose>);

impl Chooser {
    /// No sheet's name holds brackets, so options that were stored fail where they are used.
    const NAME: &str = "[callback]";
}

impl fmt::Debug for Chooser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAME)
    }
}

impl PartialEq for Chooser {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Serialize for Chooser {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(Self::NAME)
    }
}
