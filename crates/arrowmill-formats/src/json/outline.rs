//! What a document holds outside its records.

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::document::{LeftOut, Path, listed};

/// The places that a walk has seen, as paths. Of an array it sees only the first element.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Outline {
    pub(super) arrays: IndexSet<String>,
    /// The arrays that start with an object and are in no other array.
    pub(super) candidates: IndexSet<String>,
    /// The keys of the root object.
    pub(super) keys: IndexSet<String>,
    /// The members that stand beside the way to the records.
    pub(super) left_out: LeftOut,
}

/// Adds to one of an outline's sets, which are bounded.
pub(super) fn note(set: &mut IndexSet<String>, path: impl FnOnce() -> String) {
    const MOST: usize = 1000;
    if set.len() < MOST {
        set.insert(path());
    }
}

impl Outline {
    /// The error for a `path` that matched nothing.
    pub(super) fn no_match(&self, path: &Path) -> Error {
        let help = if !self.arrays.is_empty() {
            format!("There are arrays at {}.", listed(&self.arrays))
        } else if !self.keys.is_empty() {
            format!("There is no array, and the root has the keys {}.", listed(&self.keys))
        } else {
            "There is no array.".to_owned()
        };
        Error::failed(format!("`path={path}` matches nothing")).with_help(help)
    }
}
