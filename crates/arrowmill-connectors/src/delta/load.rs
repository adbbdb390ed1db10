//! One append or replace, from its first row to its commit.

use std::collections::HashSet;
use std::sync::Arc;

use arrowmill_core::{Commit, Context, Delegation, Load, Rows, SinkContext, Token};
use arrowmill_formats::Result;
use async_trait::async_trait;
use serde_json::json;

use super::DeltaSinkOptions;
use super::change::Change;
use super::commit::{Clash, Transaction};
use super::delegation::{self, Receipt};
use super::log::LiveFile;
use super::plan::Plan;
use super::replace::Replacement;
use super::writer::DataFiles;
use crate::parts::PartThread;

/// How often a replace is worked out anew because other writers have rewritten its files.
const MOST_ATTEMPTS: usize = 10;

pub(super) struct DeltaLoad {
    plan: Arc<Plan>,
    writer: PartThread<DataFiles>,
    transaction: Transaction,
    options: DeltaSinkOptions,
    /// The files that hold the load's own rows, once it prepares.
    written: Vec<LiveFile>,
    /// What was last staged.
    staged: Option<Arc<Change>>,
    context: SinkContext,
}

impl DeltaLoad {
    pub(super) fn begin(
        transaction: Transaction,
        plan: Arc<Plan>,
        options: &DeltaSinkOptions,
        context: &SinkContext,
    ) -> Result<Self> {
        let (layout, files) = DataFiles::new(&transaction, options, context.memory(), context)?;
        let writer = PartThread::start(layout, files)?;
        let (options, context) = (options.clone(), context.clone());
        Ok(Self { plan, writer, transaction, options, written: Vec::new(), staged: None, context })
    }

    /// Works the change out from the transaction's version, and stages it.
    async fn stage(&mut self, commit: &Commit) -> Result<Option<Clash>> {
        let mut change = Change::new("WRITE").with_positions(commit, &self.context);
        change.added.clone_from(&self.written);
        let mode = if self.options.replaces() { "Overwrite" } else { "Append" };
        change.parameters.insert("mode", mode.into());
        change.parameters.insert("partitionBy", json!(self.plan.shape.partition_by).to_string());
        change.parameters.extend(self.options.replace_where.clone().map(|sql| ("predicate", sql)));
        let rows = change.added.iter().filter_map(LiveFile::rows).sum();
        change.metrics.insert("num_added_rows", rows);
        if let Some(scope) = self.plan.scope.clone() {
            let context = Context::clone(&self.context);
            let (layout, files) =
                DataFiles::new(&self.transaction, &self.options, self.context.memory(), &context)?;
            let written = change.added.clone();
            let replacement = Arc::new(Replacement { scope, written, layout, files, context });
            change.rivalry = Some(Arc::clone(&replacement).rivalry());
            if let Some(table) = self.transaction.table().cloned() {
                let live = table.files().await?;
                let remove = move || replacement.remove(&table, live, &mut change).map(|()| change);
                change = self.context.blocking(remove).await?;
            }
        }
        let change = Arc::new(change);
        self.staged = Some(Arc::clone(&change));
        self.transaction.stage(change).await
    }

    /// Stages the change for as long as other writers only move or delete the rows that it replaces.
    async fn restage(&mut self, mut clash: Clash, commit: &Commit) -> Result<()> {
        for _ in 0..MOST_ATTEMPTS {
            let (Clash::Removed, Some(change)) = (clash, self.staged.take()) else {
                break;
            };
            let copies = change.added.iter().skip(self.written.len()).chain(&change.feed);
            let copies: HashSet<_> = copies.map(|file| file.path().into_owned()).collect();
            self.transaction.rebase_unrivalled(change).await?;
            let draft = Arc::clone(&self.transaction.draft);
            self.context.blocking(move || draft.withdraw(|path| copies.contains(path))).await?;
            match self.stage(commit).await? {
                Some(again) => clash = again,
                None => return Ok(()),
            }
        }
        Err(self.transaction.refusal(clash))
    }
}

#[async_trait]
impl Load for DeltaLoad {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        let (plan, context) = (Arc::clone(&self.plan), self.context.clone());
        let batch = self.context.blocking(move || plan.conform(&rows, &context)).await?;
        self.writer.write(batch).await
    }

    async fn finish(&mut self) -> Result<Token> {
        let files = self.writer.finish().await?.closed;
        let writer = delegation::hand_in(&self.transaction, &self.context).await?;
        Token::new(&Receipt { writer, files, feed: Vec::new() })
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        let mut receipts = commit.receipts.iter().map(Token::get).collect::<Result<Vec<_>>>()?;
        delegation::take_over(&self.transaction, &mut receipts, &self.context).await;
        self.written = receipts.into_iter().flat_map(|receipt: Receipt| receipt.files).collect();
        match self.stage(commit).await? {
            Some(clash) => self.restage(clash, commit).await,
            None => Ok(()),
        }
    }

    async fn commit(&mut self, commit: &Commit) -> Result<()> {
        for _ in 0..MOST_ATTEMPTS {
            let Some(clash) = self.transaction.publish().await? else { return Ok(()) };
            self.restage(clash, commit).await?;
        }
        Err(self.transaction.refusal(Clash::Removed))
    }

    async fn abort(&mut self) -> Result<()> {
        self.writer.abort().await;
        self.transaction.abort().await
    }

    async fn delegate(&mut self) -> Result<Option<Delegation>> {
        self.writer.abort().await;
        delegation::delegate(&self.transaction, false, &self.context).await
    }
}
