//! An error together with what starting over could do about it.

use std::fmt;

use arrowmill_formats::{Error, ErrorKind};
use datafusion::error::DataFusionError;
use serde::{Deserialize, Serialize};

pub(crate) type Outcome<T> = Result<T, Failure>;

#[derive(Debug, Clone)]
pub(crate) struct Failure {
    pub(crate) error: Error,
    pub(crate) cure: Option<Cure>,
}

/// A change of approach under which the same job might succeed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Cure {
    /// Surveying every row may give a column another type.
    OtherTypes,
    /// Surveying every row may find more columns.
    MoreColumns,
    /// A sort-merge join spills where a hash join cannot.
    SpillingJoins,
    /// A query must see the whole backlog in one step.
    OneStep,
    /// A cluster lost work that its scheduler could not make up for.
    Again,
}

impl Failure {
    pub(crate) fn curable(error: Error, cure: Cure) -> Self {
        Self { error, cure: Some(cure) }
    }

    pub(crate) fn map(self, change: impl FnOnce(Error) -> Error) -> Self {
        Self { error: change(self.error), ..self }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let cure = (error.kind() == ErrorKind::Contradicted).then_some(Cure::OtherTypes);
        Self { error, cure }
    }
}

impl From<Failure> for DataFusionError {
    fn from(failure: Failure) -> Self {
        Self::External(Box::new(failure))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for Failure {}
