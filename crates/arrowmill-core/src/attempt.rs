//! What the parts of one attempt at a run share.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Depth, Result, Survey};
use tokio_util::sync::CancellationToken;

use crate::budget::{Budget, Parts};
use crate::feed::{Feed, Spool};
use crate::rejects::Rejects;
use crate::runtime::Runtimes;
use crate::settings::Settings;
use crate::{Context, Monitor, SourceContext};

/// One pass over the input. A run has another only if it starts over.
pub(crate) struct Attempt {
    pub(crate) settings: Settings,
    pub(crate) approach: Approach,
    pub(crate) budget: Budget,
    pub(crate) runtimes: Runtimes,
    pub(crate) monitor: Monitor,
    pub(crate) rejects: Rejects,
    /// Cancelled when the attempt ends or the run is stopped.
    pub(crate) ending: CancellationToken,
}

/// What differs from one attempt to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Approach {
    pub(crate) depth: Depth,
    pub(crate) spilling_joins: bool,
}

impl Approach {
    pub(crate) const QUICKEST: Self = Self { depth: Depth::Sample, spilling_joins: false };
}

impl Attempt {
    pub(crate) fn new(
        settings: &Settings,
        parts: Parts,
        approach: Approach,
        monitor: &Monitor,
    ) -> Result<Arc<Self>> {
        monitor.begin_attempt();
        Ok(Arc::new(Self {
            approach,
            budget: Budget::new(settings, parts),
            runtimes: Runtimes::start(settings.threads)?,
            monitor: monitor.clone(),
            rejects: Rejects::new(settings),
            ending: monitor.stop.child_token(),
            settings: settings.clone(),
        }))
    }

    /// An attempt that reads one source outside any job.
    pub(crate) fn standalone(settings: &Settings, depth: Depth) -> Result<Arc<Self>> {
        let parts = Parts { sources: 1, ..Parts::default() };
        Self::new(settings, parts, Approach { depth, ..Approach::QUICKEST }, &Monitor::default())
    }

    pub(crate) fn source_context(self: &Arc<Self>, name: &str) -> SourceContext {
        let survey = Survey {
            depth: self.approach.depth,
            workers: self.runtimes.workers().clone(),
            chunk_bytes: self.budget.chunk,
            ..Survey::default()
        };
        SourceContext {
            context: Context::new(self, name, self.monitor.source(name)),
            survey,
            patience: None,
        }
    }

    pub(crate) fn sink_context(self: &Arc<Self>, name: &str) -> Context {
        Context::new(self, name, self.monitor.sink(name))
    }

    pub(crate) fn feed(&self, schema: SchemaRef) -> Arc<Feed> {
        Feed::new(schema, self.budget.queue, Spool::new(self.settings.temp_dir.clone()))
    }
}
