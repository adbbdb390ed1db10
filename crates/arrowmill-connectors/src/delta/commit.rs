//! Publishing a change as the next version, whatever other writers have done meanwhile.
//!
//! The deltalake crate's commit loop has no step between preparing and committing, syncs nothing,
//! and lets the loser of a race to create a table go on with its own schema.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Notice, Result};
use bytes::Bytes;
use deltalake::table::config::TablePropertiesExt;
use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use super::change::{Change, Progress};
use super::draft::Draft;
use super::features::check_writable;
use super::folder::Folder;
use super::log::{LiveFile, Version};
use super::positions;
use super::rules::Rule;
use super::shape::{Shape, conflict};

/// Each lost race is another writer's commit, so this many mean a very busy table.
const MOST_ATTEMPTS: u32 = 100;

/// Why a change must be worked out anew, after [`Transaction::rebase`], or else given up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(super) enum Clash {
    /// Another writer added rows that the change should have seen.
    Added,
    /// Another writer removed a file that the change removes, and added no such rows.
    Removed,
}

/// The way of one change into a table: write files through its draft, `stage`, then `publish`.
pub(super) struct Transaction {
    pub(super) draft: Arc<Draft>,
    /// The table that the files are written for, if there was one.
    base: Option<Version>,
    /// The version whose files the change was worked out from.
    read: Option<Version>,
    shape: Shape,
    staged: Option<Staged>,
    context: Context,
}

/// A log entry that lacks only its name.
struct Staged {
    change: Arc<Change>,
    entry: Bytes,
    follows: Option<Version>,
    alters_table: bool,
    transaction: Option<(String, i64)>,
    /// The files of positions that are of no use once the entry is in the log.
    superseded: Vec<String>,
}

impl Transaction {
    /// Starts a change of `base`, or one that creates the table.
    pub(super) async fn begin(
        folder: &Folder,
        base: Option<Version>,
        shape: Shape,
        context: &Context,
    ) -> Result<Self> {
        let (draft, is_new) = (Draft::new(folder.clone()), base.is_none());
        let start = move || if is_new { draft.mark_as_table().map(|()| draft) } else { Ok(draft) };
        Ok(Self::through(context.blocking(start).await?, base, shape, context))
    }

    /// The same with a draft that is ready.
    pub(super) fn through(
        draft: Draft,
        base: Option<Version>,
        shape: Shape,
        context: &Context,
    ) -> Self {
        let (draft, context) = (Arc::new(draft), context.clone());
        Self { draft, read: base.clone(), base, shape, staged: None, context }
    }

    /// Starts a change that leaves the table's columns as they are.
    pub(super) async fn on(table: &Version, context: &Context) -> Result<Self> {
        Self::begin(&table.folder, Some(table.clone()), Shape::of(table), context).await
    }

    fn folder(&self) -> &Folder {
        self.draft.folder()
    }

    pub(super) fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The version to work the change out from, if there is a table.
    pub(super) fn table(&self) -> Option<&Version> {
        self.read.as_ref()
    }

    /// Moves [`table`](Self::table) on to the newest version, if the new files still suit that.
    /// Nothing up to there counts as a clash any more.
    pub(super) async fn rebase(&mut self) -> Result<()> {
        let newest = self.newest().await?;
        newest.iter().try_for_each(|newest| self.check_rewritable(newest))?;
        self.read = newest;
        Ok(())
    }

    /// Like [`rebase`](Self::rebase), unless that would pass over a [`Clash::Added`] with `change`.
    pub(super) async fn rebase_unrivalled(&mut self, change: Arc<Change>) -> Result<()> {
        let Some(newest) = self.newest().await? else { return Ok(()) };
        self.check_rewritable(&newest)?;
        if self.clash(&change, &newest).await? == Some(Clash::Added) {
            return Err(self.refusal(Clash::Added));
        }
        self.read = Some(newest);
        Ok(())
    }

    /// Rows that are copied from the files of `newest` must lose no column on the way.
    fn check_rewritable(&self, newest: &Version) -> Result<()> {
        self.shape.alterations(self.base.as_ref(), newest)?;
        let columns = newest.snapshot.schema();
        let is_as_before = self.base.as_ref().is_some_and(|it| it.snapshot.schema() == columns);
        if is_as_before || *columns == self.shape.columns {
            return Ok(());
        }
        Err(conflict(self.folder(), "changed its columns"))
    }

    async fn newest(&self) -> Result<Option<Version>> {
        match Version::newest(self.folder(), &self.context).await? {
            None if self.read.is_some() => Err(conflict(self.folder(), "deleted the table")),
            newest => Ok(newest),
        }
    }

    /// Stages and publishes a change that is not to be worked out again after a clash.
    pub(super) async fn commit(&mut self, change: Change) -> Result<()> {
        let clash = match self.stage(Arc::new(change)).await? {
            None => self.publish().await?,
            clash => clash,
        };
        clash.map_or(Ok(()), |clash| Err(self.refusal(clash)))
    }

    /// The failure of a change that is given up.
    pub(super) fn refusal(&self, clash: Clash) -> Error {
        let deed = match clash {
            Clash::Added => "added rows that this change would have had to see",
            Clash::Removed => "removed or rewrote a file that this change replaces",
        };
        conflict(self.folder(), deed)
    }

    /// Does all that can fail short of publishing. A change that does nothing makes no commit.
    pub(super) async fn stage(&mut self, change: Arc<Change>) -> Result<Option<Clash>> {
        self.staged = None;
        let newest = self.newest().await?;
        let transaction = self.transaction(&change, newest.as_ref()).await?;
        let mut actions = match &newest {
            Some(newest) => {
                self.check_allowed(&change, newest)?;
                let actions = self.shape.alterations(self.base.as_ref(), newest)?;
                if let Some(clash) = self.clash(&change, newest).await? {
                    return Ok(Some(clash));
                }
                actions
            }
            None => self.shape.creation()?,
        };
        let alters_table = !actions.is_empty();
        let txn = |(id, version): &_| json!({ "txn": { "appId": id, "version": version } });
        actions.extend(transaction.as_ref().map(txn));
        if actions.is_empty() && !change.touches_files() {
            return Ok(None);
        }
        let (draft, job) = (Arc::clone(&self.draft), self.context.job_name().to_owned());
        let stage = move || {
            let entry = change.entry(newest.as_ref().map(Version::number), actions);
            let superseded = put_positions(&draft, &job, &change.progress)?;
            draft.stage(&entry)?;
            Ok(Staged { change, entry, follows: newest, alters_table, transaction, superseded })
        };
        self.staged = Some(self.context.blocking(stage).await?);
        Ok(None)
    }

    /// The `txn` action's id and version, once it is clear that no other run has got in first.
    async fn transaction(
        &self,
        change: &Change,
        newest: Option<&Version>,
    ) -> Result<Option<(String, i64)>> {
        let job = self.context.job_name();
        let revision = match &change.progress {
            Progress::Keep => return Ok(None),
            Progress::Forget => 0,
            Progress::Advance(next, context) => {
                context.confirm_revision(positions::revision(newest, job).await?)?;
                next.revision()
            }
        };
        Ok(Some((positions::application(job), revision.cast_signed())))
    }

    fn check_allowed(&self, change: &Change, newest: &Version) -> Result<()> {
        let removes_rows = change.data_change && !change.removed.is_empty();
        check_writable(newest, removes_rows)?;
        if change.data_change && !change.added.is_empty() {
            let kept = self.base.as_ref().map(Rule::all).unwrap_or_default();
            if let Some(rule) = Rule::all(newest).into_iter().find(|rule| !kept.contains(rule)) {
                return Err(conflict(self.folder(), &format!("added {}", rule.title)));
            }
        }
        let had_feed = self.read.as_ref().is_some_and(Version::has_change_feed);
        if removes_rows && newest.has_change_feed() && !had_feed {
            return Err(conflict(self.folder(), "switched its change data feed on"));
        }
        Ok(())
    }

    async fn clash(&self, change: &Arc<Change>, newest: &Version) -> Result<Option<Clash>> {
        let first = self.read.as_ref().map_or(0, |read| read.number() + 1);
        if first > newest.number() || (change.rivalry.is_none() && change.removed.is_empty()) {
            return Ok(None);
        }
        let (change, newest) = (Arc::clone(change), newest.clone());
        self.context.blocking(move || find_clash(&change, first, &newest)).await
    }

    /// Publishes what was staged, and stages it anew each time another writer takes its version.
    pub(super) async fn publish(&mut self) -> Result<Option<Clash>> {
        for attempt in 0..MOST_ATTEMPTS {
            let Some(staged) = self.staged.take() else { return Ok(None) };
            let version = staged.follows.as_ref().map_or(0, |table| table.number() + 1);
            let (draft, entry) = (Arc::clone(&self.draft), staged.entry.clone());
            if self.context.blocking(move || draft.publish(version, &entry)).await? {
                self.follow_up(staged, version).await;
                return Ok(None);
            }
            let jitter = u32::from(Uuid::new_v4().as_bytes()[0]);
            tokio::time::sleep(Duration::from_micros(40) * jitter * attempt.min(20)).await;
            if let Some(clash) = self.stage(staged.change).await? {
                return Ok(Some(clash));
            }
        }
        Err(conflict(self.folder(), &format!("committed first {MOST_ATTEMPTS} times")))
    }

    /// The rows are in the table now, so nothing may fail the change any more.
    async fn follow_up(&self, staged: Staged, version: u64) {
        let Staged { entry, follows, alters_table, transaction, superseded, .. } = staged;
        let draft = Arc::clone(&self.draft);
        let settle = move || {
            draft.settle()?;
            // The next commit removes what this one could not.
            _ = superseded.iter().try_for_each(|path| draft.folder().store().remove(path));
            Ok(())
        };
        if let Err(error) = self.context.blocking(settle).await {
            self.warn(format!("the commit may not survive a power cut: {}", error.message()));
        }
        let Some(table) = follows else { return };
        if (version + 1) % table.snapshot.table_properties().checkpoint_interval() == 0 {
            if let Err(error) = table.checkpoint(version, &self.context).await {
                let cause = error.message();
                self.warn(format!("the log's checkpoint or clean-up failed: {cause}"));
            }
            Version::forget(&self.context);
        } else if !alters_table {
            table.advance(&entry, transaction, &self.context);
        }
    }

    /// Removes the files that were written, unless a commit may name them.
    pub(super) async fn abort(&mut self) -> Result<()> {
        let draft = Arc::clone(&self.draft);
        self.context.blocking(move || draft.discard()).await.map_err(|error| {
            self.folder().error(format!("uncommitted files cannot be removed: {}", error.message()))
        })
    }

    fn warn(&self, message: String) {
        self.context.warn(Notice::new(message, self.folder().place()));
    }
}

/// Writes the new positions, and gives the files that they supersede. Those are listed before the
/// commit, since a file that comes after it may be the next commit's.
fn put_positions(draft: &Draft, job: &str, progress: &Progress) -> Result<Vec<String>> {
    if matches!(progress, Progress::Keep) {
        return Ok(Vec::new());
    }
    let mut superseded = positions::payloads(draft.folder(), job)?;
    if let Progress::Advance(next, _) = progress {
        let path = positions::payload_path(job, next.revision());
        superseded.retain(|other| *other != path);
        draft.put(&path, next.to_json().into())?;
    }
    Ok(superseded)
}

/// Looks through the log entries from `first` on.
fn find_clash(change: &Change, first: u64, newest: &Version) -> Result<Option<Clash>> {
    #[derive(Deserialize)]
    struct Action {
        add: Option<Addition>,
        remove: Option<Removal>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Addition {
        #[serde(flatten)]
        file: LiveFile,
        data_change: bool,
    }
    #[derive(Deserialize)]
    struct Removal {
        path: String,
    }

    let folder = &newest.folder;
    let ours: HashSet<_> = change.removed.iter().map(|file| file.logged_path.as_str()).collect();
    let mut clash = None;
    for version in first..=newest.number() {
        let entry = folder.entry(version)?;
        let entry = entry.ok_or_else(|| conflict(folder, "cleaned up log entries not yet seen"))?;
        let mut added = Vec::new();
        for action in serde_json::Deserializer::from_slice(&entry).into_iter() {
            let Action { add, remove } = action.map_err(|error| folder.unreadable(error))?;
            added.extend(add.filter(|add| add.data_change).map(|add| add.file));
            if remove.is_some_and(|removal| ours.contains(removal.path.as_str())) {
                clash = Some(Clash::Removed);
            }
        }
        if let Some(rivalry) = change.rivalry.as_ref().filter(|_| !added.is_empty())
            && rivalry(newest, &added)?
        {
            return Ok(Some(Clash::Added));
        }
    }
    Ok(clash)
}
