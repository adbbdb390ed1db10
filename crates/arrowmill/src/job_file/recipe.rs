//! A job file as it travels to a cluster's executors, with its variables replaced.

use std::path::{Path, PathBuf};

use arrowmill_core::{Job, Token};
use arrowmill_formats::{Error, Result};
use serde::{Deserialize, Serialize};

use super::assemble::{apply, assemble};
use super::node::Node;
use super::variables::Variables;

#[derive(Serialize, Deserialize)]
struct Recipe {
    root: Node,
    /// Absolute, since an executor works in another folder.
    folder: PathBuf,
}

/// Notes that `job` was assembled from `root`. A folder whose name is no text cannot travel.
pub(super) fn attach(job: Job, root: Node, folder: &Path) -> Job {
    let folder = std::path::absolute(Path::new(".").join(folder)).ok();
    let recipe = folder.and_then(|folder| Token::new(&Recipe { root, folder }).ok());
    apply(job, recipe, Job::built_from)
}

/// The job that a client has sent.
pub fn job_from_recipe(recipe: &Token) -> Result<Job> {
    let Recipe { root, folder } =
        recipe.get().map_err(|_| Error::failed("the client has sent no job file"))?;
    assemble(Job::new(), &root, &folder, &Variables::default()).map(|assembled| assembled.job)
}
