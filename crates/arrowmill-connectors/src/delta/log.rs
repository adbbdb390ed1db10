//! One version of a table, as the deltalake crate reads it from the log.

use std::sync::Arc;

use arrow::array::AsArray;
use arrowmill_core::Context;
use arrowmill_formats::Result;
use deltalake::kernel::{LogicalFileView, Snapshot};
use deltalake::logstore::{LogStoreRef, StorageConfig, logstore_for};
use futures::{StreamExt, TryStreamExt};
use url::Url;

use super::folder::Folder;

/// A table at one version. It holds no list of files.
#[derive(Clone)]
pub(super) struct Version {
    pub(super) folder: Folder,
    pub(super) store: LogStoreRef,
    pub(super) snapshot: Arc<Snapshot>,
}

/// A data file of a version.
pub(super) struct LiveFile {
    /// The path as the log spells it, which is what identifies the file. Writers escape different
    /// characters, so it does not survive being decoded and encoded again.
    pub(super) logged_path: String,
    pub(super) view: LogicalFileView,
}

impl Version {
    /// The newest version, if there is a table.
    pub(super) async fn newest(folder: &Folder, context: &Context) -> Result<Option<Self>> {
        let looked_at = folder.clone();
        match context.blocking(move || looked_at.url_if_committed()).await? {
            Some(url) => Self::load(folder, log_store(folder, &url)?, None).await.map(Some),
            None => Ok(None),
        }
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
        Self::load(&self.folder, self.store, Some(number)).await.map_err(|error| {
            error.with_help(format!("The log may no longer reach back to version {number}."))
        })
    }

    async fn load(folder: &Folder, store: LogStoreRef, number: Option<u64>) -> Result<Self> {
        let snapshot = Snapshot::try_new(store.as_ref(), number).await;
        let snapshot = Arc::new(snapshot.map_err(|error| folder.unreadable(error))?);
        Ok(Self { folder: folder.clone(), store, snapshot })
    }

    pub(super) fn number(&self) -> u64 {
        self.snapshot.version()
    }

    /// One of the table's properties.
    pub(super) fn property(&self, key: &str) -> Option<&str> {
        self.snapshot.metadata().configuration().get(key).map(String::as_str)
    }

    pub(super) fn partition_columns(&self) -> &[String] {
        self.snapshot.metadata().partition_columns()
    }

    /// What `describe` makes of each data file.
    pub(super) async fn files<T>(
        &self,
        describe: impl Fn(LiveFile) -> Result<T>,
    ) -> Result<Vec<T>> {
        let unreadable = |error| self.folder.unreadable(error);
        let store = self.store.as_ref();
        // The views give only decoded paths. The batches behind them have the logged ones.
        let mut batches = self.snapshot.files(store, None);
        let mut paths = std::collections::HashMap::<String, Vec<String>>::new();
        while let Some(batch) = batches.try_next().await.map_err(unreadable)? {
            let column =
                batch.column_by_name("path").ok_or_else(|| self.folder.unreadable("no paths"))?;
            let column = arrow::compute::cast(column, &arrow::datatypes::DataType::Utf8)?;
            for path in column.as_string::<i32>().iter().flatten() {
                let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
                paths.entry(decoded.into_owned()).or_default().push(path.to_owned());
            }
        }
        let mut views = self.snapshot.file_views(store, None);
        let mut files = Vec::new();
        while let Some(view) = views.next().await {
            let view = view.map_err(unreadable)?;
            let logged_path = paths.get_mut(view.path().as_ref()).and_then(Vec::pop);
            let logged_path =
                logged_path.ok_or_else(|| self.folder.unreadable("its log changed under us"))?;
            files.push(describe(LiveFile { logged_path, view })?);
        }
        Ok(files)
    }
}

pub(super) fn log_store(folder: &Folder, url: &Url) -> Result<LogStoreRef> {
    logstore_for(url, StorageConfig::default()).map_err(|error| folder.unreadable(error))
}
