//! Deleting the files that a table no longer needs.
//!
//! The deltalake crate's own vacuum compares paths that are escaped differently, and does not know
//! our staged log entries or a table inside the table.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, SystemTime};

use arrowmill_core::Context;
use arrowmill_formats::{Interval, Result};
use derive_setters::Setters;
use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use uuid::Uuid;

use super::needed::Needed;
use super::retention::retention;
use crate::delta::features::check_known;
use crate::delta::folder::Folder;
use crate::delta::log::Version;
use crate::delta::mapping::stored_name;
use crate::delta::outline::Outline;
use crate::delta::roster;
use crate::delta::timeline::millis;
use crate::files::{is_delta_table, stopped};
use crate::store::Stored;

/// An object store takes a round trip for each.
const DELETIONS_AT_ONCE: usize = 16;
/// A folder that has one of these is a table or a dataset of its own.
const MARKERS: [&str; 2] = ["/_delta_log/", "/_arrowmill/"];

/// How to vacuum a Delta table.
#[derive(Debug, Clone, Default, PartialEq, Setters)]
#[setters(strip_option, generate_private = true)]
#[must_use]
pub struct VacuumOptions {
    /// How long a file is kept after it was removed from the table or, if it never was in it, after
    /// it was written. By default it is `delta.deletedFileRetentionDuration`, or else 7 days.
    #[setters(into)]
    retain: Option<Interval>,
    /// Allows a shorter `retain` than the table's own.
    force: bool,
    /// Finds the files, and deletes none.
    dry_run: bool,
}

/// What a vacuum deleted, or would have.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Vacuumed {
    /// The paths from the table's folder, sorted.
    pub files: Vec<String>,
    /// Their size together.
    pub bytes: u64,
    /// The retention that was applied.
    pub retained: Interval,
}

pub(super) async fn run(
    folder: Folder,
    options: VacuumOptions,
    context: Context,
) -> Result<Vacuumed> {
    checked(&folder, &options, &context).await?;
    let (started, listed) = (millis(SystemTime::now()), folder.clone());
    let stored = context.blocking(move || listed.store().list("")).await?;
    // Read after the listing, so that it has every commit that came before the end of that.
    let (table, retention) = checked(&folder, &options, &context).await?;
    let cutoff = started.saturating_sub(retention.as_millis().try_into().unwrap_or(i64::MAX));

    let needed = Needed::find(&table, cutoff, &stored, &context).await?;
    let expired = context.blocking(move || Ok(expired(&table, stored, &needed, cutoff))).await?;
    let bytes = expired.iter().map(|file| file.size).sum();
    let mut files: Vec<_> = expired.into_iter().map(|file| file.path).collect();
    files.sort_unstable();
    if !options.dry_run {
        delete(&folder, files.clone(), &context).await?;
    }
    Ok(Vacuumed { files, bytes, retained: retention.into() })
}

/// The newest version and its retention, if it may be vacuumed so.
async fn checked(
    folder: &Folder,
    options: &VacuumOptions,
    context: &Context,
) -> Result<(Version, Duration)> {
    let table = Version::existing(folder, context).await?;
    check_known(&table, "vacuum")?;
    retention(&table, options.retain, options.force).map(|retention| (table, retention))
}

fn expired(table: &Version, mut stored: Vec<Stored>, needed: &Needed, cutoff: i64) -> Vec<Stored> {
    let nested = stored.iter().flat_map(|file| {
        MARKERS.iter().filter_map(|marker| Some(file.path.split_once(marker)?.0.to_owned()))
    });
    let nested: HashSet<_> = nested.collect();
    let top = table.folder.store().local_path();
    // A table whose first load is running has an empty log, which no listing shows.
    let is_table = |folder: &str| {
        nested.contains(folder) || top.is_some_and(|top| is_delta_table(&top.join(folder)))
    };
    let outline = Outline::of(table);
    let partitions = outline.partition_by.iter().filter_map(|name| outline.columns.field(name));
    let partitions: Vec<_> = partitions.map(|column| stored_name(&outline, column)).collect();

    stored.retain(|Stored { path, modified, .. }| {
        let is_old = |since: Option<i64>| since.unwrap_or_else(|| millis(*modified)) <= cutoff;
        if is_staged_entry(path) || roster::holds(path) {
            return is_old(None);
        }
        let removed = needed.removed_at(path);
        !needed.is_live(path)
            && is_old(removed)
            && (removed.is_some() || looks_like_data(path))
            && !is_hidden(path, &partitions)
            && !path.match_indices('/').any(|(end, _)| is_table(&path[..end]))
    });
    stored
}

/// What a run leaves if it is killed while it creates the table or commits.
fn is_staged_entry(path: &str) -> bool {
    let id = path.strip_prefix("_delta_log/.").and_then(|name| name.strip_suffix(".tmp"));
    id.is_some_and(|id| Uuid::try_parse(id.trim_end_matches(".new")).is_ok())
}

/// Anything else that no commit has named is somebody's own file.
fn looks_like_data(path: &str) -> bool {
    let name = Path::new(path).file_name().unwrap_or_default().to_string_lossy();
    name.ends_with(".parquet") || (name.starts_with("deletion_vector_") && name.ends_with(".bin"))
}

fn is_hidden(path: &str, partition_columns: &[&str]) -> bool {
    let is_partition = |part: &str| {
        part.split_once('=').is_some_and(|(column, _)| {
            let decoded = percent_decode_str(column).decode_utf8_lossy();
            partition_columns.iter().any(|name| [column, &*decoded].contains(name))
        })
    };
    path.split('/').any(|part| part.starts_with(['.', '_']) && !is_partition(part))
}

async fn delete(folder: &Folder, files: Vec<String>, context: &Context) -> Result<()> {
    let deletions = stream::iter(files).map(|path| {
        let (folder, watched) = (folder.clone(), context.clone());
        context.blocking(move || match watched.is_stopping() {
            true => Err(stopped()),
            false => folder.store().remove(&path),
        })
    });
    deletions.buffer_unordered(DELETIONS_AT_ONCE).try_collect().await
}
