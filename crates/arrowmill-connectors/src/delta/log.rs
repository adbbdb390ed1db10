//! One version of a table, as the deltalake crate reads it from the log.
//!
//! A run remembers the newest version that it has seen. Two small reads show that it still is the
//! newest, and the run's own commits advance it with no replay.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use arrowmill_core::Context;
use arrowmill_formats::Result;
use deltalake::DeltaResult;
use deltalake::kernel::Snapshot;
use deltalake::logstore::LogStoreRef;
use deltalake::table::config::TablePropertiesExt;
use futures::TryStreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub(super) use super::file::LiveFile;
use super::folder::Folder;
use super::shape::conflict;

/// A table at one version. It holds no list of files.
#[derive(Clone)]
pub(super) struct Version {
    pub(super) folder: Folder,
    pub(super) store: LogStoreRef,
    /// It has this version's protocol and metadata, but may lag behind the run's own commits.
    pub(super) snapshot: Arc<Snapshot>,
    number: u64,
    /// An application's id and its transaction's version here, if the run has committed that.
    own_transaction: Option<(String, i64)>,
}

/// The newest version that a run knows, and the fingerprint of its log entry.
#[derive(Default)]
struct Known(Mutex<Option<(Version, u64)>>);

/// Names one version of one table to another process.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Pin {
    table: String,
    number: u64,
}

/// The version that an executor's tasks last wrote for.
#[derive(Default)]
struct Pinned(Mutex<Option<Version>>);

fn fingerprint(entry: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(entry);
    hasher.finish()
}

impl Version {
    /// The newest version, if there is a table.
    pub(super) async fn newest(folder: &Folder, context: &Context) -> Result<Option<Self>> {
        let known = context.kept::<Known>().0.lock().clone();
        let known = known.filter(|(version, _)| version.folder.name() == folder.name());
        let looked_at = folder.clone();
        let look = move || {
            if let Some((version, mark)) = known {
                let is_newest = looked_at.entry(version.number + 1)?.is_none();
                // Otherwise the table was deleted or made anew, or its log was cleaned up.
                if looked_at.entry(version.number)?.is_some_and(|it| fingerprint(&it) == mark) {
                    return Ok((true, Some((version, is_newest))));
                }
            }
            Ok((looked_at.is_committed()?, None))
        };
        let newest = match context.blocking(look).await? {
            (false, _) => return Ok(None),
            // Its own folder may belong to an attempt that has been stopped.
            (_, Some((known, true))) => return Ok(Some(Self { folder: folder.clone(), ..known })),
            (_, Some((known, false))) => Self::of(folder, known.replay_to(None).await?)?,
            (_, None) => Self::load(folder, None).await?,
        };
        let (folder, number) = (folder.clone(), newest.number);
        if let Some(entry) = context.blocking(move || folder.entry(number)).await? {
            newest.remember(&entry, context);
        }
        Ok(Some(newest))
    }

    /// The newest version of a table that must be there.
    pub(super) async fn existing(folder: &Folder, context: &Context) -> Result<Self> {
        Self::newest(folder, context).await?.ok_or_else(|| folder.no_table())
    }

    /// An earlier version of the same table.
    pub(super) async fn at(self, number: u64) -> Result<Self> {
        if number > self.number() {
            return Err(self
                .folder
                .error(format!("the Delta table has no version {number}"))
                .with_help(format!("Its newest version is {}.", self.number()))
                .under("version"));
        }
        Self::load(&self.folder, Some(number)).await.map_err(|error| {
            error.with_help(format!("The log may no longer reach back to version {number}."))
        })
    }

    pub(super) fn pin(&self) -> Pin {
        Pin { table: self.snapshot.metadata().id().to_owned(), number: self.number }
    }

    /// The version that gave `pin`, whatever has been committed since.
    pub(super) async fn pinned(folder: &Folder, pin: &Pin, context: &Context) -> Result<Self> {
        let kept = context.kept::<Pinned>();
        let known = kept.0.lock().clone();
        if let Some(known) = known.filter(|known| known.pin() == *pin) {
            return Ok(Self { folder: folder.clone(), ..known });
        }
        let table = Self::load(folder, Some(pin.number)).await?;
        if table.pin() != *pin {
            return Err(conflict(folder, "put another table in its place"));
        }
        *kept.0.lock() = Some(table.clone());
        Ok(table)
    }

    async fn load(folder: &Folder, number: Option<u64>) -> Result<Self> {
        let snapshot = Snapshot::try_new(folder.log_store()?.as_ref(), number).await;
        Self::of(folder, Arc::new(snapshot.map_err(|error| folder.unreadable(error))?))
    }

    fn of(folder: &Folder, snapshot: Arc<Snapshot>) -> Result<Self> {
        let (store, number) = (folder.log_store()?, snapshot.version());
        Ok(Self { folder: folder.clone(), store, snapshot, number, own_transaction: None })
    }

    async fn replay_to(&self, number: Option<u64>) -> Result<Arc<Snapshot>> {
        let snapshot = Arc::clone(&self.snapshot);
        if number == Some(snapshot.version()) {
            return Ok(snapshot);
        }
        let updated = snapshot.update(self.store.engine(None), number).await;
        updated.map_err(|error| self.folder.unreadable(error))
    }

    fn remember(&self, entry: &[u8], context: &Context) {
        *context.kept::<Known>().0.lock() = Some((self.clone(), fingerprint(entry)));
    }

    /// Notes that `entry`, which changes neither protocol nor metadata, has followed this version.
    pub(super) fn advance(
        mut self,
        entry: &[u8],
        transaction: Option<(String, i64)>,
        context: &Context,
    ) {
        self.number += 1;
        self.own_transaction = transaction.or(self.own_transaction);
        self.remember(entry, context);
    }

    /// Makes the next call of [`newest`](Self::newest) start from the table's last checkpoint.
    pub(super) fn forget(context: &Context) {
        *context.kept::<Known>().0.lock() = None;
    }

    pub(super) fn number(&self) -> u64 {
        self.number
    }

    /// One of the table's properties.
    pub(super) fn property(&self, key: &str) -> Option<&str> {
        self.snapshot.metadata().configuration().get(key).map(String::as_str)
    }

    /// Whether a property is `true`.
    pub(super) fn is_on(&self, key: &str) -> bool {
        self.property(key).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    /// Whether a commit that rewrites rows unchanged must list its changes in files of their own.
    pub(super) fn has_change_feed(&self) -> bool {
        self.is_on("delta.enableChangeDataFeed")
    }

    pub(super) fn partition_columns(&self) -> &[String] {
        self.snapshot.metadata().partition_columns()
    }

    /// The data files, in no order.
    pub(super) async fn files(&self) -> Result<Vec<LiveFile>> {
        let snapshot = self.replay_to(Some(self.number)).await?;
        let mut batches = snapshot.files(self.store.as_ref(), None);
        let mut files = Vec::new();
        while let Some(batch) = batches.try_next().await.map_err(|it| self.folder.unreadable(it))? {
            let more = LiveFile::of_replay(&batch);
            files.extend(more.map_err(|error| self.folder.unreadable(error.message()))?);
        }
        Ok(files)
    }

    /// The version of an application's last transaction.
    pub(super) async fn transaction(&self, application: &str) -> Result<Option<i64>> {
        if let Some((_, version)) = self.own_transaction.as_ref().filter(|it| it.0 == application) {
            return Ok(Some(*version));
        }
        let (snapshot, engine) =
            (self.replay_to(Some(self.number)).await?, self.store.engine(None));
        let application = application.to_owned();
        // Only a scan gives the kernel's snapshot away; the crate's own call loads every file.
        self.in_kernel(move || {
            let scan = snapshot.scan_builder().build()?;
            Ok(scan.snapshot().get_app_id_version(&application, engine.as_ref())?)
        })
        .await
    }

    /// Writes the checkpoint of a later version, and deletes the log entries that have expired.
    pub(super) async fn checkpoint(&self, number: u64, context: &Context) -> Result<()> {
        let (snapshot, engine) = (self.replay_to(Some(number)).await?, self.store.engine(None));
        let properties = snapshot.table_properties();
        let retention = i64::try_from(properties.log_retention_duration().as_millis()).ok();
        let retention = retention.filter(|_| properties.enable_expired_log_cleanup());
        self.in_kernel(move || {
            snapshot.scan_builder().build()?.snapshot().checkpoint(engine.as_ref(), None)?;
            Ok(())
        })
        .await?;
        let folder = self.folder.clone();
        context.blocking(move || folder.sync_checkpoint(number)).await?;
        let Some(retention) = retention else { return Ok(()) };
        let cutoff = chrono::Utc::now().timestamp_millis().saturating_sub(retention).max(0);
        deltalake::checkpoints::cleanup_expired_logs_for(number, self.store.as_ref(), cutoff, None)
            .await
            .map(drop)
            .map_err(|error| self.folder.error(error.to_string()))
    }

    /// The kernel blocks on the runtime that its engine was made in.
    async fn in_kernel<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> DeltaResult<T> + Send + 'static,
    ) -> Result<T> {
        let outcome = tokio::task::spawn_blocking(work).await;
        let outcome = outcome.map_err(|error| self.folder.unreadable(error))?;
        outcome.map_err(|error| self.folder.unreadable(error))
    }
}
