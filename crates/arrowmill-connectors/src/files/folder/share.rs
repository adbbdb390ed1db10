//! An executor's side of a [handover](super::handover): it stages the files of one share of the rows.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrowmill_core::{Load, Rows, SinkContext, Token};
use arrowmill_formats::{Error, Place, Result, WriteOptions, Written};
use async_trait::async_trait;

use super::Folder;
use super::handover::{Brief, Delivery, sign};
use super::load::partition_folders;
use super::plan::Plan;
use crate::files::{Location, os, unwritable};
use crate::parts::{Layout, PartThread, Parts};
use crate::store::{self, Store, Upload};

/// The most that an object store copies, which is how the client puts an object in place.
const LARGEST_COPY: u64 = 5 << 30;

/// The one file that a load writes, if it is not a folder's.
pub(in crate::files) struct OneFile {
    pub(in crate::files) folder: Location,
    /// It is what messages say, and what tells the format.
    pub(in crate::files) name: String,
    /// Where it goes, if that is on a disk.
    pub(in crate::files) path: Option<PathBuf>,
    pub(in crate::files) options: WriteOptions,
}

/// One writer of a load that a cluster's client has begun.
pub(in crate::files) struct ShareLoad {
    writer: PartThread<Share>,
    plan: Option<Arc<Plan>>,
    context: SinkContext,
}

enum Product {
    /// With the ending of their names.
    Parts(String),
    OneFile(Box<OneFile>),
}

/// Dropping it removes its files, and blocks. It is dropped on the writer's thread.
struct Share {
    store: Arc<dyn Store>,
    staging: String,
    product: Product,
    files: Vec<Delivery>,
}

impl ShareLoad {
    /// Whether `brief` is that of a folder's load. An executor that does not share the client's
    /// disk could not tell from the destination.
    pub(in crate::files) fn is_for_folder(brief: &Token) -> Result<bool> {
        Ok(brief.get::<Brief>()?.plan.is_some())
    }

    /// This blocks.
    pub(super) fn of_folder(folder: Folder, brief: &Token, context: SinkContext) -> Result<Self> {
        let Brief { staging, plan } = brief.get()?;
        let plan = plan.ok_or_else(|| Error::failed("the client is not writing a folder"))?;
        let layout = plan.layout(&folder, &context);
        let product = Product::Parts(folder.options.write.extension());
        let share = Share { store: folder.store, staging, product, files: Vec::new() };
        Self::start(layout, share, Some(plan), context)
    }

    /// This blocks.
    pub(in crate::files) fn of_file(
        file: OneFile,
        schema: SchemaRef,
        brief: &Token,
        context: SinkContext,
    ) -> Result<Self> {
        let Brief { staging, .. } = brief.get()?;
        let store = store::open(&file.folder, &context)?;
        let layout = Layout {
            schema,
            partition_by: Vec::new(),
            options: file.options.clone(),
            file_size: if file.path.is_some() { u64::MAX } else { LARGEST_COPY },
            workers: context.workers().clone(),
            memory: context.memory(),
            temp_dir: context.temp_dir().to_owned(),
        };
        let product = Product::OneFile(Box::new(file));
        Self::start(layout, Share { store, staging, product, files: Vec::new() }, None, context)
    }

    fn start(
        layout: Layout,
        share: Share,
        plan: Option<Arc<Plan>>,
        context: SinkContext,
    ) -> Result<Self> {
        share.confirm_open()?;
        Ok(Self { writer: PartThread::start(layout, share)?, plan, context })
    }
}

#[async_trait]
impl Load for ShareLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let batch = match &self.plan {
            Some(plan) => plan.fit(rows, &self.context).await?,
            None => rows.batch().clone(),
        };
        self.writer.write(batch).await
    }

    async fn finish(&mut self) -> Result<Token> {
        let share = self.writer.finish().await?;
        self.context.blocking(move || share.deliver()).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.writer.abort().await;
        Ok(())
    }
}

impl Share {
    fn confirm_open(&self) -> Result<()> {
        if self.store.read(&sign(&self.staging))?.is_some() {
            return Ok(());
        }
        Err(Error::failed("an executor does not see what the client has put in this folder")
            .at(Place::file(Arc::clone(self.store.name())))
            .with_help(
                "Write to a disk that every machine has at the same path, or to a bucket that all \
                 of them reach.",
            ))
    }

    /// Leaves the files to the client, which removes them unless it gets the receipt.
    fn deliver(mut self) -> Result<Token> {
        self.store.settle()?;
        self.confirm_open()?;
        let receipt = Token::new(&self.files)?;
        self.files.clear();
        Ok(receipt)
    }
}

impl Parts for Share {
    type Open = ();

    fn create(&mut self, partition: &RecordBatch) -> Result<((), Box<dyn Upload>, String)> {
        let file = Delivery::new(&self.staging, partition_folders(partition)?);
        let (name, old) = match &self.product {
            Product::Parts(ending) => {
                let top = self.store.name().trim_end_matches('/');
                (format!("{top}/{}part.{ending}", file.partition), None)
            }
            Product::OneFile(one) if !self.files.is_empty() => return Err(too_large(one)),
            Product::OneFile(one) => {
                (one.name.clone(), one.path.as_ref().and_then(|path| path.metadata().ok()))
            }
        };
        let top = self.store.local_path();
        // Else this would make the folders anew that an aborted load has removed.
        top.map_or(Ok(()), |_| self.confirm_open())?;
        let upload = self.store.create(&file.path)?;
        let staged = top.map(|top| top.join(&file.path));
        self.files.push(file);
        // At once, so that private rows never lie in a file that others can read.
        if let Some((staged, old)) = staged.zip(old) {
            let inherited = std::fs::File::open(staged).and_then(|it| os::inherit(&it, &old));
            inherited.map_err(|error| unwritable(&name, &error))?;
        }
        Ok(((), upload, name))
    }

    fn closed(&mut self, (): (), size: u64, _written: Written) -> Result<()> {
        match &self.product {
            Product::OneFile(one) if one.path.is_none() && size > LARGEST_COPY => {
                Err(too_large(one))
            }
            _ => Ok(()),
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        // What cannot be removed is left to the client, or to a later run's sweep.
        _ = self.files.iter().try_for_each(|file| self.store.remove(&file.path));
        self.store.remove_empty_folders();
    }
}

fn too_large(file: &OneFile) -> Error {
    Error::failed("a cluster cannot write one object of more than 5GiB")
        .at(Place::file(file.name.as_str()))
        .with_help("Write to a folder (end its name in `/`).")
}
