//! Writing to an index.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{Context, Guarantee, Load, Secret, Sink, SinkContext};
use arrowmill_formats::{ByteSize, Error, Result, verbatim_field};
use async_trait::async_trait;

use super::connect::Cluster;
use super::load::{Bulks, Mappings};
use super::mapping::Mapping;
use super::plan::{Plan, VERBS, check_index};
use super::sender::Courier;
use super::{BulkAction, ElasticsearchSinkOptions};
use crate::builders::shortcuts;

const REQUEST_SIZE: ByteSize = ByteSize::mib(5);

/// Writes documents to Elasticsearch or OpenSearch in bulk.
///
/// It is [`Guarantee::Immediate`]: what the server has accepted stays if the run fails. A
/// [result](arrowmill_core::SinkResult::Written) has the reply `{"items": [...]}`, with the server's
/// item for each of its rows, or `null` for a row that a later one of its key made needless.
#[derive(Clone)]
#[must_use]
pub struct ElasticsearchSink {
    url: Secret,
    options: ElasticsearchSinkOptions,
}

impl ElasticsearchSink {
    /// Writes to a URL such as `elasticsearch://host:9200/index`. The scheme may also be
    /// `opensearch`, and either may end in `+http` to do without TLS.
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into(), options: ElasticsearchSinkOptions::default() }
    }

    /// Sets all options at once.
    pub fn options(mut self, options: ElasticsearchSinkOptions) -> Self {
        self.options = options;
        self
    }

    async fn bulks(&self, schema: SchemaRef, context: &SinkContext) -> Result<Bulks> {
        let options = &self.options;
        let cluster = Cluster::kept(&self.url, "to", &options.access, context).await?;
        // Mistakes in the options show before the server is asked.
        let mut plan = Plan::new(Arc::clone(&schema), options, cluster.index.clone(), &[])?;
        let mut mappings = Mappings::new();
        if let Some(index) = &cluster.index {
            check_index(index).map_err(|error| {
                Error::invalid(error.message()).with_help(error.help().unwrap_or_default())
            })?;
            let mapping = Mapping::fetch(&cluster, index, context).await?;
            plan = Plan::new(schema, options, Some(index.clone()), &mapping.names())?;
            mappings.insert(index.clone(), Arc::new(mapping));
        }
        let courier = Courier {
            cluster,
            pipeline: options.pipeline.clone(),
            most_bytes: options.max_request_size.unwrap_or(REQUEST_SIZE).bytes().into(),
            is_custom: options.action == Some(BulkAction::Custom),
            accepted: 0.into(),
            context: context.clone(),
        };
        Ok(Bulks::new(plan, courier, options.clone(), mappings))
    }
}

shortcuts!(ElasticsearchSink: mode, key, new_columns, relative_to_access);

#[async_trait]
impl Sink for ElasticsearchSink {
    fn guarantee(&self) -> Guarantee {
        Guarantee::Immediate
    }

    fn accumulates(&self) -> bool {
        true
    }

    /// Any field may hold an array, so a mapping cannot say how to parse. Only ids and whole bodies
    /// are asked for, as they are spelled.
    async fn target(&self, _context: &Context) -> Result<Option<SchemaRef>> {
        let names = match self.options.checked_action()? {
            BulkAction::Custom => VERBS.into_iter().chain(["body"]).collect(),
            _ => vec!["_id", "_index", "_routing", "_source"],
        };
        Ok(Some(Arc::new(Schema::new(names.into_iter().map(verbatim_field).collect::<Vec<_>>()))))
    }

    async fn check(&self, schema: SchemaRef, context: &SinkContext) -> Result<()> {
        self.bulks(schema, context).await.map(drop)
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        Ok(Box::new(self.bulks(schema, context).await?))
    }
}

impl fmt::Debug for ElasticsearchSink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ElasticsearchSink").field("options", &self.options).finish_non_exhaustive()
    }
}
