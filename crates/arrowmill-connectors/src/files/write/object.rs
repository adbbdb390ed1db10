//! One object in a bucket, which appears at the commit.

use std::io::{self, Write};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Commit, Context, Delegation, Load, Rows, SinkContext, Token};
use arrowmill_formats::{Error, FileWriter, Input, Place, Result};
use async_trait::async_trait;
use parking_lot::Mutex;

use super::append::{self, Layout};
use super::plan::{Action, Plan};
use super::thread::WriterThread;
use crate::files::folder::{Delivery, Handover};
use crate::files::{FileSinkOptions, Location, stopped};
use crate::store::{Bucket, Condition, Object, ObjectUpload, Remote};

/// The object that a plan writes, and what was at its key.
pub(crate) struct ObjectPlan {
    plan: Plan,
    bucket: Arc<Bucket>,
    remote: Remote,
    condition: Condition,
    /// The object that the new rows continue.
    old: Option<Object>,
}

impl ObjectPlan {
    /// Looks at what is at `remote`, and completes an outline for rows of `schema`.
    pub(crate) fn new(
        mut plan: Plan,
        schema: SchemaRef,
        remote: &Remote,
        options: &FileSinkOptions,
        context: &Context,
    ) -> Result<Self> {
        let bucket = Bucket::open(remote, context)?;
        match bucket.holds(&remote.prefix()) {
            Ok(true) => {
                return Err(Error::failed("this is a folder, and one file would hide it")
                    .at(Place::file(remote.to_string()))
                    .with_help("End its name in `/`, and set `format=delta` if it is a table."));
            }
            // Credentials may be good for writing alone.
            Err(error) if !Bucket::is_denial(&error) => return Err(error),
            _ => {}
        }
        plan.schema = schema;
        let (mut condition, mut old) = (Condition::Any, None);
        if matches!(plan.action, Action::Extend(_)) {
            condition = bucket.head(remote.key())?.map_or(Condition::Absent, Condition::Unchanged);
        }
        if let Condition::Unchanged(meta) = &condition {
            let object = Object::listed(&bucket, meta);
            append::fit(
                &mut plan,
                object.clone(),
                options.new_columns.unwrap_or_default(),
                context,
            )?;
            old = plan.layout.is_some().then_some(object);
        }
        FileWriter::check(&plan.schema, &plan.name, &plan.options)?;
        Ok(Self { plan, bucket, remote: remote.clone(), condition, old })
    }

    pub(crate) fn rehearse(&self) -> Result<()> {
        ObjectUpload::new(&self.bucket, self.remote.key()).rehearse()
    }
}

/// The upload, which the writer's thread fills and the load publishes or drops.
#[derive(Clone)]
struct Shared(Arc<Mutex<Option<ObjectUpload>>>);

impl Shared {
    fn with<T>(&self, step: impl FnOnce(&mut ObjectUpload) -> Result<T>) -> Result<T> {
        step(self.0.lock().as_mut().ok_or_else(stopped)?)
    }
}

impl Write for Shared {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.with(|upload| Ok(upload.write(bytes)?))?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An [`ObjectPlan`] being carried out.
pub(crate) struct ObjectLoad {
    writer: WriterThread,
    upload: Shared,
    layout: Option<Layout>,
    condition: Condition,
    remote: Remote,
    /// Set if an executor writes the object, until it is known to have had no rows.
    handover: Option<Handover>,
    context: SinkContext,
}

impl ObjectLoad {
    /// This blocks.
    pub(crate) fn begin(object: ObjectPlan, context: SinkContext) -> Result<Self> {
        let ObjectPlan { plan, bucket, remote, condition, old } = object;
        let Plan { name, options, schema, layout, .. } = plan;
        let mut upload = ObjectUpload::new(&bucket, remote.key());
        if let Some(old) = old {
            copy_old_rows(&old, &mut upload, &context)?;
        }
        let upload = Shared(Arc::new(Mutex::new(Some(upload))));
        let output = Box::new(upload.clone());
        let (workers, memory) = (context.workers().clone(), context.memory());
        let open = move |_| FileWriter::new(output, schema, &name, &options, &workers, memory);
        let writer = WriterThread::start(None, open)?;
        Ok(Self { writer, upload, layout, condition, remote, handover: None, context })
    }

    /// Takes a step that says whether the object was still as an append found it.
    async fn unless_changed(
        &mut self,
        step: fn(&mut ObjectUpload, &Condition) -> Result<bool>,
    ) -> Result<()> {
        let (upload, condition) = (self.upload.clone(), self.condition.clone());
        if self.context.blocking(move || upload.with(|it| step(it, &condition))).await? {
            return Ok(());
        }
        Err(Error::failed("the object changed while rows were being appended, so none were added")
            .at(Place::file(self.remote.to_string()))
            .with_help("Run the job again. Jobs that run at once can append to a folder."))
    }
}

/// No store adds to an object in place.
fn copy_old_rows(old: &Object, upload: &mut ObjectUpload, context: &Context) -> Result<()> {
    const STEP_BYTES: u64 = 4 << 20;
    let mut old = old.open()?;
    while io::copy(&mut io::Read::take(&mut old, STEP_BYTES), upload)? > 0 {
        if context.is_stopping() {
            return Err(stopped());
        }
    }
    Ok(())
}

#[async_trait]
impl Load for ObjectLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let arranged = self.layout.as_ref().map(|layout| layout.arrange(rows.batch()));
        self.writer.write(arranged.unwrap_or_else(|| Ok(rows.batch().clone()))?).await
    }

    async fn finish(&mut self) -> Result<Token> {
        self.writer.finish().await.map(|()| Token::default())
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        if let Some(handover) = &self.handover {
            let delivered = Delivery::all(commit)?;
            handover.gather(&delivered).await?;
            if !delivered.is_empty() {
                return Ok(());
            }
            self.handover = None;
            self.writer.finish().await?;
        }
        self.unless_changed(|upload, condition| {
            upload.prepare().and_then(|()| upload.meets(condition))
        })
        .await
    }

    async fn commit(&mut self, _commit: &Commit) -> Result<()> {
        let Some(handover) = &self.handover else {
            return self.unless_changed(ObjectUpload::publish).await;
        };
        let name = self.remote.key().rsplit('/').next().unwrap_or_default();
        handover.put_in_place(name.to_owned()).await
    }

    async fn abort(&mut self) -> Result<()> {
        let upload = self.upload.clone();
        let aborting = self.context.blocking(move || {
            drop(upload.0.lock().take());
            Ok(())
        });
        self.writer.abort().await;
        aborting.await?;
        let Some(handover) = &self.handover else { return Ok(()) };
        handover.discard().await
    }

    async fn delegate(&mut self) -> Result<Option<Delegation>> {
        // An append is published on a condition, and a copy takes none.
        if !matches!(self.condition, Condition::Any) {
            return Ok(None);
        }
        let folder = Location::Remote(self.remote.parent());
        let handover = Handover::for_one_file(&folder, &self.context)?;
        self.handover.insert(handover).open_to_one().await.map(Some)
    }
}
