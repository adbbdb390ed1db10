//! The files that go into one commit.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use arrowmill_core::{Backlog, Context, Profile, Scan, SourceContext, Table, Token};
use arrowmill_formats::{Result, schema_to_text};
use async_trait::async_trait;
use futures::stream::{self, StreamExt};
use parking_lot::Mutex;
use serde::Serialize;

use super::arrival::Arrival;
use super::delegated::{Earlier, Trace};
use super::ledger::Ledger;
use super::padding::{self, ChunkStream};
use super::precedent::lacking;
use crate::files::cluster::Description;
use crate::files::table::Files;

pub(super) struct Step {
    pub(super) files: Arc<[Arc<Arrival>]>,
    /// There is none if there are no files.
    pub(super) rows: Option<Files>,
    /// The position, but for `files`.
    pub(super) ledger: Ledger,
    pub(super) backlog: Backlog,
    /// The size of these files and of those that wait behind them.
    pub(super) pending_bytes: u64,
    pub(super) familiar: Arc<Mutex<HashSet<u64>>>,
    pub(super) context: SourceContext,
}

impl Step {
    fn own_schema(&self) -> SchemaRef {
        self.rows.as_ref().map_or_else(|| Arc::new(Schema::empty()), Files::schema)
    }

    /// The columns that only earlier files had.
    fn earlier(&self) -> Vec<Field> {
        lacking(&self.ledger, &self.own_schema())
    }
}

/// A split's files are hashed after their rows, when their bytes are in the system's cache.
pub(super) fn then_hashing(
    chunks: ChunkStream,
    context: &Context,
    hash: impl FnOnce(&Context) -> Result<()> + Send + 'static,
) -> ChunkStream {
    let (context, owned) = (context.clone(), context.clone());
    let hashing = async move { context.blocking(move || hash(&owned)).await.err().map(Err) };
    chunks.chain(stream::once(hashing).flat_map(stream::iter)).boxed()
}

#[async_trait]
impl Table for Step {
    fn schema(&self) -> SchemaRef {
        padding::schema(self.rows.as_ref(), &self.earlier())
    }

    fn profile(&self) -> Profile {
        let mut profile = self.rows.as_ref().map(Files::profile).unwrap_or_default();
        profile.rereadable = true;
        profile.stored_bytes = Some(self.pending_bytes);
        profile.backlog = self.backlog;
        profile
    }

    async fn splits(&self, scan: &Scan) -> Result<Vec<Token>> {
        match &self.rows {
            Some(rows) => rows.splits(scan).await,
            None => Ok(Vec::new()),
        }
    }

    fn read(&self, split: &Token, scan: &Scan) -> ChunkStream {
        let Some(rows) = &self.rows else { return stream::empty().boxed() };
        let (files, read) = (Arc::clone(&self.files), rows.places_of(split));
        let chunks = padding::read(rows, &self.schema(), split, scan);
        then_hashing(chunks, &self.context, move |context| {
            let mut read = read.iter().filter_map(|at| files.get(*at));
            read.try_for_each(|file| file.mark(context).map(drop))
        })
    }

    async fn describe(&self, _: &Scan) -> Result<Token> {
        #[derive(Serialize)]
        struct Both<A, B> {
            #[serde(flatten)]
            files: A,
            #[serde(flatten)]
            earlier: B,
        }
        let files = Description { handout: self.rows.as_ref().and_then(Files::handout) };
        let earlier = Earlier { earlier: schema_to_text(&Schema::new(self.earlier()))? };
        Token::new(&Both { files, earlier })
    }

    fn absorb(&self, trace: &Token) -> Result<()> {
        for (index, hash) in trace.get::<Trace>()? {
            let place = self.rows.as_ref().and_then(|rows| rows.place_of_index(index));
            place.and_then(|it| self.files.get(it)).inspect(|file| file.learn_hash(hash));
        }
        Ok(())
    }

    fn position(&self) -> Result<Option<Token>> {
        if self.files.is_empty() {
            return Ok(None);
        }
        let mut ledger = self.ledger.clone();
        for file in self.files.iter() {
            // This reads only a file that the query skipped.
            ledger.insert(&file.key, file.mark(&self.context)?);
        }
        // Otherwise its types may be a sink's, and two sinks' positions would never agree.
        if self.context.is_transformed() && !self.own_schema().fields().is_empty() {
            ledger.keep_schema(&self.schema(), &self.profile().detected)?;
        }
        self.familiar.lock().insert(ledger.digest());
        Token::new(&ledger).map(Some)
    }
}
