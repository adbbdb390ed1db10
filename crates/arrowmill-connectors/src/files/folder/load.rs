//! One attempt to write part files into a folder.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::DataType;
use arrowmill_core::{Commit, Delegation, Load, Rows, SinkContext, Token};
use arrowmill_formats::{Error, Notice, Place, Result, Written, cast};
use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Folder;
use super::contents::{data_files, outdated, place_of, survivors};
use super::handover::{Delivery, Handover};
use super::manifest::{Manifest, Replaces, State};
use super::plan::Plan;
use super::staging::{self, Staging};
use crate::files::unwritable;
use crate::parts::{PartThread, Parts, hive_folder};
use crate::store::Upload;

pub(super) struct FolderLoad {
    writer: PartThread<Files>,
    change: Arc<Change>,
    /// Set if executors write the files.
    handover: Option<Handover>,
    /// Where each staged file is to go, once the load is being prepared.
    files: Arc<[String]>,
}

/// All that stands between written files and their readers. Every call blocks.
struct Change {
    folder: Folder,
    plan: Arc<Plan>,
    staging: Arc<Staging>,
    /// No other load has it, and it sorts after those of earlier loads.
    stem: String,
    context: SinkContext,
}

/// Where each staged file is to go.
#[derive(Default, Serialize, Deserialize)]
struct Receipt {
    files: Vec<String>,
}

struct Files {
    change: Arc<Change>,
    receipt: Receipt,
}

/// The `key=value/` folders of a partition, given as one row.
pub(super) fn partition_folders(partition: &RecordBatch) -> Result<String> {
    let mut path = String::new();
    for (key, value) in partition.schema_ref().fields().iter().zip(partition.columns()) {
        let text = cast::exact(value, &DataType::Utf8).and_then(cast::Cast::or_first_misfit);
        let text = text.map_err(|error| error.at(Place::default().column(key.name())))?;
        path += &hive_folder(key.name(), text.as_string::<i32>().iter().next().flatten());
        path.push('/');
    }
    Ok(path)
}

impl Parts for Files {
    type Open = ();

    fn create(&mut self, partition: &RecordBatch) -> Result<((), Box<dyn Upload>, String)> {
        let Change { folder, staging, .. } = &*self.change;
        let index = self.receipt.files.len();
        let path = self.change.path(&partition_folders(partition)?, index);
        let upload = staging.create(index)?;
        let name = format!("{}/{path}", folder.store.name().trim_end_matches('/'));
        self.receipt.files.push(path);
        Ok(((), upload, name))
    }

    fn closed(&mut self, (): (), _size: u64, _written: Written) -> Result<()> {
        Ok(())
    }

    /// A job that looks for new input again and again would fill the folder with them.
    fn wants_empty_file(&self) -> bool {
        !self.change.context.stores_positions() || self.change.folder.replaces == Replaces::All
    }
}

impl FolderLoad {
    /// This blocks.
    pub(super) fn begin(folder: Folder, plan: Plan, context: SinkContext) -> Result<Self> {
        let (layout, plan) = (plan.layout(&folder, &context), Arc::new(plan));
        let staging = Staging::new(Arc::clone(&folder.store));
        let (time, (unique, ..)) = (chrono::Utc::now(), Uuid::new_v4().as_fields());
        let stem = format!("part-{}-{unique:08x}", time.format("%Y%m%dT%H%M%S%6f"));
        let change = Arc::new(Change { folder, plan, staging, stem, context });
        let files = Files { change: Arc::clone(&change), receipt: Receipt::default() };
        let writer = PartThread::start(layout, files)?;
        Ok(Self { writer, change, handover: None, files: Arc::default() })
    }

    /// Where each staged file is to go, once all have their numbers.
    async fn staged(&mut self, commit: &Commit) -> Result<Vec<String>> {
        let Some(handover) = &self.handover else {
            return match &commit.receipts[..] {
                [receipt] => Ok(receipt.get::<Receipt>()?.files),
                _ => Err(Error::failed("a load into a folder has one writer")),
            };
        };
        let delivered = Delivery::all(commit)?;
        let files = if delivered.is_empty() {
            // The file that has only the columns, where one is wanted.
            self.writer.finish().await?.receipt.files
        } else {
            self.writer.abort().await;
            let numbered = delivered.iter().enumerate();
            numbered.map(|(index, file)| self.change.path(&file.partition, index)).collect()
        };
        handover.gather(&delivered).await.map(|()| files)
    }

    fn publishing(
        &self,
        commit: &Commit,
        step: fn(&Change, &[String], &Commit) -> Result<()>,
    ) -> impl Future<Output = Result<()>> + use<> {
        let (change, files, commit) =
            (Arc::clone(&self.change), Arc::clone(&self.files), commit.clone());
        self.change.context.blocking(move || step(&change, &files, &commit))
    }
}

#[async_trait]
impl Load for FolderLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let batch = self.change.plan.fit(rows, &self.change.context).await?;
        self.writer.write(batch).await
    }

    async fn finish(&mut self) -> Result<Token> {
        Token::new(&self.writer.finish().await?.receipt)
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        self.files = self.staged(commit).await?.into();
        self.publishing(commit, Change::prepare).await
    }

    async fn commit(&mut self, commit: &Commit) -> Result<()> {
        self.publishing(commit, Change::commit).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.writer.abort().await;
        if let Some(handover) = &self.handover {
            return handover.discard().await;
        }
        let staging = Arc::clone(&self.change.staging);
        self.change.context.blocking(move || staging.discard()).await
    }

    async fn delegate(&mut self) -> Result<Option<Delegation>> {
        let Change { plan, staging, context, .. } = &*self.change;
        let handover = self.handover.insert(Handover::new(Arc::clone(staging), context));
        handover.open(Some(Arc::clone(plan))).await.map(Some)
    }
}

impl Change {
    /// Where the load's file number `index` goes, in the folders of its partition.
    fn path(&self, folders: &str, index: usize) -> String {
        format!("{folders}{}-{index:06}.{}", self.stem, self.folder.options.write.extension())
    }

    fn prepare(&self, files: &[String], commit: &Commit) -> Result<()> {
        let Folder { store, replaces, format, .. } = &self.folder;
        self.confirm(&self.folder.log().current()?, commit)?;
        if store.names(&staging::folder(self.staging.id()))?.len() < files.len() {
            return Err(Error::failed("files of this run were deleted before it could commit")
                .at(self.folder.place())
                .with_help("Run the job again."));
        }
        // A name that cannot be taken must show now, before any sink has committed.
        for (top, path) in store.local_path().into_iter().cycle().zip(files) {
            match top.join(path).metadata() {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    return Err(unwritable(&place_of(&**store, path).to_string(), &error));
                }
                _ => {}
            }
        }
        if *replaces != Replaces::Nothing {
            let old = outdated(data_files(&**store)?, *replaces, files);
            survivors(&**store, &old, *format).into_iter().for_each(|it| self.context.warn(it));
        }
        store.settle()
    }

    fn confirm(&self, state: &State, commit: &Commit) -> Result<()> {
        if commit.positions.is_some() {
            self.context.confirm_revision(state.positions(self.context.job_name())?.revision())?;
        }
        self.plan.confirm(&self.folder, state)
    }

    fn commit(&self, files: &[String], commit: &Commit) -> Result<()> {
        let is_plain = self.folder.replaces == Replaces::Nothing && commit.positions.is_none();
        match files {
            [] if is_plain => {}
            [file] if is_plain && !file.contains('/') && self.folder.log().head()?.number == 0 => {
                self.add(file)?;
            }
            _ => self.publish(files, commit)?,
        }
        Ok(())
    }

    fn publish(&self, files: &[String], commit: &Commit) -> Result<()> {
        let log = self.folder.log();
        let published = log.publish(&mut |state| {
            // An earlier try, if there was one, is known to have lost.
            self.staging.set_may_be_named(false);
            let manifest = self.manifest(state, files, commit)?;
            self.staging.set_may_be_named(true);
            Ok(manifest)
        });
        // Unlike a disk, an object store may yet carry out a request that seemed to fail.
        let is_local = self.folder.store.local_path().is_some();
        if published.is_ok() || (is_local && log.head().is_ok_and(|head| !head.is_pending())) {
            self.staging.set_may_be_named(false);
        }
        published
    }

    /// Publishes one file without a manifest.
    fn add(&self, file: &str) -> Result<()> {
        self.staging.put_in_place(file)?;
        // The rows are published, and a failed run would invite loading them twice.
        if let Err(error) = self.folder.store.settle() {
            let message = format!("written, but a power cut could still undo that: {error}");
            self.context.warn(Notice::new(message, self.folder.place()));
        }
        Ok(())
    }

    fn manifest(&self, state: &State, files: &[String], commit: &Commit) -> Result<Manifest> {
        self.confirm(state, commit)?;
        let mut manifest = Manifest::after(state, self.staging.id());
        (manifest.files, manifest.replaces) = (files.to_vec(), self.folder.replaces);
        if !files.is_empty() || manifest.replaces == Replaces::All {
            (manifest.types, manifest.newest) = (self.plan.types.clone(), files.last().cloned());
        }
        if let Some(positions) = &commit.positions {
            let job = self.context.job_name().to_owned();
            manifest.positions.insert(job, serde_json::json!(positions));
        }
        Ok(manifest)
    }
}
