//! One upsert, from its first row to its commit.

use std::sync::Arc;

use arrowmill_core::{Commit, Delegation, Load, Rows, Token};
use arrowmill_formats::{Error, Result};
use async_trait::async_trait;

use super::Intake;
use super::intake::Refusals;
use super::merge::{Merge, rivalry};
use super::outcome::{Outcome, rivalry_within};
use super::rewrite::Output;
use crate::delta::DeltaSinkOptions;
use crate::delta::change::Change;
use crate::delta::commit::{Clash, Transaction};
use crate::delta::delegation;
use crate::delta::log::Version;
use crate::delta::rules::Rule;
use crate::delta::shape::conflict;
use crate::delta::writer::DataFiles;
use crate::keys::{Changes, Span};

/// Each merge after the first is the work of another writer that has touched the same rows.
const MOST_MERGES: u32 = 20;

pub(in crate::delta) struct UpsertLoad {
    intake: Arc<Intake>,
    /// It is away while rows are added, and gone after the last.
    growing: Option<Changes>,
    /// A cluster's client never has it.
    input: Option<Arc<Changes>>,
    refusals: Refusals,
    /// The outcome of the last merge, until it is staged.
    change: Option<Change>,
    merges: u32,
    transaction: Transaction,
    options: DeltaSinkOptions,
}

fn ended() -> Error {
    Error::failed("the Delta load has already ended")
}

impl UpsertLoad {
    pub(in crate::delta) fn begin(
        transaction: Transaction,
        intake: Intake,
        options: &DeltaSinkOptions,
    ) -> Result<Self> {
        Ok(Self {
            growing: Some(intake.no_changes()?),
            intake: Arc::new(intake),
            input: None,
            refusals: Refusals::default(),
            change: None,
            merges: 0,
            transaction,
            options: options.clone(),
        })
    }

    /// Merges the input into the version that the transaction stands on.
    async fn merge(&mut self) -> Result<Outcome> {
        self.merges += 1;
        let context = &self.intake.context;
        let table = self.transaction.table().cloned();
        let has_feed = table.as_ref().is_some_and(Version::has_change_feed);
        let (layout, files) =
            DataFiles::new(&self.transaction, &self.options, context.memory() / 2, context)?;
        let merge = Merge {
            intake: Arc::clone(&self.intake),
            input: self.input.clone().ok_or_else(ended)?,
            files: match &table {
                Some(table) => table.files().await?,
                None => Vec::new(),
            },
            table,
            output: Output { layout, files, has_feed },
            is_for_client: self.transaction.draft.is_for_client(),
        };
        let draft = Arc::clone(&self.transaction.draft);
        let mut refusals = std::mem::take(&mut self.refusals);
        let work = move || {
            draft.withdraw(|_| true)?;
            Ok((merge.run(&mut refusals)?, refusals))
        };
        let (outcome, refusals) = context.blocking(work).await?;
        self.refusals = refusals;
        Ok(outcome)
    }

    /// The same, for a commit by this process.
    async fn merge_here(&mut self) -> Result<()> {
        let outcome = self.merge().await?;
        let rivalry = rivalry(Arc::clone(&self.intake), self.input.clone().ok_or_else(ended)?);
        self.change = Some(outcome.into_change(&self.intake, rivalry));
        Ok(())
    }

    /// The same, for a commit by a cluster's client.
    async fn merge_for_client(&mut self) -> Result<Token> {
        let mut outcome = self.merge().await?;
        let (input, context) = (self.input.clone().ok_or_else(ended)?, &self.intake.context);
        let span = context.blocking(move || Span::of(&input)).await?;
        outcome.written.writer = delegation::hand_in(&self.transaction, context).await?;
        Token::new(&(outcome, span))
    }

    /// On a cluster's client, makes the one writer's merge this load's change.
    async fn take_over(&mut self, receipts: &[Token]) -> Result<()> {
        let intake = Arc::clone(&self.intake);
        let [receipt] = receipts else { return Err(Error::failed("an upsert needs one writer")) };
        let (mut outcome, span): (Outcome, Span) = receipt.get()?;
        let written = std::slice::from_mut(&mut outcome.written);
        delegation::take_over(&self.transaction, written, &intake.context).await;
        let empties_table = outcome.source_rows == 0 && !outcome.removed.is_empty();
        intake.deletes.check_input(empties_table, &intake.context)?;
        self.change = Some(outcome.into_change(&self.intake, rivalry_within(span, intake)));
        Ok(())
    }

    async fn merge_again(&mut self, clash: Clash) -> Result<()> {
        match (&self.input, clash) {
            (Some(_), _) => {}
            (None, Clash::Added) if !self.intake.deletes.delete_missing => {
                let deed = "added rows that may have keys of this upsert";
                return Err(conflict(self.transaction.draft.folder(), deed));
            }
            (None, _) => return Err(self.transaction.refusal(clash)),
        }
        if self.merges >= MOST_MERGES {
            return Err(self.transaction.refusal(clash).with_help(format!(
                "That happened {MOST_MERGES} times. This run changed nothing; run it again when \
                 the table is less busy."
            )));
        }
        let newest = Version::newest(self.transaction.draft.folder(), &self.intake.context).await?;
        match newest.filter(|newest| self.has_gained_plain_columns(newest)) {
            Some(wider) => self.start_anew_on(wider).await?,
            None => self.transaction.rebase().await?,
        }
        self.merge_here().await
    }

    fn has_gained_plain_columns(&self, newest: &Version) -> bool {
        let (plan, read) = (&self.intake.plan, self.transaction.table());
        newest.snapshot.schema().fields().any(|it| plan.schema.index_of(it.name()).is_err())
            && plan.shape.alterations(read, newest).is_ok()
            && Rule::all(newest) == read.map(Rule::all).unwrap_or_default()
    }

    /// Makes a new plan, since the copy of a file would lose a column that the old one lacks.
    async fn start_anew_on(&mut self, table: Version) -> Result<()> {
        let (intake, input) = (Arc::clone(&self.intake), self.input.take().ok_or_else(ended)?);
        let (options, wider) = (self.options.clone(), table.clone());
        let widen = move || intake.widened(&input, &wider, &options);
        let (intake, input) = self.intake.context.blocking(widen).await?;
        self.transaction.abort().await?;
        let (folder, shape) = (table.folder.clone(), intake.plan.shape.clone());
        self.transaction = Transaction::begin(&folder, Some(table), shape, &intake.context).await?;
        (self.intake, self.input) = (Arc::new(intake), Some(Arc::new(input)));
        Ok(())
    }

    async fn stage(&mut self, commit: &Commit) -> Result<()> {
        loop {
            let change = self.change.take().ok_or_else(ended)?;
            let change = change.with_positions(commit, &self.intake.context);
            match self.transaction.stage(Arc::new(change)).await? {
                Some(clash) => self.merge_again(clash).await?,
                None => return Ok(()),
            }
        }
    }
}

#[async_trait]
impl Load for UpsertLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let (intake, mut changes) =
            (Arc::clone(&self.intake), self.growing.take().ok_or_else(ended)?);
        let add = move || intake.add(&rows, &mut changes).map(|()| changes);
        self.growing = Some(self.intake.context.blocking(add).await?);
        Ok(())
    }

    async fn finish(&mut self) -> Result<Token> {
        self.input = self.growing.take().map(Arc::new);
        match self.transaction.draft.is_for_client() {
            true => self.merge_for_client().await,
            false => self.merge_here().await.map(|()| Token::default()),
        }
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        if self.transaction.draft.is_shared() {
            self.take_over(&commit.receipts).await?;
        }
        self.stage(commit).await
    }

    async fn commit(&mut self, commit: &Commit) -> Result<()> {
        self.refusals.are_closed = true;
        while let Some(clash) = self.transaction.publish().await? {
            self.merge_again(clash).await?;
            self.stage(commit).await?;
        }
        Ok(())
    }

    async fn abort(&mut self) -> Result<()> {
        self.transaction.abort().await
    }

    async fn delegate(&mut self) -> Result<Option<Delegation>> {
        delegation::delegate(&self.transaction, true, &self.intake.context).await
    }
}
