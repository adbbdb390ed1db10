//! What a cluster's client tells the executors that write for it, and what they hand back.

use std::sync::Arc;

use arrowmill_core::{Context, Delegation, Token};
use arrowmill_formats::{Notice, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::commit::Transaction;
use super::draft::Draft;
use super::file::LiveFile;
use super::folder::{Anchor, Folder};
use super::log::{Pin, Version};
use super::roster::Roster;
use super::shape::Shape;
use crate::files::Given;

/// All that an executor needs, besides the job's options, to make the client's plan again.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Brief {
    load: [u8; 16],
    anchor: Option<Anchor>,
    base: Option<Pin>,
    columns: Value,
}

impl Brief {
    /// The folder, and the version that the client began its load on.
    pub(super) async fn find(
        &self,
        location: &Given,
        context: &Context,
    ) -> Result<(Folder, Option<Version>)> {
        let folder = Folder::anchored(location, self.anchor.as_ref(), context)?;
        let roster = Roster::of(&folder, Uuid::from_bytes(self.load));
        context.blocking(move || roster.check_open()).await?;
        let base = match &self.base {
            Some(pin) => Some(Version::pinned(&folder, pin, context).await?),
            None => None,
        };
        Ok((folder, base))
    }

    /// Starts a transaction that ends in [`hand_in`], and not in a commit.
    pub(super) async fn join(
        &self,
        folder: &Folder,
        base: Option<Version>,
        shape: Shape,
        context: &Context,
    ) -> Result<Transaction> {
        if json!(shape.columns) != self.columns {
            return Err(folder
                .error("an executor would write other columns than the client has planned")
                .with_help("Run the same build of Arrowmill on every machine."));
        }
        let (folder, load) = (folder.clone(), Uuid::from_bytes(self.load));
        let draft = context.blocking(move || Draft::for_client(folder, load)).await?;
        Ok(Transaction::through(draft, base, shape, context))
    }
}

/// The files that one writer has made durable.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Receipt {
    /// Its entry in the roster, if it ran on an executor.
    pub(super) writer: Option<String>,
    pub(super) files: Vec<LiveFile>,
    /// Files for the change data feed.
    pub(super) feed: Vec<LiveFile>,
}

/// On the client: lets executors join the transaction.
pub(super) async fn delegate(
    transaction: &Transaction,
    has_one_writer: bool,
    context: &Context,
) -> Result<Option<Delegation>> {
    let draft = Arc::clone(&transaction.draft);
    let brief = Brief {
        anchor: draft.folder().anchor()?,
        base: transaction.table().map(Version::pin),
        columns: json!(transaction.shape().columns),
        load: context.blocking(move || draft.share()).await?.into_bytes(),
    };
    Ok(Some(Delegation { brief: Token::new(&brief)?, has_one_writer }))
}

/// On an executor: leaves the transaction's files to the client. Elsewhere it gives `None`.
pub(super) async fn hand_in(
    transaction: &Transaction,
    context: &Context,
) -> Result<Option<String>> {
    let draft = Arc::clone(&transaction.draft);
    match draft.is_for_client() {
        true => context.blocking(move || draft.hand_in().map(Some)).await,
        false => Ok(None),
    }
}

/// On the client: makes the files of `receipts` the transaction's own, and removes those of all
/// other writers. It does nothing to a transaction that was not delegated.
pub(super) async fn take_over(
    transaction: &Transaction,
    receipts: &mut [Receipt],
    context: &Context,
) {
    let draft = Arc::clone(&transaction.draft);
    if !draft.is_shared() {
        return;
    }
    // Files are read in the order of their times, which must be that of their rows, whenever and
    // by whichever clock they were written.
    let times = (0..chrono::Utc::now().timestamp_millis()).rev();
    for (receipt, time) in receipts.iter_mut().rev().zip(times) {
        receipt.files.iter_mut().for_each(|file| file.written = time);
    }
    let winners = receipts.iter().filter_map(|receipt| receipt.writer.clone()).collect();
    let files = receipts.iter().flat_map(|receipt| receipt.files.iter().chain(&receipt.feed));
    let paths = files.map(|file| file.path().into_owned()).collect();
    if let Err(error) = context.blocking(move || draft.adopt(winners, paths)).await {
        let cause = error.message();
        let message = format!("files that executors left behind may stay until a vacuum: {cause}");
        context.warn(Notice::new(message, transaction.draft.folder().place()));
    }
}
