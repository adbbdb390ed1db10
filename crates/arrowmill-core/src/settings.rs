//! What applies to a whole run.

use std::collections::HashMap;
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;

use arrowmill_formats::{ByteSize, Error, Result};
use chrono::{DateTime, Utc};
use datafusion::prelude::SessionContext;

use crate::ends::Mailbox;
use crate::opaque::Opaque;
use crate::remote::{Placement, Recipe};

const DEFAULT_MEMORY: ByteSize = ByteSize::mib(1024);
const LEAST_MEMORY: ByteSize = ByteSize::mib(16);
const MOST_THREADS: usize = 1024;

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) name: String,
    pub(crate) threads: usize,
    pub(crate) are_threads_given: bool,
    pub(crate) memory: ByteSize,
    pub(crate) temp_dir: PathBuf,
    pub(crate) rejects: Option<PathBuf>,
    pub(crate) positions_file: Option<PathBuf>,
    pub(crate) max_rejects: Option<u64>,
    pub(crate) limit: Option<u64>,
    pub(crate) dry_run: bool,
    pub(crate) strict: bool,
    /// Whether some source is read in steps.
    pub(crate) has_steps: bool,
    /// One for each sink whose results are read.
    pub(crate) mailboxes: Vec<Arc<Mailbox>>,
    pub(crate) vars: HashMap<String, String>,
    pub(crate) session: Option<Opaque<SessionContext>>,
    pub(crate) placement: Option<Arc<Placement>>,
    pub(crate) recipe: Option<Arc<Recipe>>,
    /// What `now()` gives, where several processes must agree on it.
    pub(crate) clock: Option<DateTime<Utc>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: "job".to_owned(),
            threads: std::thread::available_parallelism().map_or(1, NonZero::get),
            are_threads_given: false,
            memory: DEFAULT_MEMORY,
            temp_dir: std::env::temp_dir(),
            rejects: None,
            positions_file: None,
            max_rejects: None,
            limit: None,
            dry_run: false,
            strict: false,
            has_steps: false,
            mailboxes: Vec::new(),
            vars: HashMap::new(),
            session: None,
            placement: None,
            recipe: None,
            clock: None,
        }
    }
}

/// The budget of one of so many tasks that share `memory`.
pub(crate) fn share_of_memory(memory: usize, tasks: usize) -> usize {
    (memory / tasks.max(1)).max(LEAST_MEMORY.bytes())
}

impl Settings {
    pub(crate) fn validate(&self) -> Result<()> {
        if !(1..=MOST_THREADS).contains(&self.threads) {
            return Err(Error::invalid(format!("a job cannot run on {} threads", self.threads))
                .with_help(format!("Set --threads to a number from 1 to {MOST_THREADS}.")));
        }
        if self.memory < LEAST_MEMORY {
            return Err(Error::invalid(format!("a job cannot run in {} of memory", self.memory))
                .with_help(format!("Set --memory to {LEAST_MEMORY} or more.")));
        }
        if self.max_rejects.is_some_and(|most| most > 0) && self.rejects.is_none() {
            return Err(Error::invalid(
                "--max-rejects is set, but rejected rows have nowhere to go",
            )
            .with_help("Add --rejects FILE."));
        }
        Ok(())
    }
}
