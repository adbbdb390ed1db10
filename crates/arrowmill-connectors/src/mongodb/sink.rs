//! Writing to a collection.

use arrow::datatypes::SchemaRef;
use arrowmill_core::mask::mask;
use arrowmill_core::{Context, Guarantee, Load, Secret, Sink, SinkContext};
use arrowmill_formats::Result;
use async_trait::async_trait;

use super::connect::Server;
use super::write::{Commands, Plan, Target};
use super::{MongoMode, MongoSinkOptions};
use crate::builders::shortcuts;

/// Inserts, updates or upserts rows in a MongoDB collection, in bulk.
///
/// [`MongoMode::Replace`] is [`Guarantee::Atomic`]. All other modes are [`Guarantee::Immediate`]:
/// what the server has accepted stays if the run fails. A command is sent again only where that
/// cannot double a row.
///
/// Except in a replace, each command has a [result](arrowmill_core::SinkResult::Written), whose
/// reply is `{"inserted", "ids"}`, `{"matched", "modified", "upserted"}` or `{"deleted"}`.
#[derive(Debug, Clone)]
#[must_use]
pub struct MongoSink {
    url: Secret,
    options: MongoSinkOptions,
}

impl MongoSink {
    /// Writes to `collection` in the database that a `mongodb://` or `mongodb+srv://` URL names.
    pub fn new(url: impl Into<Secret>, collection: impl Into<String>) -> Self {
        Self { url: url.into(), options: MongoSinkOptions::default().table(collection.into()) }
    }

    /// Sets all options at once. The collection stays, unless they name one.
    pub fn options(mut self, mut options: MongoSinkOptions) -> Self {
        options.access.table = options.access.table.or(self.options.access.table);
        self.options = options;
        self
    }

    /// What is done with a row. By default it is inserted.
    pub fn mode(mut self, mode: MongoMode) -> Self {
        self.options.mode = mode;
        self
    }

    async fn plan(&self, schema: &SchemaRef, context: &SinkContext) -> Result<(Plan, Target)> {
        let plan = Plan::new(schema, &self.options)?;
        let server = Server::of(&self.url, "to", &self.options.access, context).await?;
        let target = Target::find(server, &plan, &self.options).await?;
        plan.notices(schema)
            .into_iter()
            .chain(target.notice(&plan))
            .for_each(|it| context.warn(it));
        Ok((plan, target))
    }
}

shortcuts!(MongoSink: key, relative_to_access);

#[async_trait]
impl Sink for MongoSink {
    fn guarantee(&self) -> Guarantee {
        match self.options.mode {
            MongoMode::Replace => Guarantee::Atomic,
            _ => Guarantee::Immediate,
        }
    }

    fn destination(&self) -> Option<String> {
        let (access, url) = (&self.options.access, mask(self.url.expose()));
        let database = access.database.as_ref().map(|it| format!("{it}.")).unwrap_or_default();
        let place = url.split('?').next()?.rsplit('@').next()?;
        Some(format!("the collection {database}{} at {place}", access.table.as_ref()?))
    }

    fn accumulates(&self) -> bool {
        self.options.mode != MongoMode::Replace
    }

    async fn target(&self, _context: &Context) -> Result<Option<SchemaRef>> {
        self.options.check().map(|()| None)
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        self.plan(&schema, context).await.map(drop)
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        let (plan, target) = self.plan(&schema, context).await?;
        Ok(Box::new(Commands::begin(plan, target, self.options.retry, context).await?))
    }

    async fn close(&self, context: &Context) -> Result<()> {
        Server::leave(context).await;
        Ok(())
    }
}
