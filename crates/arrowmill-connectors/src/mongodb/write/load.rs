//! One load: each batch is encoded while the one before it is under way.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrowmill_core::{Commit, Load, Rows, SinkContext, Token};
use arrowmill_formats::{Error, Result, batch_bytes};
use async_trait::async_trait;
use tokio::task::JoinSet;

use super::lanes::{Packed, pack};
use super::sender::{Courier, Parcel};
use super::{Plan, Target};
use crate::Retry;
use crate::mongodb::MongoMode;
use crate::mongodb::connect::PARTING;

/// About how many times rows are held: two batches, as values, statements and commands.
const COPIES: usize = 8;

pub(in crate::mongodb) struct Commands {
    courier: Arc<Courier>,
    lanes: JoinSet<Result<()>>,
    /// Whether a replace's new collection is still to be published or dropped.
    is_staged: bool,
}

impl Commands {
    pub(in crate::mongodb) async fn begin(
        plan: Plan,
        target: Target,
        retry: Retry,
        context: &SinkContext,
    ) -> Result<Self> {
        let is_staged = plan.mode == MongoMode::Replace;
        let (accepted, is_halted) = Default::default();
        let courier =
            Courier { plan, target, retry, context: context.clone(), accepted, is_halted };
        let mut load = Self { courier: Arc::new(courier), lanes: JoinSet::new(), is_staged };
        if let Err(error) = load.courier.target.create(&load.courier.plan).await {
            drop(load.abort().await);
            return Err(error);
        }
        Ok(load)
    }

    async fn send(&mut self, rows: Rows) -> Result<()> {
        let (courier, batch) = (Arc::clone(&self.courier), rows.batch().clone());
        let packing = move || pack(&courier.plan, &batch, &courier.target.limits);
        let Packed { bytes, lanes, misfits } = self.courier.context.compute(packing).await?;
        // A key's rows in this batch must not overtake those in the last.
        self.settle().await?;
        for (row, error) in misfits {
            self.courier.context.refuse(rows.bad_row(row, error)).await?;
        }
        let parcel = Arc::new(Parcel { rows, bytes });
        for commands in lanes {
            let (courier, parcel) = (Arc::clone(&self.courier), Arc::clone(&parcel));
            self.lanes.spawn(async move {
                for command in &commands {
                    let delivered = courier.deliver(command, &parcel).await;
                    delivered.inspect_err(|_| courier.is_halted.store(true, Relaxed))?;
                }
                Ok(())
            });
        }
        Ok(())
    }

    /// Waits for every lane, so that a failure can say how many rows were stored.
    async fn settle(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(ended) = self.lanes.join_next().await {
            let ended = ended.unwrap_or_else(|error| Err(Error::failed(error.to_string())));
            outcome = outcome.and(ended);
        }
        outcome.map_err(|error| match self.courier.accepted.load(Relaxed) {
            accepted if accepted == 0 || self.is_staged => error,
            accepted => {
                let help = error.help().map(|help| format!("{help} ")).unwrap_or_default();
                error.with_help(format!("{help}At least {accepted} rows are stored, and stay."))
            }
        })
    }
}

#[async_trait]
impl Load for Commands {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        // BSON repeats the names in every document.
        let fields = rows.batch().schema_ref().flattened_fields();
        let names: usize = fields.iter().map(|field| field.name().len() + 2).sum();
        let row_bytes = batch_bytes(rows.batch()) / rows.len().max(1) + names + 64;
        let most = (self.courier.context.memory() / (COPIES * row_bytes)).max(1);
        for start in (0..rows.len()).step_by(most) {
            self.send(rows.slice(start, most.min(rows.len() - start))).await?;
        }
        Ok(())
    }

    async fn finish(&mut self) -> Result<Token> {
        self.settle().await.map(|()| Token::default())
    }

    async fn commit(&mut self, _commit: &Commit) -> Result<()> {
        if self.is_staged {
            self.courier.target.publish().await?;
            self.is_staged = false;
        }
        Ok(())
    }

    async fn abort(&mut self) -> Result<()> {
        self.courier.is_halted.store(true, Relaxed);
        if self.is_staged {
            // An insert that reached the server after the drop would create the collection anew.
            drop(tokio::time::timeout(PARTING, self.settle()).await);
        }
        self.lanes.shutdown().await;
        if !std::mem::take(&mut self.is_staged) {
            return Ok(());
        }
        let target = &self.courier.target;
        tokio::time::timeout(PARTING, target.discard()).await.unwrap_or_else(|_| {
            Err(target.server.failure(format!("did not drop the collection {}", target.written)))
        })
    }
}

impl Drop for Commands {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_staged, tokio::runtime::Handle::try_current()) {
            let courier = Arc::clone(&self.courier);
            runtime.spawn(async move { courier.target.discard().await });
        }
    }
}
