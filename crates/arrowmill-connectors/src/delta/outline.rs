//! What reading a version's data files takes, apart from the files. It can travel, so that a
//! cluster's executors need no log.

use std::sync::Arc;

use deltalake::kernel::StructType;
use serde::{Deserialize, Serialize};

use super::log::Version;
use super::mapping;

/// The columns of one version, and how they are stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Outline {
    pub(super) version: u64,
    /// Partition columns included.
    pub(super) columns: Arc<StructType>,
    pub(super) partition_by: Vec<String>,
    /// Whether data files have their own names for the columns.
    pub(super) is_mapped: bool,
}

impl Outline {
    pub(super) fn of(table: &Version) -> Self {
        Self {
            version: table.number(),
            columns: table.snapshot.schema(),
            partition_by: table.partition_columns().to_vec(),
            is_mapped: mapping::mode(table).is_some(),
        }
    }
}
