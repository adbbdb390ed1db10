//! Publishing data files as the next version, whatever other writers have done meanwhile.
//!
//! The deltalake crate's `CommitBuilder` composes the log entry. Its own loop does not publish it,
//! because that has no step between preparing and committing, syncs nothing, and lets the loser of
//! a race to create a table go on with its own schema.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Notice, Result};
use deltalake::DeltaTable;
use deltalake::kernel::transaction::CommitBuilder;
use deltalake::kernel::{Action, Add, MetadataExt, StructField, StructType, new_metadata};
use deltalake::logstore::CommitOrBytes;
use deltalake::protocol::{DeltaOperation, SaveMode};
use deltalake::table::config::TablePropertiesExt;
use serde_json::json;
use uuid::Uuid;

use super::features::{Needs, check_writable};
use super::folder::{Draft, Folder};
use super::log::{LiveFile, Version, log_store};
use super::plan::check_optional;
use super::types::struct_type;

/// Each lost race is another writer's commit, so this many mean a very busy table.
const MOST_ATTEMPTS: u32 = 100;

/// One load's change to a table.
pub(super) struct Transaction {
    pub(super) draft: Arc<Draft>,
    /// The table when the load began, if there was one.
    pub(super) base: Option<Version>,
    /// The columns of the data files.
    pub(super) columns: StructType,
    pub(super) replacing: bool,
    pub(super) may_add_columns: bool,
    pub(super) context: Context,
}

/// A log entry that is durable and lacks only its name.
#[derive(Debug, Clone, Copy)]
pub(super) struct Staged {
    version: u64,
    is_checkpoint_due: bool,
}

impl Transaction {
    fn folder(&self) -> &Folder {
        self.draft.folder()
    }

    /// Stages the entry that follows the newest version, unless it would change nothing.
    pub(super) async fn stage(&self, files: &[Add]) -> Result<Option<Staged>> {
        let newest = Version::newest(self.folder(), &self.context).await?;
        let (mut actions, removals) = match &newest {
            Some(newest) => (self.alterations(newest)?, self.removals(newest).await?),
            None if self.base.is_some() => return Err(self.conflict("deleted the table")),
            None => (self.creation()?, Vec::new()),
        };
        if actions.is_empty() && removals.is_empty() && files.is_empty() {
            return Ok(None);
        }
        actions.extend(files.iter().cloned().map(Action::Add));
        let mut entry = self.compose(actions, files, newest.as_ref()).await?;
        for removal in removals {
            entry.push(b'\n');
            entry.extend(removal.into_bytes());
        }
        entry.push(b'\n');
        let draft = Arc::clone(&self.draft);
        let stage = move || draft.stage(&entry).map_err(|error| draft.folder().unwritable(error));
        self.context.blocking(stage).await?;

        let version = newest.as_ref().map_or(0, |newest| newest.number() + 1);
        let interval =
            newest.map(|newest| newest.snapshot.table_properties().checkpoint_interval());
        let is_checkpoint_due = interval.is_some_and(|interval| (version + 1) % interval == 0);
        Ok(Some(Staged { version, is_checkpoint_due }))
    }

    /// Publishes the entry, and stages it anew each time another writer takes its version.
    pub(super) async fn publish(&self, mut staged: Staged, files: &[Add]) -> Result<()> {
        for attempt in 0..MOST_ATTEMPTS {
            let draft = Arc::clone(&self.draft);
            let publish = move || match draft.publish(staged.version) {
                Ok(won) => Ok(won.then(|| draft.settle())),
                Err(error) => Err(draft.folder().unwritable(error)),
            };
            if let Some(settled) = self.context.blocking(publish).await? {
                // The rows are in the table now, so nothing may fail the load any more.
                if let Err(error) = settled {
                    self.warn(format!("the commit may not survive a power cut: {error}"));
                }
                if staged.is_checkpoint_due
                    && let Err(error) = self.checkpoint(staged.version).await
                {
                    self.warn(format!("the commit has no checkpoint: {}", error.message()));
                }
                return Ok(());
            }
            let jitter = u32::from(Uuid::new_v4().as_bytes()[0]);
            tokio::time::sleep(Duration::from_micros(40) * jitter * attempt.min(20)).await;
            match self.stage(files).await? {
                Some(again) => staged = again,
                None => return Ok(()),
            }
        }
        Err(self.conflict(&format!("committed first {MOST_ATTEMPTS} times")))
    }

    fn creation(&self) -> Result<Vec<Action>> {
        let columns: Vec<_> = self.columns.fields().cloned().collect();
        let metadata = new_metadata(&self.columns, [""; 0], [("", ""); 0]);
        Ok(vec![
            Action::Protocol(Needs::PLAIN.with_columns(&columns).protocol()?),
            Action::Metadata(metadata.map_err(|error| self.uncomposable(error))?),
        ])
    }

    /// The actions that give the table our new columns. It fails if the data files no longer suit.
    fn alterations(&self, newest: &Version) -> Result<Vec<Action>> {
        check_writable(newest, self.replacing)?;
        let metadata = newest.snapshot.metadata();
        if self.base.as_ref().is_some_and(|base| base.snapshot.metadata().id() != metadata.id()) {
            return Err(self.conflict("put another table in its place"));
        }
        let present: Vec<_> = newest.snapshot.schema().fields().cloned().collect();
        let columns = self.merged_columns(&present)?;
        if columns == present {
            return Ok(Vec::new());
        }
        let needs = Needs::of(newest)?;
        let raised = needs.with_columns(&columns);
        let mut actions = Vec::new();
        if raised != needs {
            actions.push(Action::Protocol(raised.protocol()?));
        }
        let metadata = metadata.clone().with_schema(&struct_type(columns)?);
        actions.push(Action::Metadata(metadata.map_err(|error| self.uncomposable(error))?));
        Ok(actions)
    }

    /// The table's `present` columns, with our changes to the columns that it had at the start.
    fn merged_columns(&self, present: &[StructField]) -> Result<Vec<StructField>> {
        let base = self.base.as_ref().map(|base| base.snapshot.schema());
        let before = |name: &str| base.as_ref().and_then(|base| base.field(name));
        let changed = |name: &str| self.conflict(&format!("changed the column {name:?}"));
        let mut columns = Vec::new();
        for theirs in present {
            columns.push(match self.columns.field(theirs.name()) {
                None => {
                    check_optional(theirs).map(|()| theirs).map_err(|_| changed(theirs.name()))?
                }
                Some(ours) if before(theirs.name()) == Some(theirs) => ours,
                Some(ours)
                    if ours.data_type() == theirs.data_type()
                        && (theirs.is_nullable() || !ours.is_nullable()) =>
                {
                    theirs
                }
                Some(_) => return Err(changed(theirs.name())),
            });
        }
        let names: HashSet<_> = present.iter().map(StructField::name).collect();
        for ours in self.columns.fields().filter(|ours| !names.contains(ours.name())) {
            if before(ours.name()).is_some() || !self.may_add_columns {
                return Err(self.conflict(&format!("left it without the column {:?}", ours.name())));
            }
            columns.push(ours);
        }
        Ok(columns.into_iter().cloned().collect())
    }

    /// The log lines that remove the table's rows, if it is being replaced.
    async fn removals(&self, newest: &Version) -> Result<Vec<String>> {
        if !self.replacing {
            return Ok(Vec::new());
        }
        let seen: Option<HashSet<String>> = match &self.base {
            Some(base) if base.number() == newest.number() => None,
            Some(base) => {
                Some(base.files(|file| Ok(file.logged_path)).await?.into_iter().collect())
            }
            None => Some(HashSet::new()),
        };
        let removal = |file: LiveFile| {
            if seen.as_ref().is_some_and(|seen| !seen.contains(&file.logged_path)) {
                return Err(self.conflict("added rows that the replace would remove unseen"));
            }
            let mut action = serde_json::to_value(file.view.remove_action(true))
                .map_err(|error| self.uncomposable(error))?;
            action["path"] = file.logged_path.into();
            Ok(json!({ "remove": action }).to_string())
        };
        newest.files(removal).await
    }

    async fn compose(
        &self,
        actions: Vec<Action>,
        files: &[Add],
        newest: Option<&Version>,
    ) -> Result<Vec<u8>> {
        let store = log_store(self.folder(), &self.folder().url()?)?;
        let mut about = HashMap::from([
            ("isBlindAppend".to_owned(), json!(!self.replacing)),
            ("operationMetrics".to_owned(), json!({ "num_added_files": files.len() })),
        ]);
        about.extend(newest.map(|newest| ("readVersion".to_owned(), json!(newest.number()))));
        let mode = if self.replacing { SaveMode::Overwrite } else { SaveMode::Append };
        let operation = DeltaOperation::Write { mode, partition_by: None, predicate: None };
        let commit = CommitBuilder::default().with_actions(actions).with_app_metadata(about);
        let prepared = commit.build(None, store, operation).into_prepared_commit_future().await;
        match prepared.map_err(|error| self.uncomposable(error))?.commit_or_bytes() {
            CommitOrBytes::LogBytes(bytes) => Ok(bytes.to_vec()),
            CommitOrBytes::TmpCommit(_) => Err(self.uncomposable("the store is not a local one")),
        }
    }

    async fn checkpoint(&self, version: u64) -> Result<()> {
        let folder = self.folder().clone();
        let Some(newest) = Version::newest(&folder, &self.context).await? else { return Ok(()) };
        let mut table = DeltaTable::new(newest.store);
        let written = async {
            table.load_version(version).await?;
            deltalake::checkpoints::create_checkpoint(&table, None).await
        };
        written.await.map_err(|error| Error::failed(error.to_string()))?;
        self.context.blocking(move || Ok(folder.sync_checkpoint(version)?)).await
    }

    fn conflict(&self, deed: &str) -> Error {
        self.folder()
            .error(format!("while the Delta table was being loaded, another writer {deed}"))
            .with_help("This run changed nothing in it. Run it again.")
    }

    fn uncomposable(&self, error: impl std::fmt::Display) -> Error {
        self.folder().error(format!("the Delta commit cannot be composed: {error}"))
    }

    fn warn(&self, message: String) {
        self.context.warn(Notice::new(message, self.folder().place()));
    }
}
