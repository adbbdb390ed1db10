//! What the parts of a run, and of one attempt in it, share.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use arrow::datatypes::SchemaRef;
use arrowmill_formats::{Depth, Result, Survey};
use chrono::Utc;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::budget::{Budget, Parts};
use crate::feed::{Feed, Spool};
use crate::kept::Kept;
use crate::rejects::Rejects;
use crate::runtime::{Runtimes, stopped};
use crate::settings::Settings;
use crate::transform::Carried;
use crate::{Appetite, Context, Monitor, SourceContext, TransformContext};

/// What lasts through all the steps and attempts of a run.
pub(crate) struct Run {
    pub(crate) settings: Settings,
    pub(crate) monitor: Monitor,
    /// The sources that have been opened and cannot be opened again.
    pub(crate) spent: Mutex<HashSet<String>>,
    /// The incremental sources that feed a sink which is really written.
    pub(crate) loaded: Mutex<HashSet<String>>,
    pub(crate) runtimes: Runtimes,
    kept: Arc<Kept>,
}

/// One pass over the input of a step. A step has another only if it starts over.
pub(crate) struct Attempt {
    pub(crate) settings: Settings,
    pub(crate) approach: Approach,
    pub(crate) budget: Budget,
    pub(crate) runtimes: Runtimes,
    pub(crate) monitor: Monitor,
    pub(crate) rejects: Rejects,
    pub(crate) kept: Weak<Kept>,
    pub(crate) carried: Mutex<Carried>,
    /// The transforms that will give no more rows.
    pub(crate) exhausted: Mutex<HashSet<Arc<str>>>,
    /// The operators and sources that call a function like `random()`.
    pub(crate) volatile: Mutex<HashSet<Arc<str>>>,
    /// Cancelled when the attempt ends or the run is stopped.
    pub(crate) ending: CancellationToken,
}

/// What differs from one attempt to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Approach {
    pub(crate) depth: Depth,
    pub(crate) spilling_joins: bool,
    pub(crate) one_step: bool,
    pub(crate) losses: u8,
}

impl Approach {
    pub(crate) const QUICKEST: Self =
        Self { depth: Depth::Sample, spilling_joins: false, one_step: false, losses: 0 };

    /// Keeps what was learned about the queries, and forgets what was learned about the rows.
    pub(crate) fn for_new_input(self) -> Self {
        Self { depth: Depth::Sample, losses: 0, ..self }
    }
}

impl Run {
    pub(crate) fn new(settings: &Settings, monitor: &Monitor) -> Result<Self> {
        settings.validate()?;
        Ok(Self {
            runtimes: Runtimes::start(settings.threads)?,
            settings: settings.clone(),
            monitor: monitor.clone(),
            spent: Mutex::default(),
            loaded: Mutex::default(),
            kept: Arc::default(),
        })
    }

    pub(crate) fn attempt(&self, parts: Parts, approach: Approach) -> Arc<Attempt> {
        self.attempt_under(self.monitor.clone(), parts, approach, &self.monitor.stop)
    }

    /// An attempt whose counts, warnings and rejects are not the run's.
    pub(crate) fn attempt_apart(
        &self,
        parts: Parts,
        approach: Approach,
        stop: &CancellationToken,
    ) -> Arc<Attempt> {
        self.attempt_under(Monitor::default(), parts, approach, stop)
    }

    fn attempt_under(
        &self,
        monitor: Monitor,
        parts: Parts,
        approach: Approach,
        stop: &CancellationToken,
    ) -> Arc<Attempt> {
        let mut settings = self.settings.clone();
        settings.clock = settings.clock.or(settings.placement.as_ref().map(|_| Utc::now()));
        Arc::new(Attempt {
            approach,
            budget: Budget::new(&self.settings, parts),
            runtimes: self.runtimes.clone(),
            rejects: Rejects::new(&self.settings, monitor.rejected()),
            monitor,
            kept: Arc::downgrade(&self.kept),
            carried: Mutex::default(),
            exhausted: Mutex::default(),
            volatile: Mutex::default(),
            ending: stop.child_token(),
            settings,
        })
    }

    /// Lends contexts for calls that move no rows.
    pub(crate) fn attempt_outside_steps(&self) -> Arc<Attempt> {
        self.attempt(Parts::default(), Approach::QUICKEST)
    }
}

impl Attempt {
    /// An attempt that reads one source outside any job.
    pub(crate) fn standalone(settings: &Settings, depth: Depth) -> Result<Arc<Self>> {
        Ok(Self::alone_in(&Run::new(settings, &Monitor::default())?, depth))
    }

    /// The same, whose source may keep things for as long as `run` lives.
    pub(crate) fn alone_in(run: &Run, depth: Depth) -> Arc<Self> {
        let parts = Parts { sources: 1, ..Parts::default() };
        run.attempt(parts, Approach { depth, ..Approach::QUICKEST })
    }

    /// Drops `work` if the run is stopped first.
    pub(crate) async fn unless_stopped<T, E: From<arrowmill_formats::Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        tokio::select! {
            biased;
            () = self.ending.cancelled() => Err(stopped().into()),
            result = work => result,
        }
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
            appetite: self.settings.limit.map_or(Appetite::Start, Appetite::Rows),
            patience: None,
            idle_limit: None,
            position: None,
            may_be_partial: false,
            is_transformed: false,
            is_limited: false,
            epoch: None,
            is_acknowledged: false,
            crew: None,
        }
    }

    pub(crate) fn transform_context(self: &Arc<Self>, name: &str) -> TransformContext {
        TransformContext { context: Context::new(self, name, self.monitor.transform(name)) }
    }

    pub(crate) fn sink_context(self: &Arc<Self>, name: &str) -> Context {
        Context::new(self, name, self.monitor.sink(name))
    }

    pub(crate) fn feed(&self, schema: SchemaRef) -> Arc<Feed> {
        Feed::new(schema, self.budget.queue, Spool::new(self.settings.temp_dir.clone()))
    }
}
