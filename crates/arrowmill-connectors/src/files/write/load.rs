//! One attempt to write a file or a stream.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Commit, Context, Delegation, Load, Rows, SinkContext, Token};
use arrowmill_formats::{Error, FileWriter, Notice, Place, Result, WriteOptions};
use async_trait::async_trait;

use super::append::{Layout, copy_old_rows};
use super::output::{Output, Signals};
use super::plan::{Action, Plan, folder_of};
use super::series::{Addition, Series};
use super::staged::Staged;
use super::thread::WriterThread;
use super::unwritable;
use crate::files::folder::{Delivery, Handover};
use crate::files::os;
use crate::files::read::Stamp;

/// A [`Plan`] being carried out.
pub(crate) struct FileLoad {
    writer: WriterThread,
    layout: Option<Layout>,
    /// None for a stream, and while a blocking call has it.
    publication: Option<Publication>,
    addition: Option<(Addition, String)>,
    /// Set if an executor writes the file.
    handover: Option<Handover>,
    /// In an endless job, what the next load goes on from.
    sequel: Option<(SchemaRef, WriteOptions)>,
    context: SinkContext,
}

/// What stands between a written file and its readers.
struct Publication {
    staged: Staged,
    name: String,
    action: Action,
}

impl FileLoad {
    /// This blocks.
    pub(crate) fn begin(plan: Plan, context: SinkContext) -> Result<Self> {
        let linger = plan.linger();
        let later = plan.options.clone().for_later_rows(plan.format());
        let is_continued = context.is_endless() && !plan.schema.fields().is_empty();
        let sequel = is_continued.then(|| (Arc::clone(&plan.schema), later));
        let Plan { name, file_name, path, action, options, schema, layout } = plan;
        let explain = |error| unwritable(&name, &error);
        let staged = match (&path, &action) {
            (Some(path), Action::Put | Action::Extend(_)) => {
                Some(Staged::create(path).map_err(explain)?)
            }
            _ => None,
        };
        let addition = path.as_deref().filter(|_| action == Action::AddInPlace);
        let addition = addition.map(|path| Addition::new(path, &context));
        let addition = addition.transpose().map_err(explain)?;
        let stored = match (&staged, &layout) {
            (Some(staged), Some(_)) => Some(copy_old_rows(staged, &context, &name)?),
            (Some(staged), None) => Some((staged.handle().map_err(explain)?, 0)),
            (None, _) => addition
                .as_ref()
                .map(|it| it.handle().map(|file| (file, 0)))
                .transpose()
                .map_err(explain)?,
        };
        let series = context.is_endless().then(|| context.kept::<Series>());
        let (workers, memory, shown) = (context.workers().clone(), context.memory(), name.clone());
        let open = move |signals: Arc<Signals>| {
            let output = match stored {
                Some((file, len)) => Output::stored(file, len, &shown, signals),
                None => {
                    let open = || open_stream(path.as_deref());
                    let file = series.map_or_else(open, |series| series.stream(open));
                    Output::stream(
                        file.map_err(|error| unwritable(&shown, &error))?,
                        &shown,
                        signals,
                    )
                }
            };
            FileWriter::new(Box::new(output), schema, &file_name, &options, &workers, memory)
        };
        let writer = WriterThread::start(linger, open)?;
        let addition = addition.map(|addition| (addition, name.clone()));
        let publication = staged.map(|staged| Publication { staged, name, action });
        Ok(Self { writer, layout, publication, addition, handover: None, sequel, context })
    }

    /// Takes the executor's file in place of our own. Without rows there is none.
    async fn take_delivery(&mut self, handover: Handover, commit: &Commit) -> Result<()> {
        let delivered = Delivery::all(commit)?;
        handover.gather(&delivered).await?;
        let Some(written) = handover.first_file().filter(|_| !delivered.is_empty()) else {
            return self.writer.finish().await;
        };
        self.publishing(|Publication { staged, name, .. }, _| {
            staged.adopt(written).map_err(|error| unwritable(name, &error))
        })
        .await
    }

    async fn publishing(
        &mut self,
        step: impl FnOnce(&mut Publication, &Context) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let Some(mut publication) = self.publication.take() else { return Ok(()) };
        let context = self.context.clone();
        let work = move || step(&mut publication, &context).map(|()| publication);
        self.publication = Some(self.context.blocking(work).await?);
        Ok(())
    }
}

/// In append mode, so that a file behind a descriptor keeps what the shell left in it.
fn open_stream(device: Option<&Path>) -> io::Result<File> {
    match device {
        Some(path) => File::options().append(true).open(path),
        None => os::duplicate(io::stdout()),
    }
}

#[async_trait]
impl Load for FileLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let batch = match &self.layout {
            Some(layout) => layout.arrange(rows.batch())?,
            None => rows.batch().clone(),
        };
        self.writer.write(batch).await
    }

    fn is_satisfied(&self) -> bool {
        self.writer.is_closed()
    }

    async fn finish(&mut self) -> Result<Token> {
        self.writer.finish().await.map(|()| Token::default())
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        if let Some(handover) = self.handover.clone() {
            self.take_delivery(handover, commit).await?;
        }
        self.publishing(Publication::prepare).await
    }

    async fn commit(&mut self, _commit: &Commit) -> Result<()> {
        self.publishing(Publication::commit).await?;
        if let Some((mut addition, name)) = self.addition.take() {
            let add = move || addition.commit().map_err(|error| unwritable(&name, &error));
            self.context.blocking(add).await?;
        }
        if let Some((schema, options)) = self.sequel.take() {
            self.context.kept::<Series>().go_on_from(schema, options);
        }
        Ok(())
    }

    async fn abort(&mut self) -> Result<()> {
        self.publication = None;
        self.writer.abort().await;
        let Some(handover) = &self.handover else { return Ok(()) };
        handover.discard().await
    }

    async fn delegate(&mut self) -> Result<Option<Delegation>> {
        let whole = self.publication.as_ref().filter(|it| it.action == Action::Put);
        let Some(Publication { staged, .. }) = whole else { return Ok(None) };
        let handover = Handover::for_one_file(&folder_of(staged.path()), &self.context)?;
        self.handover.insert(handover).open_to_one().await.map(Some)
    }
}

impl Publication {
    fn prepare(&mut self, _context: &Context) -> Result<()> {
        self.staged.prepare().map_err(|error| unwritable(&self.name, &error))?;
        self.confirm_unchanged()
    }

    fn commit(&mut self, context: &Context) -> Result<()> {
        let _turn = if self.action == Action::Put { None } else { take_turn(self.staged.folder()) };
        self.confirm_unchanged()?;
        self.staged.publish().map_err(|error| unwritable(&self.name, &error))?;
        // The rows are published, and a failed run would invite loading them twice.
        if let Err(error) = self.staged.settle() {
            let message = format!("written, but a power cut could still undo that: {error}");
            context.warn(Notice::new(message, Place::file(self.name.as_str())));
        }
        Ok(())
    }

    /// An append publishes a copy, which lacks whatever was added to the file since.
    fn confirm_unchanged(&self) -> Result<()> {
        let Action::Extend(before) = self.action else { return Ok(()) };
        if self.staged.path().metadata().ok().as_ref().map(Stamp::from) == before {
            return Ok(());
        }
        Err(Error::failed("the file changed while rows were being appended, so none were added")
            .at(Place::file(self.name.as_str()))
            .with_help("Run the job again. Jobs that run at once can append to a folder."))
    }
}

/// Keeps other runs from committing in `folder` until it is dropped, where folders can be locked.
/// Another program may hold such a lock for as long as we run, so the wait has an end.
fn take_turn(folder: &Path) -> Option<File> {
    const TRIES: usize = 400;
    let folder = File::open(folder).ok()?;
    for _ in 0..TRIES {
        match folder.try_lock() {
            Err(fs::TryLockError::WouldBlock) => {
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
            locked => return locked.ok().map(|()| folder),
        }
    }
    None
}
