//! The client's side of a load whose files a cluster's executors write.
//!
//! Each writer stages its files under names of its own, so one that is repeated harms no other. The
//! client gives those of the receipts the numbers that its own files would have had, and removes
//! the rest. From there on the load is like any other, and so is its manifest.

use std::path::PathBuf;
use std::sync::Arc;

use arrowmill_core::{Commit, Context, Delegation, Token};
use arrowmill_formats::{Error, Place, Result};
use serde::{Deserialize, Serialize};

use super::log::Log;
use super::plan::Plan;
use super::staging::{self, Staging};
use crate::files::{Location, stopped};
use crate::store;

const WRITER_PREFIX: &str = "writer-";

/// What every writer is told.
#[derive(Serialize, Deserialize)]
pub(super) struct Brief {
    /// The id of the client's [`Staging`].
    pub(super) staging: String,
    /// For a folder. One file has the columns as they come.
    pub(super) plan: Option<Arc<Plan>>,
}

/// A file that a writer has staged. A receipt is a list of them.
#[derive(Serialize, Deserialize)]
pub(in crate::files) struct Delivery {
    pub(super) path: String,
    /// The `key=value/` folders that it belongs in.
    pub(super) partition: String,
}

impl Delivery {
    pub(super) fn new(staging: &str, partition: String) -> Self {
        let (folder, name) = (staging::folder(staging), staging::new_id());
        Self { path: format!("{folder}/{WRITER_PREFIX}{name}.tmp"), partition }
    }

    /// The files of all receipts, in the order of the shares.
    pub(in crate::files) fn all(commit: &Commit) -> Result<Vec<Self>> {
        let receipts = commit.receipts.iter().map(Token::get::<Vec<Self>>);
        Ok(receipts.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }
}

/// The empty file that is there for as long as the client takes deliveries. It goes before the
/// client looks for strays, so a writer that ends later knows to remove its own.
pub(super) fn sign(staging: &str) -> String {
    format!("{}/open", staging::folder(staging))
}

/// A staging folder that is open to executors. Clones share it.
#[derive(Clone)]
pub(in crate::files) struct Handover {
    staging: Arc<Staging>,
    context: Context,
}

impl Handover {
    /// This sends nothing.
    pub(super) fn new(staging: Arc<Staging>, context: &Context) -> Self {
        Self { staging, context: context.clone() }
    }

    /// For one file, which is staged in the `folder` that it is to lie in.
    pub(in crate::files) fn for_one_file(folder: &Location, context: &Context) -> Result<Self> {
        Ok(Self::new(Staging::new(store::open(folder, context)?), context))
    }

    /// Opens it to the one writer of one file.
    pub(in crate::files) async fn open_to_one(&self) -> Result<Delegation> {
        self.blocking(|it| Staging::sweep(it.staging.store())).await?;
        self.open(None).await
    }

    pub(super) async fn open(&self, plan: Option<Arc<Plan>>) -> Result<Delegation> {
        self.blocking(|Self { staging, .. }| {
            staging.claim()?;
            staging.store().create(&sign(staging.id()))?.finish()
        })
        .await?;
        let has_one_writer = plan.is_none();
        let brief = Token::new(&Brief { staging: self.staging.id().to_owned(), plan })?;
        Ok(Delegation { brief, has_one_writer })
    }

    /// Numbers the `delivered` files from 0, and removes every other writer's.
    pub(in crate::files) async fn gather(&self, delivered: &[Delivery]) -> Result<()> {
        let paths: Vec<_> = delivered.iter().map(|file| file.path.clone()).collect();
        self.blocking(move |Self { staging, context }| {
            let (store, id) = (staging.store(), staging.id());
            let log = Log::of(store);
            log.for_each(&paths, &|index, path| {
                if context.is_stopping() {
                    return Err(stopped());
                }
                store.rename(path, &staging::file(id, index))?.then_some(()).ok_or_else(|| {
                    Error::failed("a file that an executor wrote is not there to be committed")
                        .at(Place::file(Arc::clone(store.name())))
                        .with_help("Check that all machines share this storage, and run again.")
                })
            })?;
            store.remove(&sign(id))?;
            let folder = staging::folder(id);
            let names = store.names(&folder)?.into_iter();
            let strays = names.filter(|name| name.starts_with(WRITER_PREFIX));
            let strays: Vec<_> = strays.map(|name| format!("{folder}/{name}")).collect();
            log.for_each(&strays, &|_, path| store.remove(path))
        })
        .await
    }

    /// Where the first gathered file waits, if that is on a disk.
    pub(in crate::files) fn first_file(&self) -> Option<PathBuf> {
        Some(self.staging.store().local_path()?.join(staging::file(self.staging.id(), 0)))
    }

    /// Moves the first gathered file to `name` in the folder, over any other.
    pub(in crate::files) async fn put_in_place(&self, name: String) -> Result<()> {
        self.blocking(move |it| it.staging.put_in_place(&name)).await
    }

    /// Removes all that still waits, and the folders that were made for it.
    pub(in crate::files) async fn discard(&self) -> Result<()> {
        self.blocking(|Self { staging, .. }| {
            staging.store().remove(&sign(staging.id()))?;
            staging.discard()
        })
        .await
    }

    fn blocking<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(Self) -> Result<T> + Send + 'static,
    {
        let this = self.clone();
        self.context.blocking(move || work(this))
    }
}
